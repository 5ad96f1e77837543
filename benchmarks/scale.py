"""The default algorithm's time and memory on large problems: python -m benchmarks.scale [TRACE_FILE]

The wide coflow is the trace's widest, or else a random shuffle as wide as the Facebook trace's.
"""

import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from statistics import median

import numpy as np

from benchmarks.cases import GB, Case, all_to_all, fabric
from corba.coflow import Coflow, Flow
from corba.planning import plan_coflow
from corba.simulation.traces import read_trace
from topology.generators import fat_tree


def wide(trace_file: str | None) -> Case:
    network = fat_tree(8)
    hosts = [network.nodes[position].id for position in network.hosts]
    if trace_file:
        trace = read_trace(trace_file)
        widest = max(trace.coflows, key=lambda coflow: len(coflow.bits))
        [(_, coflow)] = replace(trace, coflows=(widest,)).on_hosts(hosts)
        return Case(network, coflow)
    reducers = list(zip(hosts, np.random.default_rng(0).integers(GB, size=146).tolist(), strict=False))
    return Case(network, Coflow(tuple(Flow(src, dst, size) for src in hosts[:145] for dst, size in reducers)))


def busy(k: int, flows: int) -> Case:
    rng = np.random.default_rng(0)
    return fabric(k, rng.uniform(1, 10, flows), rng)


def time_and_gap(case: Case) -> tuple[float, float]:
    plan = plan_coflow(case.network, case.coflow)
    return plan.solve_s, plan.gap


def measure(name: str, build: Callable[[], Case]) -> str:
    case = build()
    times_s, gaps = zip(*(time_and_gap(case) for _ in range(3)), strict=True)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    solve_ms = 1000 * median(times_s)
    return f"{name:18}{len(case.coflow.flows):8}{solve_ms:10.1f}{peak_mb:10.0f}{gaps[0]:9.2%}"


def main() -> None:
    runs = [("wide, k = 8", partial(wide, sys.argv[1] if len(sys.argv) > 1 else None))]
    runs += [(f"busy, k = {k}", partial(busy, k, flows)) for k in (8, 14, 32) for flows in (100, 1000, 10_000)]
    runs += [("busy, k = 32", partial(busy, 32, 30_000))]
    runs += [("all-to-all, k = 12", partial(all_to_all, fat_tree(12), 847, np.random.default_rng(0)))]
    print(f"{'':18}{'flows':>8}{'ms':>10}{'peak MB':>10}{'gap':>9}")
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as fresh_process:  # so that each peak is its own
        for name, build in runs:
            print(fresh_process.submit(measure, name, build).result(), flush=True)


if __name__ == "__main__":
    main()
