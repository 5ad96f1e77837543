"""Turns plans into the ledger's allocations: arcs become hops, and the legs of a flow become one route."""

import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from controller.coflows import tuning
from controller.coflows.enforcement.method import Grant, Method
from controller.coflows.ledger.ledger import Ledger
from controller.coflows.model.records import Allocation, CoflowRecord, FlowRecord, Forecast, Phase, Route
from controller.coflows.scheduling.claims import Claim
from controller.coflows.scheduling.plans import Plan
from controller.config import Config
from controller.fabric.stated import StatedView
from controller.fabric.view import View
from corba.coflow import UNKNOWN
from corba.scheduling.problem import Floats
from corba.scheduling.sharing.classes import NO_CLASS
from corba.scheduling.solution import Solution
from topology.estimator import PortDirection
from topology.links import Port

log = logging.getLogger(__name__)

_FASTEST_BPS = 400e9  # what a link may carry, for all we know, if its capacity is a guess
_HASHED = Route((), (), _FASTEST_BPS)


class Writer:
    def __init__(self, config: Config, ledger: Ledger, methods: Sequence[Method]) -> None:
        self._config = config
        self._ledger = ledger
        self._methods = methods

    def write(self, plan: Plan, now_s: float) -> Iterator[None]:
        """Put a plan's unwritten flows in the ledger. If the coflow is wide, it pauses before each slice."""
        if plan.is_writing:
            return
        plan.is_writing, is_wide = True, len(plan.rate_bps) > tuning.FEW_FLOWS
        try:
            while flows := sorted(plan.unwritten):  # those that are granted anew meanwhile wait for the next pass
                count = tuning.SLICE_FLOWS if is_wide else len(flows)
                for start in range(0, len(flows), count):
                    if is_wide:
                        yield
                    numbers = [number for number in flows[start : start + count] if number in plan.unwritten]
                    self._write(plan, numbers, max(now_s, plan.granted_s), is_whole=start + count >= len(flows))
        finally:
            plan.is_writing = False

    def _write(self, plan: Plan, numbers: list[int], now_s: float, *, is_whole: bool) -> None:
        plan.unwritten.difference_update(numbers)
        if record := self._ledger.live.get(plan.id):
            allocation = allocation_of(record, plan, numbers, self._config, self._methods, now_s)
            _log(record, allocation, numbers, is_whole=is_whole)
            self._ledger.allocate(plan.id, allocation, numbers, is_whole=is_whole)

    def pause(self, plan: Plan, flows: Iterable[FlowRecord]) -> None:
        """These flows have no way. Their rules stay, and so do their counters."""
        record, numbers = self._ledger.live[plan.id], [flow.number for flow in flows if flow.is_routed]
        if not ((before := record.allocation) and numbers):
            return
        plan.rate_bps[numbers] = plan.limit_bps[numbers] = 0.0
        routes, rate_bps, limit_bps = list(before.routes), list(before.rate_bps), list(before.limit_bps)
        for number in numbers:
            plan.unwritten.discard(number)
            if route := routes[number]:
                routes[number], rate_bps[number], limit_bps[number] = route._replace(is_broken=True), 0.0, 0.0
        paused = replace(before, routes=tuple(routes), rate_bps=tuple(rate_bps), limit_bps=tuple(limit_bps), eta_s=None)
        self._ledger.allocate(plan.id, paused, numbers, is_whole=record.phase is not Phase.PLANNING)


def allocation_of(
    record: CoflowRecord, plan: Plan, numbers: list[int], config: Config, methods: Sequence[Method], now_s: float
) -> Allocation:
    """The record's allocation, with what the plan has for these flows and for the coflow as a whole."""
    before, claim = record.allocation or Allocation.empty(len(record.request.flows)), plan.granted
    routes, rates_bps, limits_bps = list(before.routes), list(before.rate_bps), list(before.limit_bps)
    given_class = None if plan.priority_class == NO_CLASS else plan.priority_class
    if record.phase is Phase.INSTALLING and None not in (given_class, before.priority_class):
        given_class = before.priority_class  # or each arrival in a burst would put off its answer again
    granted = zip(numbers, plan.rate_bps[numbers].tolist(), plan.limit_bps[numbers].tolist(), strict=True)
    for number, rate_bps, limit_bps in granted:
        flow = record.flow(number)
        if flow.progress.is_done or not (claim and (arcs := claim.arcs_of(number))):
            continue
        route = _route(flow, arcs, claim.view)
        grant = Grant(given_class is not None, limit_bps < route.line_bps, is_behind=2 * rate_bps <= limit_bps)
        for method in methods:
            route = method.equip(flow, route, grant, now_s)
        limit_bps = max(rate_bps, min(route.line_bps, limit_bps))
        if limit_bps < route.line_bps and flow.progress.reading.packets:
            limit_bps *= flow.framing(config.mtu).metered_share(*flow.progress.reading[1:])
        for method in methods:
            limit_bps = method.limit_bps(flow, route, limit_bps, now_s)
        routes[number], rates_bps[number], limits_bps[number] = route, rate_bps, limit_bps
    rank = plan.rank if config.lending and not math.isnan(plan.rank) else None
    forecast = (plan.forecast or before.forecast).for_flows(len(routes))
    by_flow = tuple(routes), tuple(rates_bps), tuple(limits_bps)
    return Allocation(*by_flow, forecast, rank, plan.eta_s, plan.granted_s, given_class)


def forecast_alone(record: CoflowRecord, claim: Claim, alone: Solution) -> Forecast:
    """What a coflow would be told with the network to itself."""
    knows_sizes = all(flow.size_bytes != UNKNOWN for flow in record.request.flows)
    forecast = Forecast(
        lower_bound_s=alone.lower_bound_s if knows_sizes else None,
        relaxed_cct_s=alone.relaxed_cct_s if knows_sizes else None,
        solve_s=alone.solve_s,
        bottlenecks=tuple(claim.view.links[channel].direction for channel in alone.bottleneck_channels),
        bottleneck_links=alone.bottleneck_channels,
    )
    return ending_at(forecast, claim, alone.finish_s, len(record.request.flows))


def ending_at(forecast: Forecast, claim: Claim, by_leg_s: Floats, flow_count: int) -> Forecast:
    finish_s, cct_s = np.zeros(flow_count), float(by_leg_s.max())
    np.maximum.at(finish_s, claim.numbers, by_leg_s)
    bound_s = forecast.lower_bound_s and min(forecast.lower_bound_s, cct_s)  # other traffic may have ebbed meanwhile
    return replace(forecast, finish_s=tuple(finish_s.tolist()), cct_s=cct_s, lower_bound_s=bound_s)


def _route(flow: FlowRecord, arcs_by_leg: list[list[int]], view: View) -> Route:
    """The one that the flow has, if it still fits."""
    if isinstance(view, StatedView):
        return _HASHED
    route = flow.route
    if not (route and flow.is_routed and flow.arcs_in(view) == arcs_by_leg):
        route = Route.along(arcs_by_leg, view, str(flow.request.src), str(flow.request.dst))
    first = route.hops[0]
    line = view.links[view.channel_of[PortDirection(Port(first.dpid, first.in_port), inbound=True)]].capacity
    line_bps = max(line.bps, _FASTEST_BPS) if line.doubt else line.bps
    return route if route.line_bps == line_bps else route._replace(line_bps=line_bps)


def _log(record: CoflowRecord, new: Allocation, numbers: list[int], *, is_whole: bool) -> None:
    if record.phase is Phase.PLANNING and is_whole:
        log.info("coflow %s: planned by %s, CCT %.3f s", record.id, record.algorithm, new.forecast.cct_s)
    elif old := record.allocation:
        pairs = ((old.routes[number], new.routes[number]) for number in numbers)
        if moved := sum(before.hops != after.hops for before, after in pairs if before and after):
            log.info("coflow %s: %d flows rerouted", record.id, moved)
