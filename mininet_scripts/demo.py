"""The demo: one shuffle, sent under ECMP and under each of our algorithms, and competing jobs of two lengths."""

import random
from collections.abc import Callable, Mapping, Sequence
from statistics import fmean
from typing import TYPE_CHECKING, NamedTuple

from rich.table import Table

from corba.cli.output import make_table
from corba.coflow import Coflow, Flow
from mininet_scripts.competing import Conduct, run_jobs
from mininet_scripts.jobs import Job, Mix, at_length, make_jobs
from mininet_scripts.layout import Layout
from mininet_scripts.measuring import Sending
from topology.errors import InputError

if TYPE_CHECKING:
    from mininet_scripts.emulation import Emulation

JobTimes = Mapping[str, Mapping[str, float]]  # mean seconds from arrival, by length and then by way


class _Length(NamedTuple):
    name: str
    factor: float  # of every size and time
    runs: int


DEMO_ALGORITHMS = ("corba-fast", "corba", "corba-plus")

_SIZES_BYTES = (500_000, 2_500_000)
_MIX = Mix(large=2, small=10, span_s=5)
_LENGTHS = _Length("long", 1.0, runs=1), _Length("short", 0.1, runs=3)  # one lost packet can double a short job's time
_ENFORCEMENTS = ("auto", "priorities")
_UNREGISTERED = "unregistered"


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
    """Jobs on half of the hosts, so that a few are enough to compete."""
    return make_jobs(hosts[: len(hosts) // 2], _MIX, seed, rough=False)


def time_jobs(emulation: "Emulation", jobs: Sequence[Job], say: Callable[[str], None]) -> JobTimes:
    """Run the jobs at each length, in each way. The controller is started anew for each way to enforce."""
    times_s: dict[str, dict[str, float]] = {length.name: {} for length in _LENGTHS}

    def run(way: str) -> None:
        conduct = Conduct(registered=way != _UNREGISTERED)
        for length in _LENGTHS:
            runs = (run_jobs(emulation, at_length(jobs, length.factor), conduct) for _ in range(length.runs))
            times_s[length.name][way] = mean_s = fmean(job.time_s for each in runs for job in each)
            say(f"  {way}, {length.name}: {mean_s:.2f} s on average")

    for enforcement in _ENFORCEMENTS:
        emulation.reconfigure({"enforcement": enforcement})
        run(enforcement)
        if enforcement == "auto":  # after it, or plans would count them as load; and not in the queues of priorities
            run(_UNREGISTERED)
    return times_s


def tabulate_jobs(times_s: JobTimes) -> Table:
    """A row for each length, with each time's ratio to that of the unregistered jobs."""
    rows = [
        (
            f"{length} jobs",
            f"{by_way[_UNREGISTERED]:.2f} s",
            *(f"{by_way[way]:.2f} s ({by_way[way] / by_way[_UNREGISTERED]:.2f})" for way in _ENFORCEMENTS),
        )
        for length, by_way in times_s.items()
    ]
    return make_table(["mean job time", _UNREGISTERED, *_ENFORCEMENTS], rows, ["mean job time"], ruled=False)


def conclude(times_s: JobTimes) -> str:
    """Which way to enforce did best at each length, if any gained."""
    findings = []
    for length, by_way in times_s.items():
        saved_percent = {way: round(100 * (1 - by_way[way] / by_way[_UNREGISTERED])) for way in _ENFORCEMENTS}
        most = max(saved_percent.values())
        best = " and ".join(way for way, percent in saved_percent.items() if percent == most)
        finding = f"did best under {best} ({most}% less time)" if most > 0 else "gained nothing from registering"
        findings.append(f"{length} jobs {finding}")
    return f"In this run, {', and '.join(findings)}."


def tabulate_plans(layout: Layout, coflow: Coflow, algorithms: Sequence[str]) -> Table:
    """What each algorithm plans, for a machine that can't emulate."""
    from corba.planning import plan_coflow

    plans = [plan_coflow(layout.network(), coflow, algorithm) for algorithm in ("ecmp", *algorithms)]
    rows = [(plan.algorithm, f"{plan.cct_s:.2f} s") for plan in plans]
    return make_table(["routes", "planned CCT"], rows, left=["routes"], ruled=False)
