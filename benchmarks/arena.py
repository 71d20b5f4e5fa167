"""Contenders as long-lived processes, timed in turns so that a busy moment slows them alike."""

import contextlib
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
from environments import peer_python

PEERS = {
    "particles": ["particles==0.4"],
    "jax": ["jax", "blackjax"],
    "pyrevs": ["pyrevs==1.1.0"],
    "pypomp": ["pypomp==1.1.0"],
    "statsmodels": ["statsmodels==0.15.0"],
    "rebop": ["rebop==0.9.2"],
    "gillespy2": ["gillespy2==1.8.3"],
}
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "PYTHONWARNINGS": "ignore"}
XLA_ONE_THREAD = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
AVX512_BEFORE_NUMPY_2_4 = "AVX512F AVX512CD AVX512_SKX AVX512_CLX AVX512_CNL AVX512_ICL AVX512_SPR"


class Timings(NamedTuple):
    seconds: np.ndarray  # one a round
    answers: np.ndarray  # all rounds, end to end


class Contender:
    """One library in a process of its own, on one core, held to AVX2 if asked."""

    def __init__(self, name: str, avx2: bool = False) -> None:
        python = peer_python(name, PEERS[name]) if name in PEERS else sys.executable
        environment = os.environ | ONE_THREAD | {"XLA_FLAGS": XLA_ONE_THREAD}
        if avx2:
            environment |= {
                "NUMBA_CPU_NAME": "haswell",
                "NUMBA_CPU_FEATURES": "",
                "NPY_DISABLE_CPU_FEATURES": f"X86_V4 {AVX512_BEFORE_NUMPY_2_4}",
                "XLA_FLAGS": f"--xla_cpu_max_isa=AVX2 {XLA_ONE_THREAD}",
            }
        script = Path(__file__).parent / "contenders" / f"with_{name}.py"
        self.process = subprocess.Popen(
            [python, script],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=environment,
        )
        with contextlib.suppress(AttributeError):  # macOS cannot pin a process
            handle = psutil.Process(self.process.pid)
            handle.cpu_affinity(handle.cpu_affinity()[-1:])

    def ask(self, request: dict[str, Any]) -> dict[str, Any]:
        assert self.process.stdin and self.process.stdout
        print(json.dumps(request), file=self.process.stdin, flush=True)
        if not (line := self.process.stdout.readline()):
            raise RuntimeError(f"A contender stopped on {request}. Its error is above.")
        return json.loads(line)


def race(entries: list[tuple[Contender, dict[str, Any]]], rounds: int) -> list[Timings]:
    """Time each request once a round, after an untimed round that compiles."""
    replies = [[who.ask(request) for who, request in entries] for _ in range(rounds + 1)][1:]
    return [
        Timings(
            np.array([reply["seconds"] for reply in column]),
            np.concatenate([reply["answer"] for reply in column]),
        )
        for column in zip(*replies, strict=True)
    ]


def ratio(slow: Timings, fast: Timings) -> float:
    """The median, over the rounds, of how many times as long ``slow`` took."""
    return float(np.median(slow.seconds / fast.seconds))


def require_agreement(first: np.ndarray, second: np.ndarray, what: str) -> None:
    error = np.sqrt(first.var(ddof=1) / len(first) + second.var(ddof=1) / len(second))
    if not abs(first.mean() - second.mean()) <= 5 * error:
        sys.exit(f"{what}: {first.mean():.4g} and {second.mean():.4g} differ, +- {error:.2g}.")


def table(*header: str) -> None:
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)


def row(*cells: Any) -> None:
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print(f"| {' | '.join(texts)} |", flush=True)
