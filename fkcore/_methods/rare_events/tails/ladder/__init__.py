"""Selection by potentials that are learned from ranks. It needs nothing of the noise.

A `pilot` learns where the paths to the event pass, a `guide` selects by what was learned, and
`estimator` sizes the runs.
"""
