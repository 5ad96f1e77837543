"""The default algorithm's time and memory on large problems: python -m benchmarks.scale [TRACE_FILE]

The wide coflow is the trace's widest, or else a random shuffle as wide as the Facebook trace's.
"""

import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from statistics import median

import numpy as np

from benchmarks.cases import GB, Case, fabric
from corba.coflow import Coflow, Flow
from corba.planning import plan_coflow
from corba.simulation.traces import read_trace
from topology.generators import fat_tree


def wide(trace_file: str | None) -> Case:
    if trace_file:
        widest = max(read_trace(trace_file).coflows, key=lambda coflow: len(coflow.src))
        rows = list(zip(widest.src.tolist(), widest.dst.tolist(), (widest.bits / 8).tolist(), strict=True))
    else:
        sizes = np.random.default_rng(0).uniform(0, GB, 146)
        rows = [(mapper, reducer, size) for mapper in range(145) for reducer, size in enumerate(sizes)]
    return Case(fat_tree(8), Coflow(tuple(Flow(f"h{src + 1}", f"h{dst + 1}", round(size)) for src, dst, size in rows)))


def busy(k: int, flows: int) -> Case:
    rng = np.random.default_rng(0)
    return fabric(k, rng.uniform(1, 10, flows), rng)


def measure(name: str, build: Callable[[], Case]) -> str:
    case = build()
    plans = [plan_coflow(case.network, case.coflow) for _ in range(3)]
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    solve_ms = 1000 * median(plan.solve_s for plan in plans)
    return f"{name:18}{len(case.coflow.flows):8}{solve_ms:10.1f}{peak_mb:10.0f}{plans[0].gap:9.2%}"


def main() -> None:
    runs = [("wide, k = 8", partial(wide, sys.argv[1] if len(sys.argv) > 1 else None))]
    runs += [(f"busy, k = {k}", partial(busy, k, flows)) for k in (8, 32) for flows in (100, 1000, 10_000, 100_000)]
    print(f"{'':18}{'flows':>8}{'ms':>10}{'peak MB':>10}{'gap':>9}")
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as fresh_process:  # so that each peak is its own
        for name, build in runs:
            print(fresh_process.submit(measure, name, build).result(), flush=True)


if __name__ == "__main__":
    main()
