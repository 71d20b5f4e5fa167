"""A simulator's noise as columns of standard normals, which a proposal can draw in its place.

The `layout` says which draws have a column, the `simulator` supplies them, and a `replay` checks
that each moves its own row alone.
"""
