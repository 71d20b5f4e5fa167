"""One colour-blind-safe style for figures, and error bars and bands drawn from estimates."""

from collections.abc import Sequence as _Sequence
from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

import matplotlib.pyplot as _plt
import numpy as _np

from ._engine.series.observations import read_observations as _read_observations

if _TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.container import ErrorbarContainer
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from numpy.typing import ArrayLike

    from ._engine.results.estimates import Estimate
    from ._methods.filtering.hidden_states import HiddenStates
    from ._methods.inference.profile import Profile
    from ._methods.rare_events.tails.result import TailEstimate

__all__ = ["COLORS", "band", "errorbar", "exceedance", "panels", "profile"]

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


def band(
    ax: "Axes",
    result: "HiddenStates",
    data: "ArrayLike | None" = None,
    *,
    component: _Any = (),
    x: "ArrayLike | None" = None,
    smoothed: bool = False,
    **options: _Any,
) -> "Line2D":
    """Draw the mean of a hidden state over time, within bands between its quantiles.

    The lowest quantile is paired with the highest, and so on inward.

    Parameters
    ----------
    ax : Axes
    result : HiddenStates
        A filter's result or a forecast, from a call with two or more ``quantiles``.
    data : array of shape (T,), optional
        Drawn as dots: the observations, where they are on the scale of the state.
    component : int, str or tuple
        Which number of the state to draw: ``0``, ``"level"`` or ``("position", 1)``.
    x : array of shape (T,), optional
        In place of ``result.index``.
    smoothed : bool
        Draw the law given all the observations, from a filter that was asked for ``smoothing``.
    **options
        Passed to `matplotlib.axes.Axes.plot` for the mean: ``label=``, ``color=``, ...

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import fkcore as fk
    >>> from fkcore import plots
    >>> level = fk.Chain(lambda rng, size: rng.normal(size=size), lambda rng, t, x: rng.normal(x))
    >>> y = [1.0, None, 2.5, 2.0]
    >>> result = fk.particle_filter(level, lambda t, x, y: -((x - y) ** 2) / 2, y,
    ...                             particles=1000, quantiles=[0.05, 0.95], rng=1)
    >>> figure, ax = plots.panels()
    >>> _ = plots.band(ax, result, y, label="filter")
    >>> _ = plots.band(ax, result.forecast(3), label="forecast")
    >>> ax.get_legend_handles_labels()[1]
    ['filter', 'filter, 5% to 95%', 'data', 'forecast', 'forecast, 5% to 95%']
    >>> plt.close(figure)
    """
    if not hasattr(result, "levels"):
        raise TypeError("band: give a filter's result, a forecast, or a posterior's .filtered")
    if result.levels is None or len(result.levels) < 2:
        raise ValueError("band: the result has no two quantiles; ask for quantiles=[0.05, 0.95]")
    parts = [
        getattr(result, "smoothed_" * smoothed + name, None) for name in ("means", "quantiles")
    ]
    if parts[1] is None:
        raise ValueError('band: the result is not smoothed; ask for smoothing="backward"')
    means, quantiles = _component(parts[0], parts[1], component)
    times: _Any = result.index if x is None else x
    times = times.to_timestamp() if hasattr(times, "to_timestamp") else times
    dots = None if data is None else _as_floats(data)
    for name, given in (("x", times), ("data", dots)):
        if given is not None and _np.shape(given) != means.shape:
            raise ValueError(f"band: {name} has shape {_np.shape(given)} for {len(means)} times")
    options = {"label": "mean", **options}
    (line,) = ax.plot(times, means, **options)
    order = result.levels.argsort()
    for depth in range(len(order) // 2):
        low, high = order[depth], order[-1 - depth]
        span = f"{100 * result.levels[low]:g}% to {100 * result.levels[high]:g}%"
        style: _Any = {"color": line.get_color(), "alpha": 1 - 0.82 ** (depth + 1), "linewidth": 0}
        label = f"{line.get_label()}, {span}".removeprefix("mean, ")
        ax.fill_between(times, quantiles[:, low], quantiles[:, high], label=label, **style)
    if dots is not None:
        ax.plot(times, dots, ".", color=COLORS[7], label="data")
    return line


def _component(means: _Any, quantiles: _Any, component: _Any) -> tuple[_np.ndarray, _np.ndarray]:
    """The means (T,) and the quantiles (T, levels) of one number of the state."""
    path = list(component) if isinstance(component, tuple) else [component]
    while isinstance(means, dict):
        if not path or path[0] not in means:
            raise ValueError(f"band: component must name one of the entries {list(means)}")
        key = path.pop(0)
        means, quantiles = means[key], quantiles[key]
    shape = means.value.shape[1:]
    if not path and _np.prod(shape) == 1:
        path = [0] * len(shape)
    if len(path) != len(shape) or any(isinstance(place, str) for place in path):
        raise ValueError(f"band: component must pick one number from a state of shape {shape}")
    return means.value[:, *path], quantiles.value[:, :, *path]


def _as_floats(data: _Any) -> _np.ndarray:
    values, missing = _read_observations(data)
    return _np.where(missing, _np.nan, values.T).T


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


def profile(ax: "Axes", result: "Profile", *, level: float = 0.95, **options: _Any) -> "Line2D":
    """Draw a profile likelihood: its points, their smooth curve, and the confidence interval.

    Parameters
    ----------
    ax : Axes
    result : Profile
        From `fkcore.profile_likelihood`.
    level : float
        Of the interval.
    **options
        Passed to `matplotlib.axes.Axes.plot` for the curve: ``label=``, ``color=``, ...

    Examples
    --------
    >>> from fkcore import plots
    >>> figure, ax = plots.panels()  # doctest: +SKIP
    >>> plots.profile(ax, fk.profile_likelihood(family, start, "rate"))  # doctest: +SKIP
    """
    if not hasattr(result, "confidence_interval"):
        raise TypeError("profile: give the result of profile_likelihood")
    values, curve, cutoff = result._curve(level)
    (line,) = ax.plot(values, curve, **{"label": "smoothed", **options})
    style: _Any = {"fmt": "o", "capsize": 2, "elinewidth": 1, "color": line.get_color()}
    ax.errorbar(result.values, result.log_likelihoods, 2 * result.std_errors, label="fits", **style)
    ax.axhline(cutoff, color=COLORS[7], linestyle="--", label="cutoff")
    low, high = _np.clip(result._ends(level)[0], values[0], values[-1])
    ax.axvspan(
        low, high, color=line.get_color(), alpha=0.12, lw=0, label=f"{100 * level:g}% interval"
    )
    ax.set_xlabel(result.parameter, parse_math=False)
    ax.set(ylabel="profile log-likelihood", ylim=(max(curve.min() - 0.5, cutoff - 6), None))
    return line
