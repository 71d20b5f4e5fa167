"""The probability that a function of random inputs passes a level.

Start at `subsets`, which has the calls. `subset_chains` climbs the level sets, and `screens` spares
it evaluations.
"""
