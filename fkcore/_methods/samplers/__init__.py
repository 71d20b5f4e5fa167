"""Samplers of a sequence of measures, by moves that leave each one invariant.

Start at `interacting_mcmc`. `annealing` applies it to temperatures: with the user's move in
`tempering`, and otherwise in `waste_free`, whose `chains` a pilot prepares in `tuning`.
"""
