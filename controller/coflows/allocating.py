"""Turns the solver's grant into an allocation: arcs become hops, and the legs of a flow become one route."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import accumulate, chain, groupby

import numpy as np

from controller.coflows.records import Allocation, CoflowRecord, FlowRecord, Forecast, Route
from controller.coflows.solving import Grant
from controller.fabric.view import View
from corba.coflow import UNKNOWN

_FASTEST_BPS = 400e9  # what a link may carry, for all we know, if its capacity is a guess


def allocation_of(
    record: CoflowRecord,
    numbers: Sequence[int],
    parts: range,
    grant: Grant,
    view: View,
    mtu: int,
    equip: Callable[[Route, Route | None], Route] = lambda route, _old: route,
    damp: Callable[[FlowRecord, float, float, float], float] = lambda _flow, _rate_bps, limit_bps, _line_bps: limit_bps,
) -> Allocation:
    """The record's allocation after these parts of a grant, whose parts are legs of the flows with these numbers.

    `equip` completes each route, and `damp` has the last word on each limit.
    """
    before = record.allocation or Allocation.empty(len(record.request.flows))
    routes, rates_bps, limits_bps = list(before.routes), list(before.rate_bps), list(before.limit_bps)
    granted_bps, lent_bps = (each[parts.start : parts.stop].tolist() for each in (grant.rate_bps, grant.limit_bps))
    for number, group in groupby(parts, numbers.__getitem__):
        flow, legs = record.flow(number), list(group)
        route = flow.route if grant.routes is None else _route(flow, [grant.routes[leg].tolist() for leg in legs], view)
        own = slice(legs[0] - parts.start, legs[-1] + 1 - parts.start)
        if not (route and flow.progress.needs_bandwidth):
            continue
        routes[number] = route = equip(route, flow.route)
        rates_bps[number] = rate_bps = min(granted_bps[own])
        limit_bps = max(rate_bps, min(route.line_bps, *lent_bps[own]))
        share = flow.framing(mtu).metered_share(*flow.progress.reading[1:]) if limit_bps < route.line_bps else 1.0
        limits_bps[number] = damp(flow, rate_bps * share, limit_bps * share, route.line_bps)
    return replace(before, routes=tuple(routes), rate_bps=tuple(rates_bps), limit_bps=tuple(limits_bps))


def told(record: CoflowRecord, allocation: Allocation, numbers: Sequence[int], grant: Grant, view: View) -> Allocation:
    """The allocation with what a grant says of the whole coflow: its rank, its time left, and any forecast."""
    pairs = zip(allocation.routes, record.progress.flows, strict=True)
    is_stranded = any(route and route.is_broken and progress.needs_bandwidth for route, progress in pairs)
    rank, eta_s = grant.rank if grant.may_borrow else None, None if is_stranded else grant.eta_s
    allocation = replace(allocation, rank=rank, eta_s=eta_s)
    if not (solution := grant.solution):
        return allocation
    knows_sizes = all(flow.size_bytes != UNKNOWN for flow in record.request.flows)
    finish_s = np.zeros(len(allocation.routes))
    np.maximum.at(finish_s, numbers, solution.finish_s)
    forecast = Forecast(
        tuple(finish_s.tolist()),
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
