"""Fitting a route's corrections to the weighted paths that reached a level.

The best law to draw from is that of the noise given the event, and the weighted paths are a
sample of it. So the corrections are fitted by weighted maximum likelihood, which is the
cross-entropy method (Rubinstein, 1997). An error in each of many parameters would add up along
a path, so an effect is kept only as far as it stands out from its standard error.
"""

import math
from dataclasses import replace

import numpy as np

from .cells import Cells
from .jumps import BANDS, CENTRE, CHANCES, RARITIES, Jumps, band_of
from .record import Record
from .route import Corrections, Route

_LEAST_PATHS = 20  # effective ones: the largest weights are cut until there are so many
_LEAST_DRAWS = 8  # effective ones behind an effect
_MOST_PATHS = 1024
_MOST_RATE = 0.9
_LEAST_RATE = 0.3  # of the phase's own: a cell where no jump was seen may yet need one
# The likeliest rate can have an infinite variance, from the paths that wait long for their jump.
_CAUTION = 0.55
_SHARED = 0.15
_OUTWARD, _INWARD = 0.55, 0.35  # what a band passes on to its neighbours


def effective_size(log_weights: np.ndarray) -> float:
    if log_weights.max(initial=-np.inf) == -np.inf:
        return 0.0
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def corrected(
    route: Route, record: Record, times: np.ndarray, rows: np.ndarray, log_weights: np.ndarray
) -> Route:
    """The route with corrections fitted to these paths, each up to its time."""
    heaviest = np.argsort(log_weights)[-_MOST_PATHS:]
    paths = times[heaviest], rows[heaviest], _cut(log_weights[heaviest])
    draws = _Draws(route, record, *paths, rare=np.zeros(record.served.shape[1], bool))
    corrections, jumped = draws.fit()
    if (rare := draws.rare_columns(jumped)).any():
        corrections, _ = _Draws(route, record, *paths, rare).fit()
    return replace(route, corrections=corrections)


def widened(route: Route, record: Record, rarest: float) -> Route:
    """The route with a few more jumps, in every draw and of every rarity down to ``rarest``."""
    columns = record.served.shape[1]
    cells = Cells.of_time_alone(record.served)
    old = route.corrections or Corrections(
        cells, np.ones(cells.count), np.zeros((columns, cells.count)), np.ones((columns, 1)), None
    )
    rates = np.empty(old.drifts.shape)
    rates[:, 0] = min(0.7 / max(record.served[0].sum(), 1), 0.3)
    rates[:, 1:] = min(2 / max(record.served[1:].sum(), 1), 0.3)
    bands = np.tile((rarest <= RARITIES) & (RARITIES < 1), (columns, 1)) * 1.0
    bands /= bands.sum(axis=1, keepdims=True)
    if old.jumps:
        rates = np.minimum(rates + old.jumps.rates, _MOST_RATE)
        bands = np.where(
            old.jumps.rates.any(axis=1, keepdims=True), (bands + old.jumps.bands) / 2, bands
        )
    return replace(route, corrections=replace(old, jumps=Jumps(rates, bands)))


def _cut(ordered_log_weights: np.ndarray) -> np.ndarray:
    """Weights that sum to 1, with the largest levelled if they would hide all the others."""
    enough = min(_LEAST_PATHS, len(ordered_log_weights) / 2)
    for top in ordered_log_weights[::-1]:
        logs = np.minimum(ordered_log_weights - top, 0)
        if effective_size(logs) >= enough:
            break
    return np.exp(logs) / np.exp(logs).sum()


def _shrunk(sums: np.ndarray, information: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Effects sums / information, each 0 unless it is more than chance makes among so many."""
    bar = 3 + 2 * math.log(max(int(np.count_nonzero(information)), 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(sums**2 > bar * variances, (sums - bar * variances / sums) / information, 0)


class _Draws:
    """The noise of the paths, as arrays (time, column, path)."""

    def __init__(
        self,
        route: Route,
        record: Record,
        times: np.ndarray,
        rows: np.ndarray,
        weights: np.ndarray,
        rare: np.ndarray,
    ) -> None:
        steps = np.arange(times.max() + 1)
        before = steps[:, None] <= times
        scores = record.earlier_scores[steps][:, rows]
        self._z = record.noise[: len(steps)].take(rows, axis=2)
        self.cells = Cells.fitted(record.served, scores, self._z, before, weights, rare)
        jumped = self.cells.jumped_before(self._z)
        self._cell = np.array([self.cells(t, scores[t], jumped[t]) for t in steps])
        features = (record.earlier_features[t].take(rows, axis=1) for t in steps)
        self._pushes = np.array(
            [route.push(t, x, self.cells, jumped[t])[0] for t, x in enumerate(features)]
        )
        self.counted = (before[:, None] & record.served[steps][:, :, None]) * 1.0
        self._beyond = (np.abs(self._z) > self.cells.edge) & (self.counted > 0)
        self._beyond[0] = False
        self._weights, self._size = weights, 1 / (weights @ weights)
        columns = self._z.shape[1]
        self._place = (np.arange(columns)[:, None] * self.cells.count + self._cell[:, None]).ravel()

    def fit(self) -> tuple[Corrections, np.ndarray]:
        """Means and jumps in turn. Returns the chance that each draw was a jump, too."""
        jumped = 1.0 * self._beyond * self.cells.rare[:, None]
        for _ in range(3):
            gains, drifts, residuals = self._fit_means(self.counted * (1 - jumped))
            jumps, jumped = self._fit_jumps(residuals)
            if not jumps:
                break
        spreads = self._fit_spreads(residuals, self.counted * (1 - jumped))
        return Corrections(self.cells, gains, drifts, spreads, jumps), jumped

    def rare_columns(self, jumped: np.ndarray) -> np.ndarray:
        """The columns in which the paths jump far, if most paths do."""
        # A far draw at a fixed step looks like a push, but for the calm of the steps around it.
        means = np.abs((self._z * self.counted) @ self._weights)
        lone = np.zeros(means.shape)
        lone[1:-1] = means[1:-1] > 5 * (means[:-2] + means[2:])
        shares = (np.maximum(jumped, lone[:, :, None]) * self._beyond).max(axis=0) @ self._weights
        return (shares > 0.3 * shares.max()) & (shares.sum() > 0.5)

    def _by_cell(self, values: np.ndarray, power: int = 1) -> np.ndarray:
        """(columns, cells): sums of the values times this power of the weights."""
        shape = self._z.shape[1], self.cells.count
        weighted = (values * self._weights**power).ravel()
        return np.bincount(self._place, weighted, math.prod(shape)).reshape(shape)

    def _fit_means(self, shifted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Gains, drifts and residuals, from effects of ever smaller groups of cells."""
        pushes = shifted * self._pushes
        squares = pushes * self._pushes
        count, push, z = map(self._by_cell, (shifted, pushes, shifted * self._z))
        square, product = (self._by_cell(a).sum(axis=0) for a in (squares, pushes * self._z))
        count_noise, square_noise = self._by_cell(shifted, 2), self._by_cell(squares, 2).sum(axis=0)

        leaning = (self.cells.groups()[0] < 2) & self.cells.rare.any()
        gains, drifts = np.where(leaning, 0.0, 1.0), np.zeros(count.shape)
        for groups in (*self.cells.groups(), np.arange(self.cells.count)):
            member = (groups[:, None] == np.arange(groups.max() + 1)) * 1.0
            enough = (count @ member) ** 2 > _LEAST_DRAWS * count_noise @ member
            for _ in range(2):
                left = product - gains * square - (drifts * push).sum(axis=0)
                effects = _shrunk(left @ member, square @ member, square_noise @ member)
                gains += (effects * enough.any(axis=0))[groups]
                gains = np.clip(gains, 0, np.where(leaning, 12, 3))
                left = z - gains * push - drifts * count
                effects = _shrunk(left @ member, count @ member, count_noise @ member)
                drifts += (effects * enough)[:, groups]
        means = gains[self._cell][:, None] * self._pushes + self._at_draws(drifts)
        return gains, drifts, self._z - means

    def _at_draws(self, table: np.ndarray) -> np.ndarray:
        return table.take(self._place).reshape(self._z.shape)

    def _fit_spreads(self, residuals: np.ndarray, shifted: np.ndarray) -> np.ndarray:
        excess, count = (
            self._by_cell(a).sum(axis=1) for a in (shifted * (residuals**2 - 1), shifted)
        )
        noise = 2 * self._by_cell(shifted, 2).sum(axis=1)
        return np.sqrt(1 + np.clip(_shrunk(excess, count, noise), 0, 15))[:, None]

    def _fit_jumps(self, residuals: np.ndarray) -> tuple[Jumps | None, np.ndarray]:
        """By EM on the draws in the tails. Returns the chance that each draw was a jump, too."""
        bands = band_of(self._z)
        far = np.nonzero((bands != CENTRE) & (self.counted > 0))
        (times, column, path), band = far, bands[far]
        cell, weights = self._cell[times, path], self._weights[path]
        columns, exposure = self._z.shape[1], self._by_cell(self.counted)
        # The shifted law's density over the plain one, in units of one over the band's chance.
        shifted = np.exp(np.minimum((self._z[far] ** 2 - residuals[far] ** 2) / 2, 600))
        shifted *= CHANCES[band]

        def counts(jumped: np.ndarray, index: np.ndarray, size: int) -> np.ndarray:
            sums = np.bincount(column * size + index, weights * jumped, columns * size)
            return sums.reshape(columns, size)

        jumped = np.where(np.abs(residuals[far]) > 3, 1.0, 0.05 + 0.7 * (times == 0))
        for _ in range(8):
            rates = self._rates(counts(jumped, cell, self.cells.count), exposure)
            laws = _smoothed(counts(jumped, band, BANDS))
            by_jump = rates[column, cell] * laws[column, band]
            densities = by_jump + (1 - rates[column, cell]) * shifted + 1e-300
            jumped = by_jump / densities

        # What the jumps of each column add to the log-likelihood of a path.
        gained = np.log(densities / ((1 - rates[column, cell]) * shifted + 1e-300))
        worth = counts(gained, 0 * cell, 1)[:, 0] + (exposure * np.log1p(-rates)).sum(axis=1)
        useful = worth > 0.3 / columns + 4 / self._size
        chances = np.zeros(self._z.shape)
        if not useful.any():
            return None, chances
        chances[far] = jumped * useful[column]
        rates *= useful[:, None]
        rates[:, 1:] *= _CAUTION
        return _shared_out(rates, laws, exposure), chances

    def _rates(self, jumps: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        """A rate for each column, times factors for the phase, range and period that all share."""
        overall = jumps.sum(axis=1) / (exposure.sum(axis=1) + 1e-300)
        rates = np.outer(overall, np.ones(self.cells.count))
        phases, ranges, periods = self.cells.groups()
        for groups, unseen in ((phases, 1.5), (ranges, 2), (periods, 6), (ranges, 3)):
            prior = unseen / self._size  # as if each group had also seen so many at the common rate
            seen, due = (np.bincount(groups, a.sum(axis=0)) for a in (jumps, rates * exposure))
            rates *= ((seen + prior) / (due + prior))[groups]
            if groups is phases:
                least = _LEAST_RATE * rates
        return np.minimum(np.maximum(rates, least), _MOST_RATE)


def _shared_out(rates: np.ndarray, laws: np.ndarray, exposure: np.ndarray) -> Jumps:
    """The jumps of the steps, with a few like them in every other column.

    Of several components that can fail, a sample may show only some, and the rest would be lost.
    """
    in_steps = exposure[:, 1:].sum(axis=1) > 0
    own = (rates * exposure)[:, 1:].sum(axis=1, keepdims=True)
    if not own.any():
        return Jumps(rates, laws)
    extra = _SHARED * in_steps[:, None] / in_steps.sum() * (in_steps.sum() > 1)
    rates[:, 1:] += extra * rates[in_steps, 1:].sum(axis=0)
    shared = own * laws + extra * (own * laws).sum(axis=0)
    totals = shared.sum(axis=1, keepdims=True)
    return Jumps(
        np.minimum(rates, _MOST_RATE), np.where(totals > 0, shared / (totals + 1e-300), laws)
    )


def _smoothed(counts: np.ndarray) -> np.ndarray:
    """Laws of the bands, in which no band near a used one, or beyond it, is left out."""
    depth = np.arange(BANDS) - CENTRE
    further = np.abs(depth) - np.abs(depth)[:, None]
    passed = np.where(further > 0, _OUTWARD, _INWARD) ** np.abs(further)
    laws = counts @ (2 * np.eye(BANDS) + passed * (np.outer(depth, depth) > 0))
    return laws / (laws.sum(axis=1, keepdims=True) + 1e-300)
