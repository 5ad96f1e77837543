"""How far each algorithm's CCT is above the best known: python -m benchmarks.quality [CASES_FOLDER]

Without a folder it draws cases of each family. The best known is then the best of all the algorithms and of more
seeds of corba-plus, so the last column, corba-plus above the proven bound, is the independent one.
"""

import sys
from pathlib import Path

import numpy as np

from benchmarks.cases import FAMILIES, Case, read_cases
from corba.planning import plan_coflow
from corba.scheduling.algorithms import ALGORITHMS, Options

DRAWS = 5
OTHER_SEEDS = range(1, 11)


def excess(case: Case) -> list[float]:
    """Each algorithm above the best known CCT, and then corba-plus above the best bound, in percent."""
    plans = {algorithm: plan_coflow(case.network, case.coflow, algorithm) for algorithm in ALGORITHMS}
    others = (plan_coflow(case.network, case.coflow, "corba-plus", Options(seed=seed)) for seed in OTHER_SEEDS)
    best_s = case.best_known_s or min(plan.cct_s for plan in (*plans.values(), *others))
    bound_s = max(plan.lower_bound_s for plan in plans.values())
    ratios = [plan.cct_s / best_s for plan in plans.values()] + [plans["corba-plus"].cct_s / bound_s]
    return [100 * (ratio - 1) for ratio in ratios]


def show(name: str, values: np.ndarray) -> None:
    print(f"{name:22}" + "".join(f"{value:12.2f}" for value in values), flush=True)


def main() -> None:
    if len(sys.argv) > 1:
        groups = {name: [case] for name, case in read_cases(Path(sys.argv[1])).items()}
    else:
        groups = {name: [draw(np.random.default_rng(seed)) for seed in range(DRAWS)] for name, draw in FAMILIES.items()}
    print(f"{'% above the best':22}" + "".join(f"{title:>12}" for title in (*ALGORITHMS, "plus/bound")))
    rows = []
    for name, cases in groups.items():
        rows += [excess(case) for case in cases]
        show(name, np.mean(rows[-len(cases) :], axis=0))
    show("mean", np.mean(rows, axis=0))
    show("worst case", np.max(rows, axis=0))


if __name__ == "__main__":
    main()
