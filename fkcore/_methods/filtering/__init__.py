"""The hidden state of a Markov chain, given noisy observations.

Start at `particle_filter`. A `stage` takes the filter through some observations: it builds the
`model`, and `forward_backward` runs it, keeping `moments`. `pooling` joins the replicates into a
`result`, whose updates are further stages, written on in a `ledger`.
"""
