"""Expectations under the path measure: sums along the path, and derivatives.

Start at `additive`. `backward` redraws each particle's parent, and `sensitivities` writes a
derivative as such a sum.
"""
