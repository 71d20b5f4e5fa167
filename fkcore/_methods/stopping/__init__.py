"""Optimal stopping.

Start at `snell_envelope`, which has the call and follows the rule. `mesh` solves Snell's backward
equation on the particles.
"""
