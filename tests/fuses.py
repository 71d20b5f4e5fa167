"""Stopping a run from within the user's function, as a kill would."""

import numpy as np


class Stopped(BaseException):
    pass


class Fuse:
    """Counts the rows that a function is given, and raises after ``limit`` of them.

    It keeps only counters, so a checkpoint takes any fuse for the same model.
    """

    def __init__(self, limit=np.inf, error=Stopped, once=False):
        self.rows, self.left, self._error, self._once = 0, min(limit, 1e15), error, once

    def __call__(self, function):
        def counted(*arguments):
            rows = len(arguments[-1]) if np.ndim(arguments[-1]) else 1
            self.rows, self.left = self.rows + rows, self.left - rows
            if self.left < 0:
                self.left += 1e15 * self._once
                raise self._error
            return function(*arguments)

        return counted
