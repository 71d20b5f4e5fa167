"""Samplers of a sequence of measures, by moves that leave each one invariant.

Start at `interacting_mcmc`. `anneal` applies it to temperatures, and the module of each step is::

    targets     Take coordinates without bounds: the normals behind the laws, or those of the box
                or plane that holds the prior's draws.
    tuning      Pilot. Repeat, down to the last temperature:
      schedule      cool as far as keeps a share of the weights' effective size (Jasra, Stephens,
                    Doucet and Tsagaris, 2011);
      normal_mixture    fit a mixture of normal laws to the weighted particles;
      chains        select, and run Metropolis chains that it proposes for, until they forget
                    their starts.
    waste_free  Freeze all that. Each replicate weighs, selects and moves at each temperature, and
                every state of every chain counts (Dau and Chopin, 2022).
    shortcut    Estimate the part of Z that the last mixture covers by importance sampling from
                it, and the rest by the particles. Warn if the two disagree on that part.
    audit       Climb from the prior's most surprising draws. Warn of a higher, separate peak.

With the user's own move, `tempering` needs only the schedule.
"""
