"""Chooses what enforces a flow's rate: a meter and queues, as far as the switches have room."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

from controller.coflows.ledger import Ledger
from controller.coflows.records import Allocation, CoflowRecord, FlowRecord, Route
from controller.fabric.fabric import Fabric
from controller.fabric.view import View
from controller.openflow.fleet import Refusal
from controller.openflow.switch import Switch
from controller.ports.messages import FIRST_QUEUE_ID, LAST_QUEUE_ID

_QUEUE_IDS = range(FIRST_QUEUE_ID, LAST_QUEUE_ID + 1)
_REFUSED_S = 60.0  # after which a switch that refused a meter is offered more again
_WARNING_S = 2.0  # and a second for each 1,000 flows, which make reviews rarer

Given = dict[int | None, set[int]]  # ids that are not yet in the ledger: by dpid for meters, and under None for queues


class Equipment:
    """The ledger says which ids are taken. They go in rotation, so that none is used while its old entry may remain."""

    def __init__(self, fabric: Fabric, ledger: Ledger, *, uses_meters: bool) -> None:
        self._fabric = fabric
        self._ledger = ledger
        self._uses_meters = uses_meters
        self._turns: Counter[int | None] = Counter()
        self._refusals: dict[int, tuple[int, str, float]] = {}  # by dpid: the meters that fit, why, and until when

    def for_one_coflow(self, view: View, now_s: float) -> Callable[[Route, Route | None], Route]:
        """An `equip` for `allocation_of`. A flow that has gone without a meter gets one when there is room."""
        given: Given = {}

        def equip(route: Route, old: Route | None) -> Route:
            is_standing = route is old
            if route.meter_id is None and (meter_id := self._meter_id(route, old, given, now_s)):
                route = route._replace(meter_id=meter_id)
            if is_standing or not self._fabric.wants_queues:
                return route
            queue_id = (old and old.queue_id) or self._take(None, _QUEUE_IDS, self._ledger.queues.get, given)
            outs = [link for number in route.links if (link := view.links[number]).source_port]
            queued_hops = tuple(i for i, link in enumerate(outs) if queue_id and self._fabric.may_have_queues(link))
            return route._replace(queue_id=queue_id, queued_hops=queued_hops)

        return equip

    def without_meter(
        self, record: CoflowRecord, flow: FlowRecord, refusal: Refusal, now_s: float
    ) -> Allocation | None:
        """The allocation after a switch has refused a flow's meter, or the rule that uses it."""
        if not (record.allocation and flow.route and flow.route.meter_id):
            return None
        dpid, routes = refusal.switch.dpid, list(record.allocation.routes)
        self._refusals[dpid] = self._ledger.meter_counts[dpid] - 1, refusal.cause, now_s + _REFUSED_S
        routes[flow.number] = flow.route._replace(meter_id=None)
        self._has_room(refusal.switch, self._ledger.meter_counts[dpid], now_s)
        return replace(record.allocation, routes=tuple(routes))

    def _meter_id(self, route: Route, old: Route | None, given: Given, now_s: float) -> int | None:
        dpid = route.hops[0].dpid
        first, old_id = self._fabric.switches.get(dpid), old.meter_id if old and old.hops[0].dpid == dpid else None
        if first is None or (old_id and old_id in first.meter_ids):  # a range looks for None by going through every id
            return old_id
        count = self._ledger.meter_counts[dpid] + len(given.get(dpid, ()))
        if not (self._uses_meters and first.meter_ids and self._has_room(first, count, now_s)):
            return None
        return self._take(dpid, first.meter_ids[:-1], lambda number: self._ledger.meters.get((dpid, number)), given)

    def _has_room(self, switch: Switch, count: int, now_s: float) -> bool:
        """Whether a switch with `count` meters for flows can have another. If not, it says so."""
        room, cause = len(switch.meter_ids) - 1, ""  # the last limits packet-ins
        if (refusal := self._refusals.get(switch.dpid)) and now_s < refusal[2]:
            room, cause = min(room, refusal[0]), f" ({refusal[1]})"
        if count >= room:
            text = f"it has meters for only {room} flows{cause}, so the others that enter at it are not policed"
            switch.warnings.note("room", text, now_s + _WARNING_S + len(self._ledger.serials) / 1000)
        return count < room

    def _take(self, pool: int | None, ids: range, holder_of: Callable[[int], int | None], given: Given) -> int | None:
        taken = given.setdefault(pool, set())
        for _ in ids:
            self._turns[pool] += 1
            number = ids[self._turns[pool] % len(ids)]
            if holder_of(number) is None and number not in taken:
                taken.add(number)
                return number
        return None
