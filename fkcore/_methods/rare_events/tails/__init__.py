"""`tail_probability` and `tail_quantile`: a rare event within a horizon, with nothing to tune.

There are two methods: `steering` reshapes the simulator's noise, and the `ladder` selects among
particles. Start at `probability`. An `answer` is the final run for some levels; `solve` chooses
its method by trials (`replicates`) within a `budget`, and `report` says what was done.
"""
