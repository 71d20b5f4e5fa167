"""The probability that a function of random inputs passes a level.

`failure_probability` works in the space of standard normals. The module of each step::

    pilot        For the lowest and the highest threshold, and between any two that differ much:
                 Repeat: draw from normal laws fitted to the points of lowest margin, and lower the
                 level, down to the threshold (cross-entropy; Kurtz and Song, 2013). A quarter of
                 the draws are wide. All stay in one `pool` (Cornuet and others, 2012).
    mode_search  Audit: descend from each failure that no known mode explains to its design point
                 (Hasofer and Lind, 1974), and give that a law too.
    mode_count   In many dimensions, draw wide until each mode has been hit several times.
    proposals    Freeze a mixture of the fitted laws, wider ones, and the wide draws (Hesterberg,
                 1995), in the shares that do best on failures left out of the fit.
    strategy     Take a trial sample. While that is a small part of what the error needs, add it to
                 the pool and fit again. Extend it to the error. If modes are left, or its weights
                 prove very uneven, change to the `subset` method if the budget suffices. Of the
                 two, a significantly higher one is believed.
    failure      Describe the `modes`. Warn if the replicates are unsteady, or modes may be left.
"""
