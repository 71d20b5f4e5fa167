"""A call whose functions act on one particle, turned into one that the engine can run.

The engine stays in the caller's thread, and still draws the noise and selects. Each of its calls
of a function is cut into rows, which the workers share. So the bits depend on no worker.
"""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..checkpoint import codec
from ..checkpoint.journal import Finished, Journal
from ..checkpoint.resume import BlockProgress, current_progress
from ..core import states
from ..core.model import Chain, FeynmanKac
from ..draws.inversion import InverseGenerator
from ..trial.findings import OWN_GENERATOR, Findings
from ..validation import checks
from ..workers.dispatch import Job, Workers
from .ownership import Ownership
from .packing import Held, has_objects, held_within, pack, released, unpack
from .single import Draws, FirstMoves, Functions, RowNoise, width

# The arguments of each function that may be given with a chain.
SIGNATURES: dict[str, str] = {
    "initial": "rng size",
    "step": "rng t x",
    "proposal": "rng t x y",
    "log_likelihood": "t x y",
    "proposal_log_density": "t x x y",
    **dict.fromkeys(["h", "given", "observable", "initial_score", "energy"], "x"),
    **dict.fromkeys(["score", "stop", "statistic", "order", "reward"], "t x"),
    **dict.fromkeys(
        ["log_potential", "log_density", "increment", "potential_score", "transition_score"],
        "t x x",
    ),
}
_SLOW = 2e-4  # seconds a row, from which it repays being sent to a worker, and being kept
_SPARE_NORMALS = 2  # for the draws of a branch that the first moves did not take


def _chain_of(arguments: dict[str, Any]) -> Any:
    model = arguments.get("model")
    return arguments.get("chain", getattr(model, "chain", model))


def acts_by_particle(arguments: dict[str, Any]) -> bool:
    if "vectorized" in arguments and "limit_state" not in arguments:  # whose rows are blocks
        return not checks.flag("vectorized", arguments["vectorized"])
    return getattr(_chain_of(arguments), "vectorized", True) is False


@dataclass(frozen=True)
class OnRows:
    """One of the user's functions, as the engine calls it."""

    lifted: "Lifted"
    name: str

    def __call__(self, *arguments: Any) -> Any:
        return self.lifted.call(self.name, *arguments)


class Lifted:
    """``arguments`` are those of the call, with its functions now acting on rows."""

    def __init__(self, arguments: dict[str, Any]) -> None:
        chain, model = _chain_of(arguments), arguments.get("model")
        model = None if model is chain else model
        given = {name: f for name, f in arguments.items() if name in SIGNATURES and callable(f)}
        if other := [n for n, f in arguments.items() if n not in given and _is_function(f)]:
            raise TypeError(f"{other[0]} cannot act on one particle. Use a vectorized model.")
        if chain:
            given |= {"initial": chain.initial, "step": chain.step}
            given |= {"log_density": chain.log_density} if chain.log_density else {}
            given |= {"log_potential": model.log_potential} if model else {}
        elif "initial" in given:
            raise TypeError("vectorized=False needs the prior as laws.")
        self._job = Job(Functions(given, chain and chain.copy, chain and chain.discard))
        self._has_chain = bool(chain)
        self._survey: FirstMoves | None = None
        self._ownership = Ownership(chain.discard) if chain and chain.discard else None

        lifted = {name: OnRows(self, name) for name in given}
        self.arguments = arguments | {name: lifted[name] for name in lifted.keys() & arguments}
        if chain:
            rows = Chain(lifted["initial"], lifted["step"], lifted.get("log_density"))
            self.arguments["model" if "model" in arguments else "chain"] = (
                FeynmanKac(rows, lifted["log_potential"], model.horizon) if model else rows
            )

    def within(self, workers: Workers, journal: Journal | None, findings: Findings) -> "Lifted":
        """For one call: the first, or a later one on its result."""
        self._workers, self._journal, self._findings = workers, journal, findings
        workers.pack(self._job)  # before any move, after which a simulator may hold a solver
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: type[BaseException] | None, *details: Any) -> None:
        """Discard every state that is not in the result, unless a checkpoint still needs it."""
        self._workers.close()
        if self._ownership and (not self._journal or kind in (None, Finished)):
            self._write_the_journal()
            self._ownership.discard_all()
        self._journal = None

    def released(self, result: Any) -> Any:
        """With the user's own objects in it."""

        def keep(held: Held) -> Any:
            if self._ownership:
                self._ownership.keep(held)
            return held.value

        if hasattr(result, "_by_particle"):
            vars(result)["_by_particle"] = True
        released(getattr(result, "_held", None), keep)
        return released(result, keep)

    def call(self, name: str, *arguments: Any) -> Any:
        kinds = SIGNATURES[name].split() if self._has_chain else ["x"]
        given = dict(zip(kinds, arguments, strict=False))
        count = given["size"] if "size" in given else states.size(given["x"])
        survey = self._surveyed() if "rng" in given else None
        draws: Draws = survey.draws.get(name, {}) if survey else {}
        noises = _noises(given["rng"], count, draws) if survey else []
        self.discard_the_unowned()

        def rows(**how: Any) -> list[tuple[Any, ...]]:
            columns = [
                noises if kind == "rng" else _column(kind, argument, count, **how)
                for kind, argument in zip(kinds, arguments, strict=True)
                if kind != "size"
            ]
            return list(zip(*columns, strict=True))

        progress = current_progress.get() if self._journal else None
        named = rows(held=lambda part: part.name.hex()) if progress else []
        keys = self._keys(name, named, progress) if progress else []
        results = self._results(name, draws, rows(), keys, progress)
        if not survey:
            return checks.as_array(name, None, results)
        return pack(
            name,
            results,
            survey.layout,
            lambda k, x: self._hold(x, keys[k] if keys else os.urandom(16)),
        )

    def adopt(self, summaries: Any) -> None:
        """Own the states in the blocks that a checkpoint had."""
        if self._ownership:
            for held in held_within(summaries):
                self._ownership.add(held)

    def discard_the_unowned(self) -> None:
        if self._ownership:
            self._ownership.discard_the_unowned(first=self._write_the_journal)

    def _results(
        self,
        name: str,
        draws: Draws,
        rows: list[tuple[Any, ...]],
        keys: list[bytes],
        progress: BlockProgress | None,
    ) -> list[Any]:
        results = {k: kept[0] for k, key in enumerate(keys) for kept in progress.find(key)}  # type: ignore[union-attr]
        missing = [index for index in range(len(rows)) if index not in results]

        def done(places: range, values: list[Any]) -> None:
            indices = missing[places.start : places.stop]
            results.update(zip(indices, values, strict=True))
            # A state that will be discarded cannot be looked at again, however cheap that is.
            if progress and keys and (self._job.seconds[name,] >= _SLOW or self._ownership):
                for index in indices:
                    progress.keep(keys[index], _wrapped(results[index]))

        # A simulator may work only on the executor.
        stays = not (self._workers.executor and SIGNATURES[name].startswith("rng"))
        here = stays and self._job.seconds.get((name,), _SLOW) < _SLOW
        self._workers.map(self._job, (name, draws), [rows[k] for k in missing], done, here)
        return [results[index] for index in range(len(rows))]

    def _keys(self, name: str, rows: list[tuple[Any, ...]], progress: BlockProgress) -> list[bytes]:
        try:
            keys = [codec.digest(name, row) for row in rows]
        except codec.NeedsPickle:  # an observation of the user's own kind
            return []
        if SIGNATURES[name].startswith("rng") and self._ownership:
            for index, key in enumerate(keys):  # a pilot may repeat a move
                progress.repeats[key] += 1
                keys[index] += progress.repeats[key].to_bytes(4)
        return keys

    def _surveyed(self) -> FirstMoves:
        if self._survey is None:
            found: list[FirstMoves] = []
            here = not self._workers.remote
            self._workers.map(
                self._job, ("survey", {}), [()], lambda _, new: found.extend(new), here
            )
            [self._survey] = [survey] = found
            if survey.own_generator and self._job.payload:
                self._findings.warn(OWN_GENERATOR.format(name="step"))
            self._findings.deterministic = not (survey.drew or survey.own_generator)
            if self._journal:
                self._journal.objects = has_objects(survey.layout)
                self._journal.discards = self._ownership is not None
        return self._survey

    def _hold(self, value: Any, name: bytes) -> Held:
        held = Held(value, name)
        if self._ownership:
            self._ownership.add(held)
        return held

    def _write_the_journal(self) -> None:
        """What was made from a state must be safe before that is discarded."""
        if self._journal:
            self._journal.store.write()
            if progress := current_progress.get():
                progress.store.write()


def _is_function(argument: Any) -> bool:
    return callable(argument) and not hasattr(argument, "rvs")


def _noises(rng: np.random.Generator, count: int, draws: Draws) -> list[RowNoise]:
    columns = width(draws)
    columns += _SPARE_NORMALS if columns and isinstance(rng, InverseGenerator) else 0
    normals = rng.standard_normal((count, columns)) if columns else np.empty((count, 0))
    seeds = rng.bit_generator.random_raw((count, 2)).tolist()
    return [RowNoise(seed, row) for seed, row in zip(seeds, normals, strict=True)]


def _column(kind: str, argument: Any, count: int, **how: Any) -> list[Any]:
    if kind == "x":
        return unpack(argument, **how)
    return argument.tolist() if kind == "t" and np.ndim(argument) else [argument] * count


def _wrapped(result: Any) -> Any:
    """As an entry of a list, or of an array of objects if only pickle can keep it."""
    try:
        codec.encode(result)
        return [result]
    except codec.NeedsPickle:
        objects = np.empty(1, object)
        objects[0] = result
        return objects
