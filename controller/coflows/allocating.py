"""Turns the solver's grant into an allocation: arcs become hops, and each flow gets ids for its meter and queues."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from controller.coflows.ledger import Ledger
from controller.coflows.records import Allocation, CoflowRecord, FlowRecord, Forecast, Route
from controller.coflows.solving import Grant
from controller.fabric.fabric import Fabric
from controller.fabric.view import View
from controller.ports.messages import FIRST_QUEUE_ID, LAST_QUEUE_ID
from corba.coflow import UNKNOWN
from topology.links import Port, switch_id

_QUEUE_IDS = range(FIRST_QUEUE_ID, LAST_QUEUE_ID + 1)


class NoRoomError(Exception):
    """A switch has no meter id left."""


def allocation_of(
    record: CoflowRecord,
    numbers: Sequence[int],
    grant: Grant,
    view: View,
    equip: Callable[[Route, Route | None], Route] = lambda route, _old: route,
    damp: Callable[[FlowRecord, float, float, float], float] = lambda _flow, _rate_bps, limit_bps, _line_bps: limit_bps,
) -> Allocation:
    """The record's allocation after a grant to the flows with these numbers.

    `equip` completes each new route, and `damp` has the last word on each limit.
    """
    before = record.allocation or Allocation.empty(len(record.request.flows))
    routes, rates_bps, limits_bps = list(before.routes), list(before.rate_bps), list(before.limit_bps)
    granted = zip(numbers, grant.rate_bps.tolist(), grant.limit_bps.tolist(), strict=True)
    for position, (number, rate_bps, limit_bps) in enumerate(granted):
        flow = record.flow(number)
        if flow.progress.needs_bandwidth:
            route = flow.route
            if grant.routes is not None:
                links = view.links_of(grant.routes[position].tolist())
                route = equip(Route(view.hops_of(links), links, view.links[links[0]].capacity_bps), route)
            line_bps = route.line_bps if route else 0.0
            routes[number], rates_bps[number] = route, rate_bps
            limits_bps[number] = damp(flow, rate_bps, max(rate_bps, min(limit_bps, line_bps)), line_bps)
    allocation = Allocation(
        tuple(routes), tuple(rates_bps), tuple(limits_bps), before.forecast, grant.rank, grant.eta_s
    )
    if not (solution := grant.solution):
        return allocation
    knows_sizes = all(flow.size_bytes != UNKNOWN for flow in record.request.flows)
    finish_s = dict(zip(numbers, solution.finish_s.tolist(), strict=True))
    forecast = Forecast(
        tuple(finish_s.get(number, 0.0) for number in range(len(routes))),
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


class Equipment:
    """Chooses what enforces a flow's rate. The ledger says which ids are taken.

    Ids go in rotation, so that one is not used again while its old entry may still be there.
    """

    def __init__(self, fabric: Fabric, ledger: Ledger, *, uses_meters: bool) -> None:
        self._fabric = fabric
        self._ledger = ledger
        self._uses_meters = uses_meters
        self._turns: dict[int | None, int] = {}  # by dpid for meters, and under None for queues

    def for_one_coflow(self) -> Callable[[Route, Route | None], Route]:
        """An `equip` for `allocation_of`. It knows the ids that it has given, which are not yet in the ledger."""
        given: set[tuple[int | None, int]] = set()

        def equip(route: Route, old: Route | None) -> Route:
            route = route._replace(meter_id=self._meter_id(route, old, given))
            if not self._fabric.wants_queues:
                return route
            queue_id = (old and old.queue_id) or self._take(None, _QUEUE_IDS, self._ledger.queues.get, given)
            ports = (Port(hop.dpid, hop.out_port) for hop in route.hops)
            queued_hops = tuple(i for i, port in enumerate(ports) if queue_id and self._fabric.may_have_queues(port))
            return route._replace(queue_id=queue_id, queued_hops=queued_hops)

        return equip

    def _meter_id(self, route: Route, old: Route | None, given: set[tuple[int | None, int]]) -> int | None:
        dpid = route.hops[0].dpid
        first, old_id = self._fabric.switches.get(dpid), old.meter_id if old and old.hops[0].dpid == dpid else None
        if first is None or (old_id and old_id in first.meter_ids):  # a range looks for None by going through every id
            return old_id
        if not (self._uses_meters and first.meter_ids):
            return None
        ids = first.meter_ids[:-1]  # the last limits packet-ins
        if meter_id := self._take(dpid, ids, lambda number: self._ledger.meters.get((dpid, number)), given):
            return meter_id
        raise NoRoomError(f"switch {switch_id(dpid)} has no room for another meter")

    def _take(
        self, pool: int | None, ids: range, holder_of: Callable[[int], int | None], given: set[tuple[int | None, int]]
    ) -> int | None:
        for _ in ids:
            turn = self._turns[pool] = self._turns.get(pool, 0) + 1
            number = ids[turn % len(ids)]
            if holder_of(number) is None and (pool, number) not in given:
                given.add((pool, number))
                return number
        return None
