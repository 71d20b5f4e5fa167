"""The user's limit state as a function of standard normals, with the count of its evaluations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._engine.running.blocks import Block, replicate
from ..._engine.running.call import Running
from ..._engine.validation import checks
from ..._engine.validation.advice import as_text
from ..shared.laws import Laws

_PIECES, _LEAST_ROWS = 16, 32  # how a batch is cut for workers, however many there are


@dataclass(frozen=True)
class _Evaluation:
    """The task that evaluates one piece of a batch: its margins, or the error of a single row."""

    function: Callable[[Any], Any]
    pieces: list[Any]
    rows: list[int] | None  # None if each piece is one row, given without that axis
    thresholds: np.ndarray

    def __call__(self, block: Block) -> np.ndarray | Exception:
        x, rows = self.pieces[block.index], self.rows[block.index] if self.rows else 1
        try:
            with np.errstate(all="ignore"):  # a NaN is reported if it matters
                result = checks.call("limit_state", None, self.function, x)
        except Exception as error:
            if self.rows is None:
                return error
            error.add_note(
                "It is given many rows at once, some far out in the inputs' tails. Return NaN for "
                "a row that cannot be computed, or pass vectorized=False to get one row a call."
            )
            raise
        block.advance(rows)
        if isinstance(result, list | tuple) and self.rows and np.ndim(result) == 2:
            raise TypeError(
                "limit_state returned a list of arrays. Return np.column_stack(margins), with one "
                "row a sample and one column a failure mode."
            )
        result = result if self.rows else np.asarray(result)[None]
        if np.asarray(result).dtype == bool:
            raise TypeError(
                "limit_state returned True and False. Return a margin, which is at most the "
                "threshold where the system fails: np.where(fails, -1.0, 1.0) if there is no other."
            )
        result = checks.on_levels(result, self.thresholds)
        margins = checks.values("limit_state", None, result, rows, columns=True, scan=False)
        if margins.ndim > 2 or not margins.size:
            raise ValueError(
                f"limit_state returned margins of shape {margins.shape[1:]} for each sample. "
                "Return one number a sample, or one for each failure mode."
            )
        return margins.reshape(rows, -1)


class LimitState:
    """Calling it maps normals (rows, dimension) to margins (rows, columns), which may be NaN.

    The ``thresholds`` increase, so the first is the rarest.
    """

    def __init__(
        self,
        function: Callable[[Any], Any],
        laws: Laws,
        thresholds: np.ndarray,
        vectorized: bool,
        running: Running,
    ) -> None:
        self.laws, self.thresholds, self.cost = laws, thresholds, 0
        self._function, self._vectorized, self._running = function, vectorized, running
        self._columns: int | None = None

    def __call__(self, z: np.ndarray) -> np.ndarray:
        results = self._results(z)
        for result in results:
            if isinstance(result, np.ndarray):
                self._columns = self._columns or result.shape[1]
                if result.shape[1] != self._columns:
                    raise ValueError(
                        f"limit_state returned {self._columns} margins for one sample and "
                        f"{result.shape[1]} for another. Return inf for a mode that cannot occur."
                    )
        if self._columns is None:
            assert isinstance(results[0], Exception)
            raise results[0]
        undefined = np.full((1, self._columns), np.nan)
        return np.concatenate([r if isinstance(r, np.ndarray) else undefined for r in results])

    def refusal(self, z: np.ndarray, share: float) -> Exception:
        """The error to raise when points like z, where there is no margin, bear on the answer."""
        advice = (
            f"Such inputs would make up {share:.0%} of the probability of failure. One is "
            f"{as_text(self.laws.row(z))}. Return -inf where the system has failed and inf where "
            "it is safe, or give laws that exclude these inputs."
        )
        if not self._vectorized and isinstance(error := self._results(z[None])[0], Exception):
            error.add_note(advice)
            return error
        return ValueError(f"limit_state returned NaN. {advice}")

    def _results(self, z: np.ndarray) -> list[np.ndarray | Exception]:
        x = self.laws.matrix(z)
        pieces, rows = list(x), None
        if self._vectorized:
            pieces = np.array_split(x, np.clip(len(x) // _LEAST_ROWS, 1, _PIECES))
            rows = [len(piece) for piece in pieces]
        self._running.announce(f"evaluations {self.cost + 1:,} to {self.cost + len(z):,}")
        self.cost += len(z)
        named = [self.laws.named(piece) for piece in pieces]
        task = _Evaluation(self._function, named, rows, self.thresholds)
        return replicate(
            task,
            self._running,
            particles=len(z) // len(pieces),
            replicates=[len(pieces)],
            steps=1,
            batched=False,
            depends_on=z.astype(np.float32),
        )


@dataclass(frozen=True)
class Safety:
    """Margins in any units as one number a row: about 1 as a rule, and at most 0 on failure."""

    threshold: float
    units: np.ndarray

    @classmethod
    def fit(cls, threshold: float, margins: np.ndarray) -> "Safety":
        gaps = np.abs(margins - threshold).T
        usable = [gap[np.isfinite(gap) & (gap > 0)] for gap in gaps]
        return cls(threshold, np.array([np.median(gap) if gap.size else 1.0 for gap in usable]))

    def __call__(self, margins: np.ndarray) -> np.ndarray:
        return self.by_column(margins).min(axis=1)

    def by_column(self, margins: np.ndarray) -> np.ndarray:
        """A NaN counts as a failure, so that the search learns how likely it is."""
        with np.errstate(over="ignore"):
            return np.where(np.isnan(margins), -np.inf, (margins - self.threshold) / self.units)
