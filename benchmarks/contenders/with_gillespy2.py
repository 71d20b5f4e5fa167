"""The futile cycle in GillesPy2's NumPy solver."""

import gillespy2
from protocol import CYCLE, serve

NETWORK = gillespy2.Model(name="cycle")
NETWORK.add_species([gillespy2.Species(*species) for species in CYCLE["start"].items()])
for index, (rate, before, after) in enumerate(CYCLE["reactions"]):
    NETWORK.add_parameter(constant := gillespy2.Parameter(f"k{index}", str(rate)))
    sides = {"reactants": dict.fromkeys(before, 1), "products": dict.fromkeys(after, 1)}
    NETWORK.add_reaction(gillespy2.Reaction(f"r{index}", **sides, rate=constant))


def cycle(runs, until):
    NETWORK.timespan([0, until])
    paths = NETWORK.run(solver=gillespy2.NumPySSASolver, number_of_trajectories=runs)
    return [path["product"][-1] for path in paths]


if __name__ == "__main__":
    serve(cycle)
