"""How good are the potentials that `tail_probability` learns? Prints two Markdown tables.

    python benchmarks/learned_potentials.py [--pilots 25] [--replicates 1000] [--seed 1]

Every variance is for independent noise and multinomial selection at each step, as in the papers.
"""

import argparse
import warnings

import numpy as np

import fkcore as fk

SECTIONS, SECTION_DELAY, FIBRE_PARTICLES, FIBRE_PILOTS = 15, 0.5, 5000, 5


def table_4(pilots: int, rng: np.random.Generator) -> None:
    """P(Z_10 >= 15): (13) over (16) of Chraibi and others (2018), both by quadrature."""
    walk = fk.exact.GaussianWalk(lambda x: x >= 15, horizon=10)
    optimum = walk.optimal_variance()
    print("| potentials | variance over the optimum | best and worst pilot |\n|---|---|---|")
    for alpha in (1.1, 1.4):
        variance = walk.variance(lambda t, previous, x, alpha=alpha: alpha * (x - previous))
        print(f"| increments, alpha = {alpha} | {variance / optimum:.2f} | |")
    ratios = []
    for _ in range(pilots):
        p = fk.tail_probability(walk.chain, lambda t, x: x, 15, horizon=10, rng=rng)
        ratios.append(walk.variance(p.model.log_potential) / optimum)
    print(
        f"| learned, median of {pilots} | {np.median(ratios):.2f} "
        f"| {min(ratios):.2f}, {max(ratios):.2f} |"
    )


def fibre_step(rng: np.random.Generator, t: int, r: np.ndarray) -> np.ndarray:
    """(5.5) of Del Moral and Garnier (2005), with a fair sign for sin(theta)."""
    u, phi = rng.uniform(-2, 2, len(r)), rng.uniform(0, 2 * np.pi, len(r)).astype(np.float32)
    cos = np.abs(u) - 1
    sin = np.copysign(np.sqrt(1 - cos**2), u)
    along, across, z = cos * r[:, 0] + sin * r[:, 1], cos * r[:, 1] - sin * r[:, 0], r[:, 2]
    along += SECTION_DELAY
    cos_phi, sin_phi = np.cos(phi), np.sin(phi)
    across, z = cos_phi * across - sin_phi * z, sin_phi * across + cos_phi * z
    return np.column_stack([cos * along - sin * across, sin * along + cos * across, z])


def delay(r: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", r, r))


def relative_variance(samples: np.ndarray, probability: float) -> str:
    """N times the variance over p squared, with its standard error."""
    if np.count_nonzero(samples) < 30:
        return "too few hits"
    squares = FIBRE_PARTICLES * (samples / probability - 1) ** 2
    return f"{squares.mean():,.0f} ± {squares.std() / np.sqrt(squares.size):,.0f}"


def fibre(replicates: int, rng: np.random.Generator) -> None:
    """P(|r_15| >= a), against the potentials (5.6) and (5.7) of Figures 3 and 4."""
    chain = fk.Chain(lambda rng, size: np.zeros((size, 3)), fibre_step)
    thresholds = np.array([5.2, 6.1, 7.0])

    def samples(model: fk.FeynmanKac, levels: np.ndarray, count: int) -> np.ndarray:
        options = {"particles": FIBRE_PARTICLES, "replicates": count, "rng": rng}
        return fk.estimate(model, lambda r: delay(r)[:, None] >= levels, **options).samples

    learned = []
    for a in thresholds:
        runs = [
            fk.tail_probability(chain, lambda t, r: delay(r), a, horizon=SECTIONS, rng=rng)
            for _ in range(FIBRE_PILOTS)
        ]
        parts = [samples(p.model, np.array([a]), replicates // FIBRE_PILOTS) for p in runs]
        learned.append(np.concatenate(parts)[:, 0])
    probabilities = np.mean(learned, axis=1)

    def row(name: str, columns: np.ndarray) -> None:
        cells = map(relative_variance, columns, probabilities)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)

    print(f"| potentials | {' | '.join(f'a = {a}' for a in thresholds)} |\n|---|---|---|---|")
    print(f"| (the probability) | {' | '.join(f'{p:.2e}' for p in probabilities)} |")
    for name, value in (("beta", 0.33), ("beta", 1), ("alpha", 2), ("alpha", 6)):

        def log_potential(t, previous, r, value=value, increments=name == "alpha"):
            return value * (delay(r) - delay(previous) if increments else delay(r))

        model = fk.FeynmanKac(chain, log_potential, SECTIONS)
        row(f"{name} = {value}", samples(model, thresholds, replicates).T)
    row(f"learned, mean of {FIBRE_PILOTS}", np.array(learned))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--pilots", type=int, default=25, help="for Table 4")
    parser.add_argument("--replicates", type=int, default=1000, help="for the fibre")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", r"In \d of 3 entries")  # the table says "too few hits"
    generator = np.random.default_rng(arguments.seed)
    table_4(arguments.pilots, generator)
    print()
    fibre(arguments.replicates, generator)
