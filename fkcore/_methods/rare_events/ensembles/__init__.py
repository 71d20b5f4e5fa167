"""Weighted ensembles (Huber and Kim, 1996), for jump processes and for the long run of chains.

Nothing is learned. Each step of the method, with its module::

    ensemble    Give each particle its children: every jump that it can make, with its exact chance,
                or one sampled move of a chain. Sort them into bins, by their score and their
                distance from the start. Thin each bin to the same number, sparing light states.
    passages    Up to a horizon: force each jump to come in time, and add up the weight of the hits.
    flows       In the long run: add up the flows between the bins, and take their equilibrium.
                For a mean time, hits start again, and it is one over their rate (Hill, 1977).
    long_run    Double the run until its last halves agree, and the error is reached.
"""
