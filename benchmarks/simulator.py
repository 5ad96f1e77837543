"""How the simulator's cost grows, and what a crowd's shortcut changes: python -m benchmarks.simulator [POLICY...]

Workloads are those of `corba workload --width uniform:1,4`, on a fat-tree of 16 hosts. Times are the processor's.
The last column is the mean CCT of 3,000 coflows, over that with `--exact`.
"""

import sys
from math import inf
from statistics import fmean
from time import process_time

from corba.scheduling.policy import DEFAULT_POLICY
from corba.simulation.engine.events import Simulation
from corba.simulation.engine.network import Settings
from corba.simulation.workloads import Recipe, generate
from corba.simulation.workloads.distributions import parse_distribution
from topology.generators import fat_tree

NETWORK = fat_tree(4, 1)
DRAWS = parse_distribution("uniform:1,4", is_whole=True), parse_distribution("loguniform:1e6,1e9"), lambda _: 1.0


def run(policy: str, coflows: int, load: float, *, is_exact: bool = False) -> tuple[float, float]:
    """The time that it took, and the mean CCT."""
    arrivals, settings = generate(NETWORK, Recipe(coflows, load, *DRAWS), 0), Settings(policy, is_exact=is_exact)
    started_s = process_time()
    outcomes = Simulation(NETWORK.arcs, NETWORK.available_bps, settings, arrivals).run()
    return process_time() - started_s, fmean(outcome.cct_s or 0.0 for outcome in outcomes)


def main() -> None:
    print(f"{'':28}{'1,000':>9}{'10,000':>9}{'ratio':>7}{'CCT over exact':>16}")
    for policy in sys.argv[1:] or [DEFAULT_POLICY, "varys", "fair"]:
        run(policy, 1100, inf)  # compiles
        for name, load in ("at load 0.6", 0.6), ("at once", inf):
            few_s, many_s = (run(policy, coflows, load)[0] for coflows in (1000, 10_000))
            line = f"{f'{policy}, {name}':28}{few_s:7.1f} s{many_s:7.1f} s{many_s / few_s:7.1f}"
            if load == inf:
                line += f"{run(policy, 3000, load)[1] / run(policy, 3000, load, is_exact=True)[1]:16.3f}"
            print(line, flush=True)


if __name__ == "__main__":
    main()
