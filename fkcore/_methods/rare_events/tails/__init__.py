"""`tail_probability` and `tail_quantile`: a rare event within a horizon, with nothing to tune.

The method, with the module of each step::

    survey      Run plain paths. Give each draw that a row has a share of a column of normals.
                If a tenth of the paths hit, use plain Monte Carlo.
    importance  Regress the score backward on the state and the noise: a linear forecast.
                Repeat: push the noise along its slope, refit it there, and aim at a higher level,
                up to the threshold (the levels of Rubinstein, 1997).
                Audit: shift paths in every other direction. Where they hit and the push would not
                draw them, fit a further mode, and mix the modes (Veach and Guibas, 1995).
    splitting   Pilot: spread particles evenly over the tails of the score, in each stratum of the
                state, with some draws far out. Fit the committor h to its moves, backward in time
                (Tsitsiklis and Van Roy, 2001).
                Audit the shifts again, by the pilot's hits and by h. A second pilot confirms.
    choice      If the shifts fit and both audits are clean, take them.
                Otherwise draw each band of the noise in proportion to the growth of h, and select
                by h (Chraibi, Dutfoy, Galtier and Garnier, 2018). Enlarge the pilot while that is
                a small part of the final run, and try other keys while the variance is high.
                Of the trials, take the significantly highest, or else the cheapest.
    final_run   Freeze the method. Size 48 replicates from its trial, run them, and extend them if
                the error is missed. They cover the higher thresholds that are not much rarer.
    report      Warn if the replicates are unsteady, or if a pilot saw more than they did.

Every method runs the loop in `paths`. A `quantile` is read from the hits of a level just below it.
"""
