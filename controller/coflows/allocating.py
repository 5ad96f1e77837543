"""Turns the solver's grant into an allocation: arcs become hops, and the legs of a flow become one route."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import accumulate, chain

from controller.coflows.records import Allocation, CoflowRecord, FlowRecord, Forecast, Route
from controller.coflows.solving import Grant
from controller.fabric.view import View
from corba.coflow import UNKNOWN

_FASTEST_BPS = 400e9  # what a link may carry, for all we know, if its capacity is a guess


def allocation_of(
    record: CoflowRecord,
    numbers: Sequence[int],
    grant: Grant,
    view: View,
    mtu: int,
    equip: Callable[[Route, Route | None], Route] = lambda route, _old: route,
    damp: Callable[[FlowRecord, float, float, float], float] = lambda _flow, _rate_bps, limit_bps, _line_bps: limit_bps,
) -> Allocation:
    """The record's allocation after a grant, whose parts are legs of the flows with these numbers.

    `equip` completes each route, and `damp` has the last word on each limit.
    """
    before = record.allocation or Allocation.empty(len(record.request.flows))
    routes, rates_bps, limits_bps = list(before.routes), list(before.rate_bps), list(before.limit_bps)
    parts_of = defaultdict(list)
    for part, number in enumerate(numbers):
        parts_of[number].append(part)
    granted_bps, lent_bps = grant.rate_bps.tolist(), grant.limit_bps.tolist()
    for number, parts in parts_of.items():
        flow = record.flow(number)
        route = flow.route if grant.routes is None else _route(flow, [grant.routes[p].tolist() for p in parts], view)
        if not (route and flow.progress.needs_bandwidth):
            continue
        routes[number] = route = equip(route, flow.route)
        rates_bps[number] = rate_bps = min(granted_bps[part] for part in parts)
        limit_bps = max(rate_bps, min(route.line_bps, *(lent_bps[part] for part in parts)))
        share = flow.framing(mtu).metered_share(*flow.progress.reading[1:]) if limit_bps < route.line_bps else 1.0
        limits_bps[number] = damp(flow, rate_bps * share, limit_bps * share, route.line_bps)
    pairs = zip(routes, record.progress.flows, strict=True)
    is_stranded = any(route and route.is_broken and progress.needs_bandwidth for route, progress in pairs)
    eta_s = None if is_stranded else grant.eta_s
    allocation = Allocation(tuple(routes), tuple(rates_bps), tuple(limits_bps), before.forecast, grant.rank, eta_s)
    if not (solution := grant.solution):
        return allocation
    knows_sizes = all(flow.size_bytes != UNKNOWN for flow in record.request.flows)
    finish_s = solution.finish_s.tolist()
    forecast = Forecast(
        tuple(max((finish_s[part] for part in parts_of[number]), default=0.0) for number in range(len(routes))),
        solution.cct_s,
        solution.lower_bound_s if knows_sizes else None,
        solution.relaxed_cct_s if knows_sizes else None,
        solution.solve_s,
        tuple(view.links[channel].direction for channel in solution.bottleneck_channels),
        solution.bottleneck_channels,
    )
    return replace(allocation, forecast=forecast)


def with_broken_routes(allocation: Allocation, numbers: Sequence[int]) -> Allocation:
    """The allocation with these flows paused, for want of a route."""
    routes, rate_bps, limit_bps = list(allocation.routes), list(allocation.rate_bps), list(allocation.limit_bps)
    for number in numbers:
        if route := routes[number]:
            routes[number], rate_bps[number], limit_bps[number] = route._replace(is_broken=True), 0.0, 0.0
    return replace(allocation, routes=tuple(routes), rate_bps=tuple(rate_bps), limit_bps=tuple(limit_bps), eta_s=None)


def _route(flow: FlowRecord, arcs_by_leg: list[list[int]], view: View) -> Route:
    links = [view.links_of(arcs) for arcs in arcs_by_leg]
    hops = [view.hops_of(each) for each in links]
    line = view.links[links[0][0]].capacity
    return Route(
        tuple(chain(*hops)),
        tuple(chain(*links)),
        max(line.bps, _FASTEST_BPS) if line.doubt else line.bps,
        legs=view.legs(*flow.match[:2]) or (),
        turns=tuple(accumulate(map(len, hops[:-1]))),
    )
