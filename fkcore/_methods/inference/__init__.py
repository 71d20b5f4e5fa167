"""The parameters of a model: their posterior, or their maximum likelihood.

For the posterior start at `smc_squared`, which runs a particle system on each of its `islands`,
and follows the `hidden` state over them all.
For the maximum start at `maximum_likelihood`, whose two methods share the iteration in `fitting`.
"""
