"""The probability of a rare event along a Markov chain.

`tilting` has Del Moral and Garnier's potentials and the density of a score: start there. `tails`
learns the potentials by itself. `splitting` needs no fixed horizon, and `excursions` is its loop.
"""
