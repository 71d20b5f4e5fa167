"""The models' generator under dieharder, which must be installed. About an hour a source.

python benchmarks/random_battery.py [--source uniforms] [--tests 0 1 2]

Eight streams of one seed take turns, number by number, so a tie between them would show too. A
normal is mapped back to a uniform. Dieharder reads 32 bits of each, the highest or the next.
"""

import argparse
import contextlib
import subprocess

import numpy as np
from scipy.special import ndtr

from fkcore._engine.core.random import stream

SOURCES = {
    "uniforms": lambda rng, size: rng.random(size),
    "low bits": lambda rng, size: rng.random(size) * 2**20 % 1,
    "normals": lambda rng, size: ndtr(rng.standard_normal(size)),
    "exponentials": lambda rng, size: np.exp(-rng.standard_exponential(size)),
}
# All that dieharder itself rates as good, but the five that read tens of gigabytes.
TESTS = [0, 1, 2, 3, 4, 8, 9, 10, 11, 12, 13, 15, 16, 100, 101, 102, 202, 204, 205, 206, 209]


def p_values(source: str, test: int) -> list[tuple[str, float]]:
    streams = [stream([test], index) for index in range(8)]
    command = ["dieharder", "-g", "200", "-d", str(test), "-D", "test_name", "-D", "pvalues"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as it:
        with contextlib.suppress(BrokenPipeError):  # which is how it says that it has enough
            while True:
                uniforms = np.column_stack([SOURCES[source](rng, 8192) for rng in streams])
                it.stdin.write((uniforms * 2**32).astype(np.uint32).tobytes())
        lines = [line.split("|") for line in it.stdout.read().decode().splitlines()]
    return [(name.strip(), float(value)) for name, value in lines]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--source", choices=SOURCES, nargs="+", default=list(SOURCES))
    parser.add_argument("--tests", type=int, nargs="+", default=TESTS)
    arguments = parser.parse_args()
    print("| source | p-values | weak | failed | most extreme |\n" + "|---" * 5 + "|")
    for source in arguments.source:
        found = [pair for test in arguments.tests for pair in p_values(source, test)]
        tails = np.array([min(value, 1 - value) for _, value in found])
        name, value = found[tails.argmin()]
        print(  # by dieharder's own limits
            f"| {source} | {len(found)} | {np.sum(tails < 0.005)} | {np.sum(tails < 1e-6)} "
            f"| {value:.4f}, `{name}` |",
            flush=True,
        )
