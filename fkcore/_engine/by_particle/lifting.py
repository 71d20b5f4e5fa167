"""A call whose functions act on one particle, turned into one that the engine can run.

The engine stays in the caller's process, and still draws the noise and selects. Each of its calls
of a function is cut into rows, which the workers share. So the bits depend on no worker.
"""

import os
import threading
from collections import Counter
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import checks, states
from ..checkpoint import codec
from ..checkpoint.journal import Finished
from ..checkpoint.slow_calls import SlowCalls
from ..checkpoint.snapshots import Place, current_place
from ..findings import OWN_GENERATOR, Findings
from ..model import Chain, FeynmanKac
from .ownership import Ownership
from .packing import Held, has_objects, held_within, pack, released, unpack
from .sharing import Sharing
from .single import Draws, Functions, Noise, width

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
_KEPT_FROM = 5e-4  # seconds a row, from which a checkpoint keeps each row


def chain_of(arguments: dict[str, Any]) -> Any:
    return arguments.get("chain", getattr(arguments.get("model"), "chain", None))


@dataclass(frozen=True)
class OnRows:
    """One of the user's functions, as the engine calls it."""

    lifted: "Lifted"
    name: str

    def __call__(self, *arguments: Any) -> Any:
        return self.lifted.call(self.name, *arguments)


class Lifted:
    """``arguments`` are those of the call, with its functions now acting on rows."""

    def __init__(self, arguments: dict[str, Any], workers: int, executor: Executor | None) -> None:
        chain, model = chain_of(arguments), arguments.get("model")
        given = {name: f for name, f in arguments.items() if name in SIGNATURES and callable(f)}
        if other := [n for n, f in arguments.items() if n not in given and _is_function(f)]:
            raise TypeError(f"{other[0]} cannot act on one particle. Use a vectorized model.")
        if chain:
            given |= {"initial": chain.initial, "step": chain.step}
            given |= {"log_density": chain.log_density} if chain.log_density else {}
            given |= {"log_potential": model.log_potential} if model else {}
        elif "initial" in given:
            raise TypeError("vectorized=False needs the prior as laws.")
        self._functions = Functions(given, chain and chain.copy, chain and chain.discard)
        self.share(workers, executor)
        self._has_chain, self._lock = bool(chain), threading.RLock()
        self._survey: Any = None
        self._made = Counter[bytes]()  # moves by key, since a pilot may repeat one
        self._ownership = Ownership(chain.discard) if chain and chain.discard else None
        self.journal: Any = None
        self.findings = Findings()

        lifted = {name: OnRows(self, name) for name in given}
        self.arguments = arguments | {name: lifted[name] for name in lifted.keys() & arguments}
        if chain:
            rows = Chain(lifted["initial"], lifted["step"], lifted.get("log_density"))
            self.arguments["model" if model else "chain"] = (
                FeynmanKac(rows, lifted["log_potential"], model.horizon) if model else rows
            )

    def share(self, workers: int, executor: Executor | None) -> None:
        """For one call: the first, or a later one on its result."""
        self.sharing = Sharing(self._functions, workers, executor)

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: type[BaseException] | None, *details: Any) -> None:
        """Discard every state that is not in the result, unless a checkpoint still needs it."""
        self.sharing.stop()
        if self._ownership and (not self.journal or kind in (None, Finished)):
            self._write_the_journal()
            self._ownership.discard_all()
        self.journal = None
        self.sharing.go_on_here()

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

        # Between blocks too, since a state that is moved there may be discarded afterwards.
        place = current_place() if self.journal and self.journal.begun else None
        keys = self._keys(name, rows(held=lambda part: part.name.hex())) if place else []
        results = self._results(name, draws, rows(), keys, place)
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
        place: Place | None,
    ) -> list[Any]:
        results: dict[int, Any] = {}
        for index, key in enumerate(keys):
            for found in self.journal.find(key):
                results[index] = found[0]
        missing = [index for index in range(len(rows)) if index not in results]

        def done(piece: range, values: list[Any], seconds: float) -> None:
            indices = missing[piece.start : piece.stop]
            results.update(zip(indices, values, strict=True))
            # A state that will be discarded cannot be looked at again, however cheap that is.
            if place and keys and (seconds >= _KEPT_FROM or self._ownership):
                if isinstance(calls := checks.interceptor(), SlowCalls):
                    calls.in_parts = True
                for index in indices:
                    place.keep(keys[index], _wrapped(results[index]))

        self.sharing.run(name, draws, [rows[index] for index in missing], done)
        return [results[index] for index in range(len(rows))]

    def _keys(self, name: str, rows: list[tuple[Any, ...]]) -> list[bytes]:
        try:
            keys = [codec.digest(name, row) for row in rows]
        except codec.NeedsPickle:  # an observation of the user's own kind
            return []
        if SIGNATURES[name].startswith("rng") and self._ownership:
            with self._lock:
                for index, key in enumerate(keys):
                    self._made[key] += 1
                    keys[index] += self._made[key].to_bytes(4)
        return keys

    def _surveyed(self) -> Any:
        with self._lock:
            if self._survey is None:
                survey = self.sharing.survey()
                if survey.own_generator and self.sharing.copies:
                    self.findings.warn(OWN_GENERATOR.format(name="step"))
                self.findings.deterministic = not (survey.drew or survey.own_generator)
                if self.journal:
                    self.journal.objects = has_objects(survey.layout)
                    self.journal.discards = self._ownership is not None
                self._survey = survey
        return self._survey

    def _hold(self, value: Any, name: bytes) -> Held:
        held = Held(value, name)
        if self._ownership:
            self._ownership.add(held)
        return held

    def _write_the_journal(self) -> None:
        """What was made from a state must be safe before that is discarded."""
        if self.journal:
            self.journal.store.write()


def _is_function(argument: Any) -> bool:
    return callable(argument) and not hasattr(argument, "rvs")


def _noises(rng: np.random.Generator, count: int, draws: Draws) -> list[Noise]:
    columns = width(draws)
    normals = rng.standard_normal((count, columns)) if columns else np.empty((count, 0))
    seeds = rng.bit_generator.random_raw((count, 2)).tolist()
    return [Noise(seed, row) for seed, row in zip(seeds, normals, strict=True)]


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
