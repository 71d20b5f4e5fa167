"""The hidden state of a Markov chain, given noisy observations.

Start at `particle_filter`, which builds the model. `forward_backward` runs it, and `result` pools
the replicates.
"""
