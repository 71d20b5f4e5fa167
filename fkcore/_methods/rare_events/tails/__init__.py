"""`tail_probability`: a rare event at a fixed horizon, with nothing to tune.

Start at `probability`. `stages` sizes the runs, `pilot` learns where the paths to the event pass,
and `guide` selects by what was learned.
"""
