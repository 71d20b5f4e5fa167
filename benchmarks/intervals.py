"""How often three 95% intervals cover P(Z_10 >= 15), from 20 skewed replicates."""

import warnings

import numpy as np
from scipy import stats

import fkcore as fk

CALLS, REPLICATES = 5000, 20


def main() -> None:
    warnings.simplefilter("ignore", fk.EstimateWarning)  # runs that warn count like the others
    walk = fk.Chain(lambda rng, size: np.zeros(size), lambda rng, t, x: rng.normal(x))
    model = fk.FeynmanKac(walk, lambda t, previous, x: 1.4 * (x - previous), horizon=10)
    exact, quantile = stats.norm.sf(15 / np.sqrt(10)), stats.t.ppf(0.975, REPLICATES - 1)
    covered = []
    for seed in range(CALLS):
        p = fk.estimate(model, lambda x: x >= 15, particles=200, replicates=REPLICATES, rng=seed)
        low, high = p.interval(0.95)
        student = abs(p.value - exact) <= quantile * p.std_error
        log_scale = abs(np.log(p.value / exact)) <= quantile * p.relative_error
        covered.append((student, log_scale, low <= exact <= high))
    names = "Student's", "the plain log scale", "Estimate.interval"
    for name, share in zip(names, np.mean(covered, axis=0), strict=True):
        print(f"{name}: {share:.1%} +- {np.sqrt(share * (1 - share) / CALLS):.1%}")


if __name__ == "__main__":
    main()
