"""The probability that a function of random inputs passes a level.

`failure` has the engineer's call. Its `strategy` runs a `search` for the failure modes (with
`scouts` for hidden ones), fits `proposals` to them, and makes the final `sampling`.

`subsets` has the subset method's calls. `subset_chains` climbs the level sets, `screens` spares it
evaluations, and `wide_look` checks what it missed.
"""
