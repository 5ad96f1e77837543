"""The demo: one shuffle, sent under ECMP and under each of our algorithms, and a short round of competing jobs."""

import random
from collections.abc import Sequence
from statistics import fmean

from rich.table import Table

from corba.cli.output import make_table
from corba.coflow import Coflow, Flow
from mininet_scripts.competing import JobTime
from mininet_scripts.jobs import Job, Mix, make_jobs
from mininet_scripts.layout import Layout
from mininet_scripts.measuring import Sending
from topology.errors import InputError

DEMO_ALGORITHMS = ("corba-fast", "corba", "corba-plus")

_SIZES_BYTES = (500_000, 2_500_000)
_MIX = Mix(large=2, small=10, span_s=5)


def make_shuffle(hosts: Sequence[str], seed: int = 0) -> Coflow:
    """Each host of the first half sends to two of the second, and each of those hears from two."""
    if len(hosts) < 2:
        raise InputError("shuffle", "needs two hosts or more")
    draw = random.Random(seed)
    mappers, reducers = hosts[: len(hosts) // 2], list(hosts[len(hosts) // 2 :])
    draw.shuffle(reducers)
    flows = [
        Flow(mapper, reducers[(number + step) % len(reducers)], draw.randint(*_SIZES_BYTES))
        for number, mapper in enumerate(mappers)
        for step in range(2)
    ]
    return Coflow(tuple(flows), "shuffle")


def list_rounds(algorithms: Sequence[str] | None) -> list[Sending]:
    """Each algorithm asked for, paced and unpaced. By default only the last goes unpaced, to keep the demo short."""
    if algorithms:
        return [Sending(name, paced) for name in algorithms for paced in (True, False)]
    return [*map(Sending, DEMO_ALGORITHMS), Sending(DEMO_ALGORITHMS[-1], paced=False)]


def make_demo_jobs(hosts: Sequence[str], seed: int = 0) -> list[Job]:
    """Rough jobs on half of the hosts, so that a few are enough to compete."""
    return make_jobs(hosts[: len(hosts) // 2], _MIX, seed, rough=True)


def tabulate_jobs(jobs: Sequence[Job], registered: Sequence[JobTime], unregistered: Sequence[JobTime]) -> Table:
    """The mean time of the small jobs, of the large ones and of all."""
    rows = []
    for kind in ("small", "large", "all"):
        numbers = [number for number, job in enumerate(jobs) if kind in (job.kind, "all")]
        with_s, without_s = (fmean(times[number].time_s for number in numbers) for times in (registered, unregistered))
        rows.append((f"{kind} ({len(numbers)})", f"{without_s:.2f} s", f"{with_s:.2f} s", f"{with_s / without_s:.2f}"))
    return make_table(["competing jobs", "without CoRBA", "with CoRBA", "ratio"], rows, ["competing jobs"], ruled=False)


def tabulate_plans(layout: Layout, coflow: Coflow, algorithms: Sequence[str]) -> Table:
    """What each algorithm plans, for a machine that can't emulate."""
    from corba.planning import plan_coflow

    plans = [plan_coflow(layout.network(), coflow, algorithm) for algorithm in ("ecmp", *algorithms)]
    rows = [(plan.algorithm, f"{plan.cct_s:.2f} s") for plan in plans]
    return make_table(["routes", "planned CCT"], rows, left=["routes"], ruled=False)
