"""Two simulators that others wrote, unaltered, each against an exact answer.

    python benchmarks/outside_simulators.py [openmm] [anastruct]

Each runs in an environment of its own, with fkcore on its path, on two workers.
"""

import functools
import os
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CORE = ["numpy", "scipy", "numba", "cloudpickle", "lazy-loader", "loky", "psutil", "tqdm"]
REQUIREMENTS = {"openmm": ["openmm>=8.2"], "anastruct": ["anastruct>=1.6"]}

BARRIER, KELVIN = 40.0, 300  # kJ/mol


@functools.cache
def context():
    """One a process, opened at its first move."""
    import openmm

    system, well = openmm.System(), openmm.CustomExternalForce(f"{BARRIER} * (x^2 - 1)^2")
    well.addParticle(system.addParticle(1.0), [])
    system.addForce(well)
    integrator = openmm.BrownianIntegrator(KELVIN, 100, 0.004)
    return openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))


def brownian_step(rng, t, x):
    simulation = context()
    simulation.getIntegrator().setRandomNumberSeed(int(rng.integers(1, 2**31)))
    simulation.reinitialize()  # which is when OpenMM reads the seed
    simulation.setPositions([[x, 0, 0]])
    simulation.getIntegrator().step(50)
    return simulation.getState(getPositions=True).getPositions()[0].x


def openmm():
    """The chance to cross a barrier of 16 kT before falling back, against the committor."""
    import numpy as np
    from scipy import integrate

    import fkcore as fk

    chain = fk.Chain(lambda rng: -0.6, brownian_step, vectorized=False)
    ends = {"stop": lambda t, x: x <= -1, "particles": 400, "replicates": 10, "rng": 1}
    p = fk.hitting_probability(chain, lambda t, x: x, 1, workers=2, **ends)

    def mass(end):
        heat = 0.0083144626 * KELVIN
        return integrate.quad(lambda x: np.exp(BARRIER * (x**2 - 1) ** 2 / heat), -1, end)[0]

    return p, mass(-0.6) / mass(1)


def sag_margin(x):
    from anastruct import SystemElements

    truss = SystemElements(EA=x["stiffness"])
    truss.add_truss_element([[0, 0], [4, 3]])
    truss.add_truss_element([[4, 3], [8, 0]])
    truss.add_support_hinged([1, 3])
    truss.point_load(2, Fy=-x["load"])
    truss.solve()
    return 0.02 - abs(truss.get_node_displacements(2)["uy"])


def anastruct():
    """Two bars of length 5 rise by 3, so the top sinks by load * 5^3 / (2 * 3^2 * EA)."""
    import numpy as np
    from scipy import stats

    import fkcore as fk

    inputs = {"load": stats.lognorm(0.2, scale=100), "stiffness": stats.lognorm(0.1, scale=1e5)}
    p = fk.failure_probability(sag_margin, inputs=inputs, vectorized=False, workers=2, rng=1)
    return p, stats.norm.sf(np.log(0.02 / (100 * 125 / 18 / 1e5)) / np.hypot(0.2, 0.1))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--here"]:
        start = time.perf_counter()
        p, exact = {"openmm": openmm, "anastruct": anastruct}[sys.argv[2]]()
        figures = f"{p.value:.3e} +- {p.std_error:.1e} | {exact:.3e} | {p.cost:,}"
        print(f"| {sys.argv[2]} | {figures} | {time.perf_counter() - start:.0f} |")
        sys.exit(int(abs(p.value - exact) > 4 * p.std_error))

    from environments import peer_python

    print("| simulator | estimate | exact | moves or evaluations | seconds |\n" + "|---" * 5 + "|")
    for name in sys.argv[1:] or REQUIREMENTS:
        python = peer_python(name, CORE + REQUIREMENTS[name])
        environment = os.environ | {"PYTHONPATH": str(ROOT), "OPENBLAS_NUM_THREADS": "1"}
        subprocess.run([python, __file__, "--here", name], env=environment, check=True)
