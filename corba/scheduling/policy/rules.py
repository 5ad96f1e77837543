"""The four policies."""

from collections.abc import Iterable, Sequence

import numpy as np

from corba.scheduling.demand import PATIENCE_S, Demand, Share
from corba.scheduling.policy.allocator import Allocator, wants_routes
from corba.scheduling.problem import Floats, Routes

# The part of each channel that smallest-first sets aside for all the overdue coflows together.
GUARD_SHARE = 0.05


def smallest_first(allocator: Allocator, demands: Sequence[Demand]) -> list[Share]:
    """Each coflow takes all it can use, the quickest first, after a bounded share for those that are overdue."""
    demands = allocator.all_routed(demands)
    order = sorted(demands, key=lambda demand: (allocator.cct_s(demand, allocator.available_bps), -demand.age_s))
    overdue = [demand for demand in order[1:] if demand.waited_s >= PATIENCE_S]
    free_bps = allocator.available_bps.copy()
    guarded_bps = {}
    for demand in overdue:
        allowance_bps = allocator.available_bps * (GUARD_SHARE / len(overdue))
        unused_bps = allowance_bps.copy()
        guarded_bps[demand] = allocator.take(demand.routes, demand.bits, unused_bps)
        free_bps -= allowance_bps - unused_bps
    rate_bps = {demand: allocator.take(demand.routes, demand.bits, free_bps) for demand in order}
    rank = _ranks(order)
    return [Share(demand.routes, guarded_bps.get(demand, 0.0) + rate_bps[demand], rank[demand]) for demand in demands]


def fifo(allocator: Allocator, demands: Sequence[Demand]) -> list[Share]:
    """Oldest first, each coflow gets the least that ends it soonest; then, in the same order, whatever is left."""
    demands = allocator.all_routed(demands)
    free_bps = allocator.available_bps.copy()
    rate_bps = {demand: allocator.take_least(demand, free_bps) for demand in _oldest_first(demands)}
    _hand_on(allocator, rate_bps, free_bps)
    rank = _ranks(rate_bps)
    return [Share(demand.routes, rate_bps[demand], rank[demand]) for demand in demands]


def fair(allocator: Allocator, demands: Sequence[Demand]) -> list[Share]:
    """Max-min fairness among all flows, whatever their coflow: the ideal that TCP aims for."""
    demands = allocator.all_routed(demands)
    routes = Routes.chained([demand.routes for demand in demands if demand.routes is not None])
    rate_bps = allocator.take(routes, np.ones(len(routes)), allocator.available_bps.copy())
    shares = []
    for demand in demands:
        if demand.routes is None:
            shares.append(_paused(demand))
        else:
            own_bps, rate_bps = np.split(rate_bps, [len(demand.bits)])
            shares.append(Share(demand.routes, own_bps))
    return shares


def rapier(allocator: Allocator, demands: Sequence[Demand]) -> list[Share]:
    """The paper's: admit the overdue, then again and again the quickest on what is left. Those that don't fit wait."""
    free_bps = allocator.available_bps.copy()
    overdue = [demand for demand in _oldest_first(demands) if demand.waited_s >= PATIENCE_S]
    admitted: dict[Demand, Demand] = {}
    rate_bps = {}
    for rivals in [*([demand] for demand in overdue), [demand for demand in demands if demand not in overdue]]:
        while pick := _quickest(allocator, rivals, free_bps):
            demand, routed = pick
            admitted[demand], rate_bps[routed] = routed, allocator.take_least(routed, free_bps)
            rivals.remove(demand)
    _hand_on(allocator, rate_bps, free_bps)
    waiting = {
        demand: allocator.routed(demand, allocator.available_bps) if demand.routes is None else demand
        for demand in demands
        if demand not in admitted
    }
    queue = sorted(waiting, key=lambda demand: allocator.cct_s(waiting[demand], allocator.available_bps))
    rank = _ranks([*admitted, *queue])
    return [
        Share(admitted[demand].routes, rate_bps[admitted[demand]], rank[demand])
        if demand in admitted
        else _paused(waiting[demand], rank[demand])
        for demand in demands
    ]


def _ranks(order: Iterable[Demand]) -> dict[Demand, int]:
    return {demand: rank for rank, demand in enumerate(order)}


def _oldest_first(demands: Sequence[Demand]) -> list[Demand]:
    return sorted(demands, key=lambda demand: -demand.age_s)


def _quickest(allocator: Allocator, rivals: list[Demand], free_bps: Floats) -> tuple[Demand, Demand] | None:
    """The rival that would end first in `free_bps`, and its copy with the routes for that. None if none could end."""
    # Routing is the slow part, so a rival that cannot win is not routed.
    least_s = {
        rival: (allocator.least_cct_s if wants_routes(rival) else allocator.cct_s)(rival, free_bps) for rival in rivals
    }
    pick, best_s = None, np.inf
    for rival in sorted(rivals, key=least_s.__getitem__):
        if least_s[rival] >= best_s:
            break
        routed = allocator.routed(rival, free_bps) if wants_routes(rival) else rival
        if (cct_s := allocator.cct_s(routed, free_bps)) < best_s:
            pick, best_s = (rival, routed), cct_s
    return pick


def _hand_on(allocator: Allocator, rate_bps: dict[Demand, Floats], free_bps: Floats) -> None:
    """Raise the rates, in their order, by what is still free."""
    for demand in rate_bps:
        rate_bps[demand] += allocator.take(demand.routes, demand.bits, free_bps)


def _paused(demand: Demand, rank: int = 0) -> Share:
    return Share(demand.routes, np.zeros(len(demand.bits)), rank)
