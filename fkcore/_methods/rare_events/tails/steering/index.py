"""The forecast as the ladder's index, for a state that knows more than the score."""

from dataclasses import dataclass

import numpy as np

from ....._engine.core.states import State
from ..budget import Budget
from .climb import round_size
from .features import Features
from .forecast import Forecast, fit_forecast
from .paths import Noise, Setting
from .record import Record, record

_ALIKE = 0.93  # a correlation of ranks above which the forecast adds too little


@dataclass(frozen=True)
class ForecastIndex:
    """Minus the fewest standard deviations from X_t to a target."""

    features: Features
    forecast: Forecast
    aim: float

    def __call__(self, t: int, x: State, scores: np.ndarray) -> np.ndarray:
        return self.of_features(t, self.features(x, scores))

    def of_features(self, t: int, features: np.ndarray) -> np.ndarray:
        return -self.forecast.push(t + 1, features, self.aim, 1.0)[1]


def forecast_index(setting: Setting, plain: Record, budget: Budget) -> ForecastIndex | None:
    """None if the score ranks the paths much as the forecast does."""
    index, horizon = _index(setting, plain), setting.event.horizon
    times = {horizon // 4, horizon // 2, 3 * horizon // 4, horizon - 1}
    if all(_alike(index.of_features(t, plain.features[t]), plain.scores[t]) for t in times):
        return None
    # Noise that is not reached is not regressed on, and so calls for more paths.
    rows = round_size(setting, budget, growth=2)
    if index.forecast.unexplained > 0.1 and rows > plain.rows:
        plain = record(setting, lambda block: Noise(block.rng, rows), rows, budget)
    return _index(setting, plain)


def _index(setting: Setting, plain: Record) -> ForecastIndex:
    forecast = fit_forecast(plain)
    aim = forecast.pieces.height(setting.event.threshold)
    return ForecastIndex(
        setting.features, forecast, min(aim, forecast.height(8 if forecast.pieces.exact else 5))
    )


def _alike(indices: np.ndarray, scores: np.ndarray) -> bool:
    if indices.min() == indices.max():
        return True
    if scores.min() == scores.max():
        return False
    ranks = [np.searchsorted(np.sort(values), values) for values in (indices, scores)]
    return bool(np.min(np.corrcoef(ranks)) > _ALIKE)
