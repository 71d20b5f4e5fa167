"""The first look at a simulator: its noise, its state, and what some plain paths foretell."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...._engine.core import states
from ...._engine.running.blocks import Block
from ...shared.sizing import Budget
from .event import Event
from .features import Features
from .importance.forecast import Forecast, coordinate_slopes, fit_forecast
from .importance.proposal import Push, Shifts
from .importance.record import Record, rows_to_regress, step_bytes
from .noise.simulator import discover
from .paths import Paths, Setting
from .problem import PILOT_BYTES, Options, Problem
from .splitting.bands import Bands
from .splitting.keys import MOST_RANGED, Keys, Strata

_PATHS, _LEAST_PATHS = 256, 32
_MOST_COLUMNS, _MOST_SLOPES = 1000, 24
_ALIKE = 0.98  # a correlation of ranks above which the forecast adds too little to the score


class Survey(NamedTuple):
    """What the plain paths showed."""

    features: Features
    peaks: np.ndarray  # sorted
    forecast: Forecast
    slopes: np.ndarray  # in the noise, of some coordinates at the horizon
    keys: list[Keys]  # to split on, the most promising first


def first_look(event: Event, options: Options, budget: Budget) -> Problem:
    """Pilots keep whole paths, so a long horizon or a small budget limits what is read."""
    affordable = budget.left / event.horizon / 8
    most = int(min(PILOT_BYTES / (40 * _PATHS * (event.horizon + 1)) + 2, affordable))
    touched = options.steer is not False or options.qmc

    def task(block: Block) -> tuple[Any, ...]:
        columns = min(most, _MOST_COLUMNS) if touched else 0
        layout, remarks, start = discover(event, block.rng, columns, block.advance)
        return remarks, layout, Features.of(start, most), states.row_bytes(start)

    [(remarks, *found)] = budget.run(task, here=True, particles=1)
    return Problem(Setting(event, *found), options, budget, dict.fromkeys(remarks))


def survey(problem: Problem) -> tuple[Setting, Survey]:
    """Also gives the setting, whose features may change."""
    setting, size = problem.setting, step_bytes(problem.setting)
    rows = max(problem.pilot_size(1 / 12, _PATHS, size), _LEAST_PATHS, rows_to_regress(setting))
    task = functools.partial(_survey, problem.options.steer is not False)
    highest = problem.at(setting.event.levels[-1])
    found = highest.pilot(task, rows, size, fixed_rows=True, log_negligible=-np.inf)
    return replace(setting, features=found.features), found


def _survey(steers: bool, paths: Paths) -> Survey:
    record, features = Record.of(Shifts(), paths), paths.setting.features
    peaks = np.sort(record.counted_scores.max(axis=0))
    if len(record.noise) <= record.event.horizon:  # every start is a hit
        return Survey(features, peaks, None, np.empty(0), [])  # type: ignore[arg-type]
    forecast = fit_forecast(record)
    # A state that grows by factors is linear in its logs.
    if (positive := np.min([x.min(axis=1) for x in record.features], axis=0) > 0).any():
        in_logs = features._replace(logged=tuple(np.flatnonzero(positive).tolist()))
        before, after = ([in_logs.with_logs(x) for x in part] for part in record[1:3])
        other = fit_forecast(logged := record._replace(earlier_features=before, features=after))
        if other.unexplained + 1e-6 < forecast.unexplained / 2:
            record, features, forecast = logged, in_logs, other
    chosen = paths.block.rng.permutation(features.size)[:_MOST_SLOPES]
    rare = _rare_starts(paths, features) if steers else np.empty((features.size, 0))
    return Survey(
        features, peaks, forecast, coordinate_slopes(record, chosen), _keys(record, forecast, rare)
    )


def _keys(record: Record, forecast: Forecast, rare: np.ndarray) -> list[Keys]:
    """The score, and others if the state holds more than the score shows."""
    horizon, finite = record.event.horizon, np.append(record.scores[np.isfinite(record.scores)], 0)
    low, centre, high = np.quantile(finite, [0.1, 0.5, 0.9], method="lower")
    some = np.concatenate(record.features[:: max(horizon // 64, 1)], axis=1)
    keys = [Keys(Strata.of(some, rare), centre, high - low or np.abs(finite - centre).max() or 1.0)]
    times = sorted({horizon // 4, horizon // 2, 3 * horizon // 4, horizon - 1})
    hidden = [
        k
        for k in range(len(some) if len(some) <= 2 * MOST_RANGED else 0)
        if k not in keys[0].strata.coordinates
        and any(_differ(record.features[t][k], record.scores[t]) for t in times)
    ]
    if 0 < len(hidden) <= MOST_RANGED and (strata := Strata.of(some, rare, hidden)).are_patterns:
        keys.insert(0, keys[0]._replace(strata=strata))
    push = Push(forecast.blurred(), forecast.height(6), 1.0)
    distances = (push.at(t + 1, record.features[t])[1] for t in times)
    if len(some) > 1 and any(map(_differ, distances, record.scores[times])):
        keys.insert(0 if forecast.pieces.exact else len(keys), keys[-1]._replace(push=push))
    return keys


def _rare_starts(paths: Paths, features: Features) -> np.ndarray:
    rng, columns = paths.block.rng, paths.simulator.widths[0]
    rows, wide = _PATHS if columns else 1, Bands.plain(columns).widened(0.9, 1e-15, 0)
    z = wide.draw(np.zeros(rows, np.intp), rng.random((columns, rows)))[0]
    moved = paths.simulator.move(rng, 0, None, z)
    return np.empty((features.size, 0)) if moved.x is None else features.read(moved.x, moved.scores)


def _differ(values: np.ndarray, scores: np.ndarray) -> bool:
    """Whether these rank the rows otherwise than the scores do, or than in reverse."""
    ranks = [np.sort(part).searchsorted(part) for part in (values, scores)]
    if not (ranks[0].any() and ranks[1].any()):
        return bool(ranks[0].any())
    return bool(np.abs(np.corrcoef(ranks)).min() <= _ALIKE)
