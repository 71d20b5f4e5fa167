"""What the trial of a model has found, and how that reaches the call's result or its error."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

from ..validation import checks

Result = TypeVar("Result")

CLONES_NEVER_PART = (
    "step drew no noise in a trial move. If it is deterministic, clones never part, and selection "
    "cannot reach what no start reaches. If the model is chaotic, add a perturbation too small to "
    "change its statistics, as in x + 1e-6 * rng.normal(size=x.shape)."
)

OWN_GENERATOR = (
    "{name} draws from a generator of its own. Each worker process has a copy, so workers can "
    "repeat each other's draws, and the error bar is then far too small. Draw from rng, or seed "
    "your generator from it at each call: rng.integers(2**63). Or run in one process."
)


@dataclasses.dataclass
class Findings:
    notes: tuple[str, ...] = ()
    deterministic: bool = False  # which is a fault only if the call then goes badly
    random_start: bool = False
    moves: int = 0
    fixed_lengths: frozenset[int] = frozenset()  # of draws, whatever the number of rows
    buffered: bool = False  # some function writes all its results into one array
    skipped: str = ""  # why the trial could not end: a note, but no warning
    splits: bool = False  # whether the method relies on clones parting

    @property
    def clones_never_part(self) -> bool:
        return self.deterministic and self.splits

    def adopt(self, found: "Findings") -> None:
        self.deterministic, self.random_start = found.deterministic, found.random_start
        self.fixed_lengths, self.buffered = found.fixed_lengths, found.buffered
        self.moves, self.skipped = found.moves, found.skipped
        for note in found.notes:
            self.warn(note)

    def take_moves(self) -> int:
        """The trial's, once, for a call that counts its pilots in its cost."""
        moves, self.moves = self.moves, 0
        return moves

    def warn(self, message: str) -> None:
        if message not in self.notes:
            self.notes += (message,)
            checks.warn(message)


def reporting(findings: Findings, call: Callable[[], Result]) -> Result:
    """Make a public call, and add the findings to its result's notes, or to its own error."""
    try:
        result = call()
    except RuntimeError as error:
        ours = type(error) is RuntimeError and not hasattr(error, "__notes__")
        if findings.clones_never_part and ours and CLONES_NEVER_PART not in str(error):
            error.args = (f"{error} {CLONES_NEVER_PART}",)
        raise
    return _with_notes(result, findings)


def _with_notes(result: Any, findings: Findings) -> Any:
    if not hasattr(result, "notes"):
        return result
    if findings.clones_never_part and result.notes:
        findings.warn(CLONES_NEVER_PART)
    notes = tuple(filter(None, (*findings.notes, findings.skipped)))
    return dataclasses.replace(result, notes=(*notes, *result.notes)) if notes else result
