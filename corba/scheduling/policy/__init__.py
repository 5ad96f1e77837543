"""How a network is shared among coflows. The controller and the simulator both come here."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from math import inf

import numpy as np

from corba.scheduling.algorithms import DEFAULT_ALGORITHM, DEFAULT_OPTIONS, Options
from corba.scheduling.deadlines.admission import Promise
from corba.scheduling.deadlines.keeping import Rule, keeping_promises
from corba.scheduling.deadlines.margin import NO_MARGIN, Margin
from corba.scheduling.plugins.finding import check_plugin
from corba.scheduling.policy.apart import all_routed_apart
from corba.scheduling.policy.baselines import aalo, sincronia
from corba.scheduling.policy.functions import by_a_users, by_our_own, fifo, varys
from corba.scheduling.policy.rules import fair, rapier, smallest_first
from corba.scheduling.problem import Floats, Routes
from corba.scheduling.sharing.allocator import Allocator
from corba.scheduling.sharing.batch import Demands, Shares
from corba.scheduling.sharing.demand import PATIENCE_S, Demand, Share
from topology.arcs import Arcs
from topology.generators import switch


@dataclass(frozen=True)
class Policy:
    """A rule for sharing, and what the code around it must know of it."""

    rule: Rule
    has_order: bool = True  # or else all flows are served alike, whatever their coflow
    routes_on_what_is_left: bool = False  # or else a coflow is routed as if alone, and then round the others
    reserves_least: bool = False  # a promise gets only the steady rate that ends it on time
    takes_turns: bool = False  # it sees to it that no repeating job waits for ever

    @property
    def margin(self) -> Margin:
        """For flows that keep exactly to their rates. It spares a promise from being the last to end."""
        return NO_MARGIN if self.reserves_least else Margin(0.2)


POLICIES = {
    "smallest-first": Policy(smallest_first, takes_turns=True),
    "rapier": Policy(rapier, routes_on_what_is_left=True),
    "fifo": Policy(partial(by_our_own, fifo)),
    "fair": Policy(fair, has_order=False),
    "varys": Policy(partial(by_our_own, varys), reserves_least=True),
    "sincronia": Policy(sincronia),
    "aalo": Policy(aalo),
}
DEFAULT_POLICY = "smallest-first"


def check_policy(name: str) -> None:
    """Raise InputError unless `name` is a policy. A user's own is imported."""
    check_plugin("policy", name, POLICIES)


def policy_named(name: str) -> Policy:
    check_policy(name)
    return POLICIES.get(name) or Policy(partial(by_a_users, name))


def share(
    policy: str,
    arcs: Arcs,
    available_bps: Floats,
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
    policy: str,
    arcs: Arcs,
    available_bps: Floats,
    demands: Demands,
    options: Options = DEFAULT_OPTIONS,
    margin: Margin | None = None,
    free_bps: Floats | None = None,
) -> Shares:
    """`share`, for a caller that keeps its demands in one batch. `margin` replaces the policy's own.

    `free_bps` is what coflows outside the batch leave. Only a batch with no deadline keeps within it.
    """
    chosen, allocator = policy_named(policy), Allocator.of(arcs, available_bps, options, free_bps)
    if demands.due_s.min(initial=inf) == inf:
        return chosen.rule(allocator, demands)
    return keeping_promises(chosen.rule, margin or chosen.margin, allocator, demands)


def promise(
    policy: str,
    arcs: Arcs,
    available_bps: Floats,
    live: Sequence[Demand],
    new: Demand,
    options: Options = DEFAULT_OPTIONS,
) -> Promise:
    """Whether `new` can end within its `due_s`, with every promise to the `live` demands still kept."""
    return promise_batch(policy, arcs, available_bps, Demands.of([*live, new]), options)


def promise_batch(
    policy: str, arcs: Arcs, available_bps: Floats, demands: Demands, options: Options = DEFAULT_OPTIONS
) -> Promise:
    """`promise` for the last of a batch."""
    only_steady = policy_named(policy).reserves_least
    return Promise(Allocator.of(arcs, available_bps, options), demands, only_steady=only_steady)


def routed_apart(
    arcs: Arcs, available_bps: Floats, demands: Sequence[Demand], options: Options = DEFAULT_OPTIONS
) -> list[Demand]:
    """The demands with routes, where there are any, and with `reroute` off. Routes that stay are the same objects.

    Pass every live demand, and a whole round for each repeating job, even one that is between rounds. When a job asks
    for routes, it and the other jobs move if that is clearly better for them. Otherwise jobs keep their routes.
    """
    given = all_routed_apart(Allocator.of(arcs, available_bps, options), Demands.of(demands))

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
    import_module("corba.scheduling.deadlines.timetable")
