"""Rare events of a simulator that can only be run from its start.

A state that cannot be copied can be made again. The method, with the module of each step::

    replay      A run is a function of its tape: for each level, the states that its generators
                are given when it first reaches that level.
    trial       Find the generators that it draws from, and check that it repeats. If it makes a
                fixed set of draws and its clones cannot part, sample those draws as
                `failure_probability` does (`fixed_draws`).
    levels      Pilot. At each level, clone some runs that reached it: keep the tape so far, and
                draw the rest afresh. Put the next level where a fifth of the clones get to. If
                few runs' clones get anywhere, their future was drawn ahead. Then also redraw a
                share of the earlier draws, and keep that if the level is still reached.
                Freeze the levels. Each replicate climbs them, with more runs at the harder ones.
    probability Size the replicates from the pilot, and extend them to the error.
"""
