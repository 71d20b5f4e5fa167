"""Splitting by a learned committor, with a learned law for each draw. It assumes no linearity.

A state is known by its `keys`. A `pilot` spreads particles over them, and from its moves come the
`committor` and the `bands` of the noise. The `guide` draws and selects by those.
"""
