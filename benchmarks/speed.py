"""Planning times beside plain NetworkX and ECOS: python -m benchmarks.speed [CASES_FOLDER]"""

import sys
import timeit
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks import networkx_baseline
from benchmarks.cases import FAMILIES, Case, read_cases
from corba.planning import plan_coflow
from corba.scheduling.algorithms import Options

TIMED = ("corba-fast", "corba-plus", "corba", "mincct-sm")
ECOS_CASE = "paper-8-50"


def plan_s(case: Case, algorithm: str) -> float:
    return median(plan_coflow(case.network, case.coflow, algorithm).solve_s for _ in range(7))


def baseline_s(case: Case) -> float:
    position, graph = case.network.position_of, networkx_baseline.build_graph(case.network)
    flows = [(position(flow.src), position(flow.dst), 8.0 * flow.size_bytes) for flow in case.coflow.flows]
    return median(timeit.repeat(lambda: networkx_baseline.corba_fast(graph, flows), number=1, repeat=3))


def main() -> None:
    if len(sys.argv) > 1:
        cases = read_cases(Path(sys.argv[1]))
    else:
        cases = {name: draw(np.random.default_rng(0)) for name, draw in FAMILIES.items()}
    print(f"{'milliseconds':22}{'NetworkX':>10}" + "".join(f"{algorithm:>20}" for algorithm in TIMED))
    for name, case in cases.items():
        plain_s, times_s = baseline_s(case), [plan_s(case, algorithm) for algorithm in TIMED]
        cells = (f"{1000 * time_s:.1f} ({plain_s / time_s:.1f}x)" for time_s in times_s)
        print(f"{name:22}{1000 * plain_s:10.0f}" + "".join(f"{cell:>20}" for cell in cells), flush=True)
    if case_for_ecos := cases.get(ECOS_CASE):
        ecos_s = plan_coflow(case_for_ecos.network, case_for_ecos.coflow, "corba", Options(solver="ecos")).solve_s
        highs_s = plan_s(case_for_ecos, "corba")
        print(f"corba on {ECOS_CASE}: ECOS {ecos_s:.1f} s, HiGHS {1000 * highs_s:.1f} ms ({ecos_s / highs_s:.0f}x)")


if __name__ == "__main__":
    main()
