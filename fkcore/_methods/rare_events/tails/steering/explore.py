"""The first look at a simulator: what can be read of its state, and reached of its noise."""

from dataclasses import replace

import numpy as np

from ....._engine.core import states
from ....._engine.core.random import stream
from ....._engine.validation import checks
from ..budget import Budget
from ..event import Event
from .features import Features
from .forecast import fit_forecast
from .layout import REPLAY_ROWS, Layout, Replay
from .paths import Noise, Paths, Setting
from .record import RECORD_BYTES, Record, record, record_bytes

_PRIMES = (31, 61, 127, 257)  # of rows, so that no other axis of a draw is mistaken for theirs
_MOST_REPLAYS = 6


def explore(event: Event, steer: bool, budget: Budget) -> tuple[Setting, Record | None]:
    """Run some plain paths. There is no record of them if they are too long to keep."""
    horizon, affordable = event.horizon, budget.paths_left(event.horizon, 1 / 8)
    most = min(affordable, RECORD_BYTES // record_bytes(horizon, 2, 2))
    rows = max((prime for prime in _PRIMES if prime <= most), default=_PRIMES[0])
    start = checks.call("initial", 0, event.chain.initial, stream([0], 0), rows)
    start = states.checked("initial", 0, start, rows)
    # The features and the columns that fit in a record, if there are as many of each.
    room = (RECORD_BYTES // (8 * (horizon + 1) * rows) - 12) // 6
    layout = Layout(most_columns=min(room, affordable) if steer and room > 0 else 0)
    setting = Setting(event, layout, Features.of(start, most=room), states.row_bytes(start))
    if room <= 0:
        return setting, None

    few: list[states.State] = [None]  # few[t] is some rows of X_{t-1}

    def keep_a_few(t: int, paths: Paths) -> None:
        few.append(states.take(paths.states, np.arange(REPLAY_ROWS)))

    first = record(setting, lambda block: Noise(block.rng, rows), rows, budget, keep_a_few)
    layout.examined, layout.most_columns = bool(layout.most_columns), 0
    if layout.examined:
        _check_alignment(event, layout, first.served, few, budget)
    first = replace(first, served=first.served & layout.reached())
    if (rows := _rows_to_regress(setting)) > first.rows:
        roomy = RECORD_BYTES // record_bytes(horizon, setting.features.count, layout.columns)
        if rows > min(roomy, 2 * affordable):
            setting = replace(setting, features=Features(0, with_score=True))
            rows = max(min(_rows_to_regress(setting), 2 * affordable), first.rows)
        first = record(setting, lambda block: Noise(block.rng, rows), rows, budget)
    return _with_logs_if_better(setting, first)


def _rows_to_regress(setting: Setting) -> int:
    return 5 * (setting.features.count + setting.layout.columns) // 4 + 8


def _with_logs_if_better(setting: Setting, plain: Record) -> tuple[Setting, Record]:
    """A state that grows by factors is linear in its logs."""
    positive = np.min([features.min(axis=1) for features in plain.features], axis=0) > 0
    if not positive.any():
        return setting, plain
    features = replace(setting.features, logged=tuple(np.flatnonzero(positive).tolist()))
    logged = replace(
        plain,
        earlier_features=[features.with_logs(x) for x in plain.earlier_features],
        features=[features.with_logs(x) for x in plain.features],
    )
    if fit_forecast(logged).unexplained + 1e-6 < fit_forecast(plain).unexplained / 2:
        return replace(setting, features=features), logged
    return setting, plain


def _check_alignment(
    event: Event, layout: Layout, served: np.ndarray, few: list[states.State], budget: Budget
) -> None:
    """Leave alone each draw that moves rows other than its own, at the last step that takes it."""
    lasts = {key: np.flatnonzero(served[:, s.columns.start])[-1] for key, s in layout.slots.items()}
    times = sorted({event.horizon, *map(int, lasts.values())})
    crossing = []
    for t in times[:1] + times[1:][1 - _MOST_REPLAYS :]:
        keys = [key for key, slot in layout.slots.items() if served[t, slot.columns.start]]
        with np.errstate(all="ignore"):
            replay = Replay(event.chain, layout, t, few[t])
            layout.other_noise |= replay.has_other_noise()
            if keys and replay.crosses_rows(slice(None)) and replay.repeats():
                if len(keys) > budget.paths_left(REPLAY_ROWS, 1 / 4):
                    crossing += keys
                else:
                    crossing += [k for k in keys if replay.crosses_rows(layout.slots[k].columns)]
        budget.spend(replay.moves)
    for key in crossing:
        layout.leave_alone(key)
    layout.crossed = bool(crossing)
