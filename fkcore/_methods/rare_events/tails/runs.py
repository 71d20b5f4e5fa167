"""Independent replicates of a frozen method: its trials, and the final run that they size."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from ...._engine.running.blocks import Block
from ...shared.probability import sums_by_level
from ...shared.sizing import Replicates
from .history import PathHistory, PathSample
from .importance.proposal import Shifts
from .noise.simulator import Remark
from .paths import Paths, Peaks, Setting
from .problem import Problem
from .splitting.guide import Guide

TRIAL_REPLICATES, FINAL_REPLICATES = 32, 48  # few and large, which suits a lattice and selection
_NEGLIGIBLE = math.log(0.002)  # the share of the probability that failed paths may weigh
_MOST_PARTICLES, _MOST_BYTES = 2**18, 2**27  # of one population
_SAMPLE_ROWS, _SAMPLE_BYTES = 20_000, 2**28  # of the paths that are kept


class Method(NamedTuple):
    sampler: Shifts | Guide
    quasi: bool
    log_probability: float  # roughly
    name: str


class BlockPeaks(NamedTuple):
    logs: np.ndarray  # (replicates, levels)
    hits: Peaks | None
    sample: PathSample | None
    remarks: list[Remark]


@dataclass(frozen=True)
class _Task:
    setting: Setting
    method: Method
    kept_paths: int  # of each replicate

    def __call__(self, block: Block) -> BlockPeaks:
        sampler, quasi, log_probability, _ = self.method
        event = self.setting.event
        history = PathHistory(self.setting.event.horizon) if self.kept_paths else None
        paths = Paths(
            self.setting,
            block,
            fixed_rows=quasi and isinstance(sampler, Shifts),
            quasi=quasi,
            history=history,
            log_negligible=log_probability + _NEGLIGIBLE,
        )
        for t in paths.steps():
            sampler.advance(t, paths)
        hits, remarks = paths.hits, list(paths.simulator.remarks)
        remarks += [("quasi", None)] * bool(paths.lattice and paths.lattice.drew)
        return BlockPeaks(
            sums_by_level(
                hits.peaks, hits.log_weights, hits.owners, event.levels, block.replicates
            ),
            hits if event.levels[-1] == np.inf else None,
            history.sample(block.rng, self.kept_paths) if history else None,
            remarks,
        )


class MethodRun:
    """Some replicates of a method, to which more paths can be added.

    ``hits`` and ``samples`` hold what was kept of them, with weights that add up to ``sums.size``
    times a replicate's estimate.
    """

    def __init__(self, method: Method, replicates: int, keep_paths: bool = False) -> None:
        self.method, self.replicates, self._keep_paths = method, replicates, keep_paths
        self.sums, self.hits, self.samples = Replicates(), list[Peaks](), list[PathSample]()
        self.quasi = False

    def add(self, problem: Problem, size: int) -> "MethodRun":
        """So many more paths in each replicate, as one population or a few."""
        setting, horizon = problem.setting, problem.setting.event.horizon
        path_bytes = (horizon + 1) * (setting.state_bytes + 8) * self._keep_paths
        row_bytes = setting.row_bytes + 2 * path_bytes
        parts = math.ceil(size / max(min(_MOST_PARTICLES, _MOST_BYTES // row_bytes), 1))
        particles, populations = size // parts, parts * self.replicates
        rows = min(_SAMPLE_ROWS, _SAMPLE_BYTES // path_bytes) if path_bytes else 0
        blocks = problem.budget.run(
            _Task(
                setting,
                self.method,
                rows and max(rows // populations // (1 + len(self.samples) // 8), 2),
            ),
            particles=particles,
            replicates=[populations],
            steps=horizon,
            row_bytes=row_bytes,
            least_rows=setting.least_rows(particles * populations),
            log_estimates=lambda counted: counted[0].logs[:, 0],
        )
        logs = np.concatenate([block.logs for block in blocks]).reshape(self.replicates, parts, -1)
        self.sums.add(logsumexp(logs, axis=1) - math.log(parts), particles * parts)
        first = 0

        def placed(part: Any) -> Any:
            owners, logs = (part.owners + first) // parts, part.log_weights + math.log(particles)
            return part._replace(owners=owners, log_weights=logs)

        for block in blocks:
            self.hits += [placed(block.hits)] if block.hits else []
            self.samples += [placed(block.sample)] if block.sample else []
            problem.remarks.update(dict.fromkeys(block.remarks))
            self.quasi |= ("quasi", None) in block.remarks
            first += len(block.logs)
        return self
