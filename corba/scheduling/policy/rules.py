"""The four policies."""

from collections.abc import Callable, Sequence

import numpy as np

from corba.scheduling.demand import PATIENCE_S, Demand, Share
from corba.scheduling.optba import optba
from corba.scheduling.policy.fabric import Fabric, wants_routes
from corba.scheduling.policy.filling import CRUMB, Floats, add_load
from corba.scheduling.problem import Problem, Routes

# The part of each channel that smallest-first sets aside for all the coflows that have waited too long.
GUARD_SHARE = 0.05


def smallest_first(fabric: Fabric, demands: Sequence[Demand]) -> list[Share]:
    """Each coflow takes all it can use, the quickest first, after a bounded share for those that have waited long."""
    demands = fabric.all_routed(demands)
    free_bps = fabric.available_bps.copy()
    guarded_bps: list[Floats | float] = [0.0] * len(demands)
    overdue = [number for number, demand in enumerate(demands) if demand.waited_s >= PATIENCE_S]
    cct_s = [fabric.cct_s(demand, fabric.available_bps) for demand in demands]
    order = sorted(range(len(demands)), key=lambda number: (cct_s[number], -demands[number].age_s))
    for number in overdue:
        if number != order[0]:  # the first has its bottleneck anyway
            allowance_bps = fabric.available_bps * (GUARD_SHARE / len(overdue))
            unused_bps = allowance_bps.copy()
            guarded_bps[number] = fabric.take(demands[number].routes, demands[number].bits, unused_bps)
            free_bps -= allowance_bps - unused_bps
    return _in_order(fabric, demands, order, free_bps, guarded_bps)


def fifo(fabric: Fabric, demands: Sequence[Demand]) -> list[Share]:
    """Each coflow takes all it can use, the oldest first."""
    order = sorted(range(len(demands)), key=lambda number: -demands[number].age_s)
    return _in_order(fabric, fabric.all_routed(demands), order, fabric.available_bps.copy(), [0.0] * len(demands))


def fair(fabric: Fabric, demands: Sequence[Demand]) -> list[Share]:
    """Max-min fairness among all flows, whatever their coflow: the ideal that TCP aims for."""
    demands = fabric.all_routed(demands)
    routes = _joined([demand.routes for demand in demands if demand.routes is not None])
    rate_bps = fabric.take(routes, np.ones(len(routes)), fabric.available_bps.copy())
    shares = []
    for demand in demands:
        if demand.routes is None:
            shares.append(Share(None, np.zeros(len(demand.bits))))
        else:
            own_bps, rate_bps = np.split(rate_bps, [len(demand.bits)])
            shares.append(Share(demand.routes, own_bps))
    return shares


def rapier(fabric: Fabric, demands: Sequence[Demand]) -> list[Share]:
    """The paper's: admit the coflow that is quickest on what is left, again and again; the rest wait."""
    free_bps = fabric.available_bps.copy()
    admitted: dict[int, Share] = {}
    overdue = [number for number, demand in enumerate(demands) if demand.waited_s >= PATIENCE_S]
    others = [number for number, demand in enumerate(demands) if demand.waited_s < PATIENCE_S]
    overdue.sort(key=lambda number: -demands[number].age_s)
    for rivals in [*([number] for number in overdue), others]:
        while offers := _offers(fabric, {number: demands[number] for number in rivals}, free_bps):
            number = min(offers, key=lambda number: fabric.cct_s(offers[number], free_bps))
            admitted[number] = _admit(fabric, offers[number], free_bps)
            rivals = [rival for rival in offers if rival != number]
    shares = {
        number: Share(share.routes, share.rate_bps + fabric.take(share.routes, demands[number].bits, free_bps))
        for number, share in admitted.items()
    }
    return [shares.get(number) or _paused(fabric, demand) for number, demand in enumerate(demands)]


BY_POLICY: dict[str, Callable[[Fabric, Sequence[Demand]], list[Share]]] = {
    "smallest-first": smallest_first,
    "rapier": rapier,
    "fifo": fifo,
    "fair": fair,
}


def _in_order(
    fabric: Fabric, demands: Sequence[Demand], order: list[int], free_bps: Floats, given_bps: Sequence[Floats | float]
) -> list[Share]:
    taken_bps = {number: fabric.take(demands[number].routes, demands[number].bits, free_bps) for number in order}
    return [Share(demand.routes, given_bps[number] + taken_bps[number]) for number, demand in enumerate(demands)]


def _joined(parts: list[Routes]) -> Routes:
    hops = np.concatenate([np.zeros(1, np.int64), *(np.diff(routes.first) for routes in parts)])
    return Routes(np.cumsum(hops), np.concatenate([np.zeros(0, np.int32), *(routes.arcs for routes in parts)]))


def _offers(fabric: Fabric, demands: dict[int, Demand], free_bps: Floats) -> dict[int, Demand]:
    """Those of the demands whose flows could all move in `free_bps`, with the routes that they would take."""
    routed = {number: fabric.routed(d, free_bps) if wants_routes(d) else d for number, d in demands.items()}
    return {number: demand for number, demand in routed.items() if fabric.cct_s(demand, free_bps) < np.inf}


def _admit(fabric: Fabric, demand: Demand, free_bps: Floats) -> Share:
    """Take the demand's OptBA rates out of `free_bps`."""
    assert demand.routes is not None
    rate_bps = optba(Problem(fabric.arcs, free_bps, demand.src, demand.dst, demand.bits), demand.routes)
    add_load(demand.routes.first, demand.routes.arcs, fabric.arcs.channel, -rate_bps, free_bps)
    free_bps[free_bps < fabric.available_bps * CRUMB] = 0.0
    return Share(demand.routes, rate_bps)


def _paused(fabric: Fabric, demand: Demand) -> Share:
    if demand.routes is None:
        demand = fabric.routed(demand, fabric.available_bps)
    return Share(demand.routes, np.zeros(len(demand.bits)))
