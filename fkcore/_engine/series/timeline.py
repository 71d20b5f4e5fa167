"""The rows of a result: their labels, and what was observed at each."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..results import tables
from . import dates

Join = Callable[[str, np.ndarray, np.ndarray], np.ndarray]
Column = tuple[Any, np.ndarray]

_COLUMNS_SHOWN = 6
_RECENT = 64  # labels from which the calendar is read, so that a longer past costs no more
_LABELS_LOST = (
    "Some observations came without labels, and the index shows no rule to go on by, so the rows "
    "are now numbered. Pass update a Series or a DataFrame to keep the labels."
)


@dataclass(frozen=True, eq=False, repr=False)
class Timeline:
    """Steps ``start`` to ``start + length - 1``."""

    start: int
    length: int
    first: Any = None  # the pandas index of the first call
    later: np.ndarray = field(default_factory=lambda: np.empty(0, object))  # labels since then
    recent: Any = None
    observed: np.ndarray | None = None  # with NaN in the gaps; None unless numbers of one shape
    names: tuple[Any, ...] | None = None  # of its columns
    remark: str | None = None

    @classmethod
    def of(cls, observations: Any, values: Any, missing: np.ndarray) -> "Timeline":
        """From the user's own container, and what was read of it."""
        observed = None
        if isinstance(values, np.ndarray):
            observed = values.reshape(len(values), -1)
            observed = np.where(missing[:, None], np.nan, observed) if missing.any() else observed
        rows = cls(0, len(missing), observed=observed)
        if (index := dates.index_of(observations)) is None:
            return rows
        names = tuple(observations.columns) if observations.ndim == 2 else (observations.name,)
        labels = {"first": index, "recent": index[-_RECENT:], "remark": dates.remark_on(index)}
        return replace(rows, names=None if names == (None,) else names, **labels)

    @property
    def index(self) -> Any:
        if self.first is None:
            return np.arange(self.start, self.start + self.length)
        if not len(self.later):
            return self.first
        later = tables.import_pandas().Index(self.later.tolist())
        return self.first.append(later).set_names(self.first.names)

    def check_columns(self, more: "Timeline") -> None:
        if self.names and more.names and len(self.names) > 1 and self.names != more.names:
            raise ValueError(
                f"The new observations have the columns {list(more.names)}, but the earlier ones "
                f"had {list(self.names)}. Give the same columns, in the same order."
            )

    def extended(self, more: "Timeline", join: Join) -> "Timeline":
        """These rows and then ``more``, whose labels go on by the calendar if it has none."""
        observed = None
        if self.observed is not None and more.observed is not None:
            shape = more.length, self.observed.shape[1]
            if more.observed.shape == shape:
                observed = join("observed", self.observed, more.observed)
            elif np.isnan(more.observed).all():
                observed = join("observed", self.observed, np.full(shape, np.nan))
        whole = replace(self, length=self.length + more.length, observed=observed)
        if self.first is None:
            return whole
        labels = more.first
        if labels is None or (type(labels).__name__ == "RangeIndex" and labels[0] == 0):
            labels = dates.following(self.recent, more.length)
        if labels is None:
            return replace(whole, first=None, remark=f"{self.remark or ''} {_LABELS_LOST}".strip())
        recent = self.recent.append(labels)
        return replace(
            whole,
            later=join("labels", self.later, labels.to_numpy(object)),
            recent=recent[-_RECENT:],
            remark=self.remark or dates.remark_on(recent),
        )

    def ahead(self, steps: int) -> "Timeline":
        """The rows of a forecast."""
        labels = None if self.first is None else dates.following(self.recent, steps)
        return Timeline(self.start + self.length, steps, labels, remark=self.remark)

    def frame(self, columns: Iterable[Column]) -> Any:
        """A DataFrame of the observations and of these arrays, a column for each component."""
        pandas = tables.import_pandas()
        flat: list[Column] = []
        if self.observed is not None:
            if self.names and len(self.names) == self.observed.shape[1]:
                flat += zip(self.names, self.observed.T, strict=True)
            else:
                single = self.observed.shape[1] == 1
                columns = [("observed", self.observed[:, 0] if single else self.observed), *columns]
        flat += _components(columns)
        table = pandas.DataFrame({k: array for k, (_, array) in enumerate(flat)}, index=self.index)
        return table.set_axis([name for name, _ in flat], axis="columns")

    def table(
        self,
        result: object,
        columns: Iterable[Column],
        facts: Iterable[tables.Fact],
        notes: Iterable[str],
    ) -> str:
        """The result's HTML table: the first of these columns, at the first and the last times."""
        known = (column for column in columns if not np.isnan(column[1]).all())
        flat = list(itertools.islice(_components(known), _COLUMNS_SHOWN + 1))
        shown, more = flat[:_COLUMNS_SHOWN], [tables.GAP] * (len(flat) > _COLUMNS_SHOWN)
        if not shown:
            return tables.table(result, facts, notes=notes)
        index = self.index

        def row(t: int) -> list[str]:
            label = str(index[t]).removesuffix(" 00:00:00")
            return [label, *(tables.number(array[t]) for _, array in shown), *more]

        header = ["time", *(name for name, _ in shown), *more]
        rows = tables.few_rows(self.length, row)
        return tables.table(result, facts, header=header, rows=rows, notes=notes)


def _components(columns: Iterable[Column]) -> Iterator[Column]:
    for name, array in columns:
        for place in np.ndindex(array.shape[1:]):
            yield f"{name}{list(place) or ''}", array[:, *place]
