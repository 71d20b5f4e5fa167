"""A call whose functions act on one particle, turned into one that the engine can run.

The engine stays in the caller's process, and still draws the noise and selects. Each of its calls
of a function is cut into rows, which the workers share. So the bits depend on no worker.
"""

import contextlib
import os
import threading
import weakref
from collections import Counter, deque
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

import numpy as np

from .. import checks, states
from ..checkpoint import codec
from ..checkpoint.slow_calls import SlowCalls
from ..findings import OWN_GENERATOR, Findings
from ..model import Chain, FeynmanKac
from .packing import Held, has_objects, pack, released, unpack
from .sharing import Sharing
from .single import Draws, Functions, Noise, width

# The arguments of each function that may be given with a chain.
_SIGNATURES = {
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
        given = {name: f for name, f in arguments.items() if name in _SIGNATURES and callable(f)}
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
        self._owners = Counter[Any]()  # of each state to discard
        self._states: dict[Any, Any] = {}
        self._kept: set[Any] = set()
        self._unowned: deque[Any] = deque()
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
        self._discard: Any = self._functions.discard

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: type[BaseException] | None, *details: Any) -> None:
        """Discard every state that is not in the result, unless a checkpoint still needs it."""
        self.sharing.stop()
        if self.journal and kind is None:
            self.journal.store.write()
        if self._discard and not (self.journal and kind):
            for identity in list(self._states.keys() - self._kept):
                self._forget(identity)
        self._discard = self.journal = None
        self.sharing.go_on_here()

    def released(self, result: Any) -> Any:
        """With the user's own objects in it."""

        def keep(held: Held) -> Any:
            self._kept.add(_identity(held.value))
            return held.value

        if hasattr(result, "_by_particle"):
            vars(result)["_by_particle"] = True
        released(getattr(result, "_held", None), keep)
        return released(result, keep)

    def call(self, name: str, *arguments: Any) -> Any:
        kinds = _SIGNATURES[name].split() if self._has_chain else ["x"]
        given = dict(zip(kinds, arguments, strict=False))
        count = given["size"] if "size" in given else states.size(given["x"])
        survey = self._surveyed() if "rng" in given else None
        draws: Draws = survey.draws.get(name, {}) if survey else {}
        noises = _noises(given["rng"], count, draws) if survey else []
        self._discard_the_unowned()

        def rows(**how: Any) -> list[tuple[Any, ...]]:
            columns = [
                noises if kind == "rng" else _column(kind, argument, count, **how)
                for kind, argument in zip(kinds, arguments, strict=True)
                if kind != "size"
            ]
            return list(zip(*columns, strict=True))

        calls = checks.interceptor()
        calls = calls if isinstance(calls, SlowCalls) else None
        keys = self._keys(name, rows(held=lambda part: part.name.hex())) if calls else []
        results = self._results(name, draws, rows(), keys, calls)
        if not survey:
            return checks.as_array(name, None, results)
        return pack(
            name,
            results,
            survey.layout,
            lambda k, x: self._hold(x, keys[k] if keys else os.urandom(16)),
        )

    def _results(
        self,
        name: str,
        draws: Draws,
        rows: list[tuple[Any, ...]],
        keys: list[bytes],
        calls: SlowCalls | None,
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
            if calls and keys and (seconds >= _KEPT_FROM or self._discard):
                calls.by_row = True
                for index in indices:
                    calls.keep(keys[index], _wrapped(results[index]))

        self.sharing.run(name, draws, [rows[index] for index in missing], done)
        return [results[index] for index in range(len(rows))]

    def _keys(self, name: str, rows: list[tuple[Any, ...]]) -> list[bytes]:
        try:
            keys = [codec.digest(name, row) for row in rows]
        except codec.NeedsPickle:  # an observation of the user's own kind
            return []
        if _SIGNATURES[name].startswith("rng") and self._discard:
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
                self._survey = survey
        return self._survey

    def _hold(self, value: Any, name: bytes) -> Held:
        held = Held(value, name)
        if self._discard:
            with self._lock:
                self._owners[identity := _identity(value)] += 1
                self._states[identity] = value
            weakref.finalize(held, self._unowned.append, identity)
        return held

    def _discard_the_unowned(self) -> None:
        if not (self._unowned and self._discard):
            return
        with self._lock:
            gone = [self._unowned.popleft() for _ in range(len(self._unowned))]
            if self.journal:
                self.journal.store.write()  # what was made from them must be safe first
            self._owners.subtract(gone)
            for identity in {
                identity for identity in gone if not self._owners[identity]
            } - self._kept:
                self._forget(identity)

    def _forget(self, identity: Any) -> None:
        del self._owners[identity]
        with contextlib.suppress(FileNotFoundError):  # a run that goes on meets it a second time
            self._discard(self._states.pop(identity))


def _is_function(argument: Any) -> bool:
    return callable(argument) and not hasattr(argument, "rvs")


def _identity(state: Any) -> Any:
    return state if isinstance(state, str | PurePath) else id(state)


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
