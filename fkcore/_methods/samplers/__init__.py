"""Sequential Monte Carlo samplers: a sequence of measures, and their normalizing constants.

Start at `interacting_mcmc`. `annealing` is its tempered case, whose schedule `tempering` plans.
"""
