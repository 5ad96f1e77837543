"""The default policy, the paper's, and what a network does without one."""

import numpy as np

from corba.scheduling.kernels.filling import Hops, fill
from corba.scheduling.optba import cct_s
from corba.scheduling.policy.ordering import least_weighted_sum
from corba.scheduling.policy.rounds import paced_in_a_crowd_s, taking_turns
from corba.scheduling.problem import Floats, Routes
from corba.scheduling.sharing.allocator import Allocator
from corba.scheduling.sharing.batch import Demands, Numbers, Shares
from corba.scheduling.sharing.demand import GUARD_SHARE

# Until all have had a turn, no flow gets more than this many times the rate at which its coflow runs as if alone.
HASTE = 2.0
# What may be spent on improving the order, in entries read: this much, and this much more for each hop of each flow.
_EFFORT, _EFFORT_PER_HOP = 20_000, 2


def smallest_first(allocator: Allocator, demands: Demands) -> Shares:
    """A bounded share for the overdue. Then, smallest first, what each needs; and in the same order what is left."""
    demands, free_bps = allocator.all_routed(demands), allocator.unpromised_bps.copy()
    if len(order := np.arange(len(demands))) < 2:
        return Shares(demands, allocator.take(demands, order, free_bps), order)
    loads, effort = allocator.loads(demands, order), _EFFORT + _EFFORT_PER_HOP * len(demands.routes.arcs)
    order = least_weighted_sum(loads, demands.weight, demands.age_s, effort)
    within_s = loads.alone_s / HASTE
    if demands.repeats.any():
        order, within_s = taking_turns(order, demands, loads), paced_in_a_crowd_s(allocator, demands, within_s)
    patience_s = demands.until_overdue_s(loads.alone_s)
    overdue = order[1:][patience_s[order[1:]] == 0]
    rate_bps = allocator.take_parts(demands, overdue, GUARD_SHARE, free_bps) if len(overdue) else 0.0
    rate_bps += allocator.take_paced(demands, order, within_s, free_bps)
    return Shares(demands, rate_bps, np.argsort(order), _until_one_is_overdue_s(demands, rate_bps, patience_s))


def fair(allocator: Allocator, demands: Demands) -> Shares:
    """Max-min fairness among all flows, whatever their coflow: the ideal that TCP aims for."""
    demands, free_bps = allocator.all_routed(demands), allocator.unpromised_bps.copy()
    rate_bps = fill(Hops.of(allocator.arcs, demands.routes), np.ones(len(demands.bits)), free_bps)
    return Shares(demands, rate_bps, np.zeros(len(demands), np.intp))


def rapier(allocator: Allocator, demands: Demands) -> Shares:
    """The paper's: admit the overdue, then again and again the quickest on what is left. Those that don't fit wait."""
    free_bps, rate_bps = allocator.unpromised_bps.copy(), np.zeros(len(demands.bits))
    patience_s = demands.until_overdue_s(np.zeros(len(demands)))
    oldest, is_overdue = demands.oldest_first(), patience_s == 0
    admitted = np.zeros(0, np.intp)
    for rivals in [*oldest[is_overdue[oldest], None], np.flatnonzero(~is_overdue)]:
        while len(rivals) and (pick := _quickest(allocator, demands, rivals, free_bps)):
            number, routes = pick
            demands = demands if routes is None else demands.with_routes({number: routes})
            admitted, rivals = np.append(admitted, number), rivals[rivals != number]
            # The paper does not say which rates. OptBA's would fill links that the coflow does not need.
            rate_bps += allocator.take_least(demands, admitted[-1:], free_bps)
    rate_bps += allocator.take(demands, admitted, free_bps)
    waiting = np.delete(np.arange(len(demands)), admitted)
    demands = allocator.routed(demands, waiting[~demands.is_routed[waiting]])
    queue = waiting[np.argsort(allocator.cct_s(demands, waiting, allocator.available_bps), kind="stable")]
    holds_s = _until_one_is_overdue_s(demands, rate_bps, patience_s)
    return Shares(demands, rate_bps, np.argsort(np.append(admitted, queue)), holds_s)


def _until_one_is_overdue_s(demands: Demands, rate_bps: Floats, patience_s: Floats) -> float:
    return float(patience_s[(patience_s > 0) & (demands.by_coflow(rate_bps) == 0)].min(initial=np.inf))


def _quickest(
    allocator: Allocator, demands: Demands, rivals: Numbers, free_bps: Floats
) -> tuple[int, Routes | None] | None:
    """The rival that would end first in `free_bps`, and any new routes for that. None if none could end."""
    # Routing is the slow part, so a rival that cannot win is not routed.
    least_s, asks = allocator.cct_s(demands, rivals, free_bps), demands.wants_routes[rivals]
    least_s[asks] = [allocator.least_cct_s(demands, number, free_bps) for number in rivals[asks]]
    pick, best_s = None, np.inf
    for place in np.argsort(least_s, kind="stable"):
        number, time_s, routes = int(rivals[place]), least_s[place], None
        if time_s >= best_s:
            break
        if asks[place]:
            routes = allocator.routes(demands, number, free_bps)
            time_s = np.inf if routes is None else cct_s(demands.problem_of(number, allocator.arcs, free_bps), routes)
        if time_s < best_s:
            pick, best_s = (number, routes), time_s
    return pick
