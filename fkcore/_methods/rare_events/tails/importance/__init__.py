"""Importance sampling by shifts of the simulator's noise.

A `record` of some paths gives a linear `forecast` of the score's `pieces`. The `proposal` pushes
each draw along the forecast's slope, and the `search` refits that up to the event, and then looks
for the modes that it leaves out.
"""
