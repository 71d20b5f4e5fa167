"""One colour-blind-safe style for figures, and error bars drawn from estimates."""

from collections.abc import Sequence as _Sequence
from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

import matplotlib.pyplot as _plt
import numpy as _np

if _TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.container import ErrorbarContainer
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

    from ._engine.estimates import Estimate
    from ._methods.rare_events.tails.result import TailEstimate

__all__ = ["COLORS", "errorbar", "exceedance", "panels"]

#: Okabe and Ito's palette: blue, vermilion, green, orange, purple, sky blue, black; then grey.
#: These are also "C0" to "C7" in a figure from `panels`.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000", "#888888")

_STYLE: dict[_Any, _Any] = {
    "axes.prop_cycle": _plt.cycler(color=COLORS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 10,
    "axes.formatter.limits": (-3, 5),
    "grid.color": "#E8E8E8",
    "grid.linewidth": 0.6,
    "figure.dpi": 110,
    "font.size": 10,
    "legend.fontsize": 8.5,
    "legend.edgecolor": "none",
    "legend.framealpha": 0.85,
    "lines.linewidth": 1.5,
    "lines.markersize": 4,
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
}
_PANEL_INCHES = {1: (5.8, 3.7), 2: (4.5, 3.5), 3: (3.4, 3.1)}


def panels(count: int = 1, *, columns: int | None = None, **options: _Any) -> "tuple[Figure, _Any]":
    """Make a figure of `count` panels, and make this style matplotlib's current one.

    Parameters
    ----------
    count : int
        Number of panels.
    columns : int, optional
        Panels in a row. By default up to three, and two when there are four panels.
    **options
        Passed to `matplotlib.pyplot.subplots`: ``sharey=True``, ``figsize=(7, 3)``, ...

    Returns
    -------
    figure : Figure
    axes : Axes, or array of Axes of shape (count,)
        One Axes when `count` is 1, else a flat array in reading order.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> from fkcore import plots
    >>> figure, (left, right) = plots.panels(2, sharey=True)
    >>> len(figure.axes)
    2
    >>> plt.close(figure)
    """
    if columns is None:
        columns = 2 if count == 4 else min(count, 3)
    if count < 1 or columns < 1:
        raise ValueError(f"panels: count and columns must be 1 or more, got {count} and {columns}")
    rows = -(-count // columns)
    width, height = _PANEL_INCHES.get(columns, (10.4 / columns, 2.7))
    _plt.style.use(["default", _STYLE])
    options = {"figsize": (width * columns, height * rows), "layout": "constrained", **options}
    figure, grid = _plt.subplots(rows, columns, squeeze=False, **options)
    axes = grid.ravel()
    for spare in axes[count:]:
        spare.remove()
    return figure, (axes[0] if count == 1 else axes[:count])


def errorbar(
    ax: "Axes",
    x: "ArrayLike",
    estimates: "Estimate | _Sequence[Estimate]",
    *,
    level: float = 0.95,
    **options: _Any,
) -> "ErrorbarContainer":
    """Draw estimates as points, each with its confidence interval ``estimate.interval(level)``.

    A point whose error bar cannot be given is drawn without one.

    Parameters
    ----------
    ax : Axes
    x : array of shape (n,)
    estimates : Estimate of shape (n,), or n scalar Estimates
    level : float
        Coverage of the intervals.
    **options
        Passed to `matplotlib.axes.Axes.errorbar`: ``label=``, ``color=``, ``fmt="s-"``, ...

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import numpy as np
    >>> import fkcore as fk
    >>> from fkcore import plots
    >>> coin = fk.FiniteModel([0.5, 0.5], np.full((2, 2), 0.5), [1.0, 2.0], 3)
    >>> runs = [fk.normalizer(coin, particles=n, replicates=30, rng=n) for n in (10, 100)]
    >>> figure, ax = plots.panels()
    >>> plots.errorbar(ax, [10, 100], runs, label="particles").has_yerr
    True
    >>> plt.close(figure)
    """
    items: _Any = [estimates] if hasattr(estimates, "interval") else list(estimates)  # type: ignore[arg-type]
    if not items or not all(hasattr(item, "interval") for item in items):
        raise TypeError("errorbar: give an Estimate or a list of them; for arrays use ax.errorbar")
    value = _np.hstack([item.value for item in items])
    low, high = (
        _np.hstack(ends) for ends in zip(*(item.interval(level) for item in items), strict=True)
    )
    if _np.size(x) != value.size:
        raise ValueError(f"errorbar: x has {_np.size(x)} entries for {value.size} estimates")
    reach = _np.maximum([value - low, high - value], 0.0)
    reach[~_np.isfinite(reach)] = _np.nan
    options = {"fmt": "o", "capsize": 2, "elinewidth": 1, **options}
    return ax.errorbar(_np.atleast_1d(x), value, yerr=reach, **options)


def exceedance(
    ax: "Axes", estimate: "TailEstimate", *, level: float = 0.95, **options: _Any
) -> "ErrorbarContainer":
    """Draw the probabilities that `tail_probability` gave against its thresholds, on a log scale.

    A threshold that no path reached is left out.

    Parameters
    ----------
    ax : Axes
    estimate : TailEstimate
    level, **options
        As in `errorbar`.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import numpy as np
    >>> import fkcore as fk
    >>> from fkcore import plots
    >>> walk = fk.Chain(lambda rng, size: np.zeros(size), lambda rng, t, x: rng.normal(x))
    >>> p = fk.tail_probability(walk, lambda t, x: x, [5, 10, 15], horizon=10, rng=1)
    >>> figure, ax = plots.panels()
    >>> _ = plots.exceedance(ax, p)
    >>> ax.get_yscale()
    'log'
    >>> plt.close(figure)
    """
    if not hasattr(estimate, "threshold"):
        raise TypeError("exceedance: give the result of tail_probability; for others use errorbar")
    thresholds, shown = _np.atleast_1d(estimate.threshold), [estimate]
    if _np.ndim(estimate.threshold):
        order = thresholds.argsort()
        order = order[_np.asarray(estimate.log_value)[order] > -_np.inf]
        thresholds, shown = thresholds[order], [estimate[order]]  # type: ignore[list-item]
    ax.set(yscale="log", xlabel="threshold", ylabel="probability of exceedance")
    return errorbar(ax, thresholds, shown, level=level, **{"fmt": "o-", **options})
