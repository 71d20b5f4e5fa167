"""Rare events of a simulator that can only be run from its start.

A state that cannot be copied can be made again. The method, with the module of each step::

    replay      A run is a function of its tape: for each level, the draws that it makes once it
                has first reached that level. Small draws of common `laws` are kept as normals.
    trial       Find the generators that it draws from, and check that it repeats. If it makes a
                fixed set of draws before it reports, or only a few in all, sample those draws as
                `failure_probability` does (`fixed_draws`). The few must pass a trial of that.
    levels      Pilot. At each level, clone some runs that reached it: keep the tape so far, and
                draw the rest afresh. Put the next level where a fifth of the clones get to. If
                few runs' clones get anywhere, their future was drawn ahead. Then also redraw or
                perturb some earlier draws, and keep that if the level is still reached.
    tilt        Fit a law for each call site to the normals of the runs that rose (Rubinstein,
                1997). Refit it twice to the hits of a replicate that uses it. Freeze all.
    ascent      A replicate climbs the levels, with more runs at the harder ones. Some clones are
                tilted, and weighed for it. A run has clones in proportion to its weight.
    probability Try the tilt without redraws, and take that or the pilot's plan, whichever is
                cheaper. Size a fresh run, and extend it until it has the error and is steady at
                every level.
"""
