"""The demo: one shuffle, sent under ECMP and under each of our algorithms."""

import random
from collections.abc import Sequence

from rich.table import Table

from corba.cli.output import make_table
from corba.coflow import Coflow, Flow
from mininet_scripts.layout import Layout
from mininet_scripts.measuring import Sending
from topology.errors import InputError

DEMO_ALGORITHMS = ("corba-fast", "corba", "corba-plus")

_SIZES_BYTES = (500_000, 2_500_000)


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


def list_rounds(algorithms: Sequence[str]) -> list[Sending]:
    """ECMP goes last: its traffic is not scheduled, so the next plan would count it as load on the links."""
    return [*(Sending(name, paced) for name in algorithms for paced in (True, False)), Sending(registered=False)]


def tabulate_plans(layout: Layout, coflow: Coflow, algorithms: Sequence[str]) -> Table:
    """What each algorithm plans, for a machine that can't emulate."""
    from corba.planning import plan_coflow

    plans = [plan_coflow(layout.network(), coflow, algorithm) for algorithm in ("ecmp", *algorithms)]
    rows = [(plan.algorithm, f"{plan.cct_s:.2f} s") for plan in plans]
    return make_table(["routes", "planned CCT"], rows, left=["routes"], ruled=False)
