"""How a network is shared among coflows. The controller and the simulator both come here."""

from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from math import inf

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.algorithms import DEFAULT_ALGORITHM, DEFAULT_OPTIONS, Options
from corba.scheduling.demand import PATIENCE_S, Demand, Share
from corba.scheduling.policy.allocator import Allocator
from corba.scheduling.policy.apart import all_routed_apart
from corba.scheduling.policy.baselines import aalo, sincronia, varys
from corba.scheduling.policy.batch import Demands, Shares
from corba.scheduling.policy.keeping import MARGIN, keeping_promises
from corba.scheduling.policy.rules import fair, fifo, rapier, smallest_first
from corba.scheduling.problem import Routes
from topology.arcs import Arcs
from topology.generators import switch
from topology.text.choices import check_choice

POLICIES = {
    "smallest-first": smallest_first,
    "rapier": rapier,
    "fifo": fifo,
    "fair": fair,
    "varys": varys,
    "sincronia": sincronia,
    "aalo": aalo,
}
DEFAULT_POLICY = "smallest-first"


def check_policy(name: str) -> None:
    """Raise InputError unless `name` is a policy."""
    check_choice(name, POLICIES, "policy", "policy")


def share(
    policy: str,
    arcs: Arcs,
    available_bps: NDArray[np.float64],
    demands: Sequence[Demand],
    options: Options = DEFAULT_OPTIONS,
) -> list[Share]:
    """Give each demand routes and rates that together fit in `available_bps`. Nothing passed in is changed."""
    asked = Demands.of(demands)
    shares = share_batch(policy, arcs, available_bps, asked, options)
    given, is_new = shares.demands, asked.wants_routes & shares.demands.is_routed
    return [
        Share(
            given.routes_of(number) if is_new[number] else demand.routes, shares.rate_bps[given.flows_of(number)], rank
        )
        for number, (demand, rank) in enumerate(zip(demands, shares.rank_behind(shares.promised).tolist(), strict=True))
    ]


def share_batch(
    policy: str, arcs: Arcs, available_bps: NDArray[np.float64], demands: Demands, options: Options = DEFAULT_OPTIONS
) -> Shares:
    """`share`, for a caller that keeps its demands in one batch."""
    check_policy(policy)
    available_bps = np.maximum(available_bps, 0.0)
    allocator = Allocator(arcs, available_bps, options, available_bps)
    if demands.due_s.min(initial=inf) == inf:
        return POLICIES[policy](allocator, demands)
    margin = 0.0 if policy == "varys" else MARGIN  # Varys reserves the least that meets a deadline
    return keeping_promises(POLICIES[policy], margin, allocator, demands)


def routed_apart(
    arcs: Arcs, available_bps: NDArray[np.float64], demands: Sequence[Demand], options: Options = DEFAULT_OPTIONS
) -> list[Demand]:
    """The demands with routes, where there are any, and with `reroute` off. Routes that stay are the same objects.

    Pass every live demand, and a whole round for each repeating job, even one that is between rounds. When a job asks
    for routes, it and the other jobs move if that is clearly better for them. Otherwise jobs keep their routes.
    """
    available_bps = np.maximum(available_bps, 0.0)
    given = all_routed_apart(Allocator(arcs, available_bps, options, available_bps), Demands.of(demands))

    def routes_of(number: int, old: Routes | None) -> Routes | None:
        new = given.routes_of(number) if given.is_routed[number] else None
        return old if new is None or (old is not None and np.array_equal(new.arcs, old.arcs)) else new

    return [replace(each, routes=routes_of(number, each.routes), reroute=False) for number, each in enumerate(demands)]


def warm_up() -> None:
    """Compile or load the policies' kernels, so that the first sharing and forecast are as quick as the rest."""
    from corba.scheduling.policy.forecast import finish_times_s

    network = switch(2)
    ends = np.arange(2, dtype=np.int32)
    demand = Demand(ends[:1], ends[1:], np.ones(1), DEFAULT_ALGORITHM, waited_s=PATIENCE_S, routes=Routes.of([[0, 3]]))
    for policy in POLICIES:
        finish_times_s(policy, network.arcs, network.available_bps, [demand, demand])
    tight = [replace(demand, due_s=due_s / network.available_bps[0]) for due_s in (1, 2)]
    share(DEFAULT_POLICY, network.arcs, network.available_bps, tight)
    import_module("corba.scheduling.policy.timetable")
