"""Populations in the long run: cumulant generating functions, rate functions, ground states.

Start at `growth`, which measures a growth rate, with error bars from `batch_means`. `cloning`
(with `tilted_pair`) and `absorption` have the calls, and `extrapolation` removes a bias.
"""
