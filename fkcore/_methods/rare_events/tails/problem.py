"""A setting with the budget that its runs may spend, and what they have remarked."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

from ...._engine.running.blocks import Block
from ...shared.sizing import Budget
from .noise.replay import Replay
from .noise.simulator import Remark
from .paths import Paths, Setting

Learned = TypeVar("Learned")

PILOT_BYTES = 2**30
_REPLAYED = 0.15  # of a pilot's moves, at most


class Options(NamedTuple):
    relative_error: float
    qmc: bool | None
    steer: bool | None


class MisalignedError(Exception):
    """Some draws were seen to move other rows than their own. The remarks name them."""


@dataclass(frozen=True)
class Problem:
    setting: Setting
    options: Options
    budget: Budget
    remarks: dict[Remark, None] = field(default_factory=dict)

    def at(self, levels: Any, budget: Budget | None = None) -> "Problem":
        return replace(self, setting=self.setting.at(levels), budget=budget or self.budget)

    def remarked(self, kind: str) -> list[Any]:
        return [subject for other, subject in self.remarks if other == kind]

    def paths(self, share: float = 1.0, wanted: float = float("inf")) -> int:
        """As many as are ``wanted``, within what is left and this share of the whole budget."""
        moves = min(share * self.budget.max_cost, self.budget.left)
        return int(min(wanted, moves / self.setting.event.horizon))

    def pilot_size(self, share: float, wanted: float, step_bytes: int) -> int:
        """Of a pilot that keeps so many bytes of each move."""
        roomy = max(PILOT_BYTES // (step_bytes * (self.setting.event.horizon + 1)), 32)
        return int(min(self.paths(share, wanted), self.paths() / 3, roomy))

    def pilot(
        self, learn: Callable[[Paths], Learned], rows: int, step_bytes: int, **options: Any
    ) -> Learned:
        """What is learned from one population. A checkpoint keeps that, if it is plain data.

        ``options`` are those of `Paths`, and ``uniforms``: whether to replay those too.
        """
        return self._run(learn, rows, 1, step_bytes, **options)[0]

    def pilots(
        self, gather: Callable[[Paths], Learned], rows: int, step_bytes: int
    ) -> list[Learned]:
        """The same of independent paths, in parts that workers can share."""
        parts = -(-rows // self.setting.least_rows(rows))
        return self._run(gather, -(-rows // parts), parts, step_bytes)

    def _run(
        self,
        learn: Callable[[Paths], Learned],
        rows: int,
        parts: int,
        step_bytes: int,
        uniforms: bool = False,
        **options: Any,
    ) -> list[Learned]:
        setting = self.setting.at(self.setting.event.threshold)
        horizon = setting.event.horizon

        def task(block: Block) -> tuple[Learned, list[Remark]]:
            probed = bool(setting.layout.slots) and block.index == 0
            paths = Paths(setting, block, probed=probed, **options)
            learned = learn(paths)
            replay = Replay(paths.simulator, block, _REPLAYED * rows * horizon)
            replay.check_alignment(paths.probes)
            replay.check_uniforms(paths.probes if uniforms else [])
            return learned, list(paths.simulator.remarks)

        row_bytes = setting.row_bytes + step_bytes * (horizon + 1)
        sizes = {"particles": rows, "steps": horizon, "row_bytes": row_bytes, "batched": False}
        results = self.budget.run(task, here=parts == 1, replicates=[parts], **sizes)
        remarks = [remark for _, own in results for remark in own]
        self.remarks.update(dict.fromkeys(remarks))
        if any(kind == "crossing" for kind, _ in remarks):
            raise MisalignedError
        return [learned for learned, _ in results]
