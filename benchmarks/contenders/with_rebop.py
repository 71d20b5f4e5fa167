"""The futile cycle in rebop."""

import rebop
from protocol import CYCLE, serve

NETWORK = rebop.Gillespie()
for reaction in CYCLE["reactions"]:
    NETWORK.add_reaction(*reaction)


def cycle(runs, until):
    ends = [NETWORK.run(CYCLE["start"], until, 1, var_names=["product"]) for _ in range(runs)]
    return [end["product"][-1] for end in ends]


if __name__ == "__main__":
    serve(cycle)
