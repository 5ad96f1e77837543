"""A meter for each flow on its first switch, as far as the switches have room."""

import math
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

from controller.coflows import tuning
from controller.coflows.enforcement.method import Grant, Method, Place, warning_ends_s
from controller.coflows.ledger.ledger import Ledger
from controller.coflows.model.metering import burst_bits, least_limit_bps, meter_bps, shaping_port
from controller.coflows.model.records import CoflowRecord, FlowRecord, Phase, Route
from controller.fabric.fabric import Fabric
from controller.openflow.entries import Entry, Meter, MeterId, Rule
from controller.openflow.fleet import Refusal
from controller.openflow.switch import Switch


class _Debt(NamedTuple):
    bits: float
    repaying_bps: float
    at_s: float


class Meters(Method):
    """Ids go in rotation, so that none is used while its old entry may remain. With `is_on` off, none is given."""

    def __init__(self, fabric: Fabric, ledger: Ledger, *, is_on: bool) -> None:
        self._fabric = fabric
        self._ledger = ledger
        self._is_on = is_on
        self._rotation: Counter[int] = Counter()  # by dpid
        self._given: dict[int, set[int]] = {}  # by dpid: ids that have yet to reach the ledger
        self._refusals: dict[int, tuple[int, str, float]] = {}  # by dpid: the meters that fit, why, and until when
        self._debts: dict[int, _Debt] = {}  # by serial

    def equip(self, flow: FlowRecord, route: Route, grant: Grant, now_s: float) -> Route:
        """A flow that has gone without a meter gets one when there is room."""
        if grant.has_class and not grant.is_limited:
            return route if route.meter_id is None else route._replace(meter_id=None)
        dpid, old = route.hops[0].dpid, flow.route
        first, meter_id = self._fabric.switches.get(dpid), old.meter_id if old and old.hops[0].dpid == dpid else None
        if first and not first.polices:
            meter_id = None
        elif first and not (meter_id and meter_id in first.meter_ids):  # a range looks for None among all its ids
            meter_id = self._take_id(first, now_s) if self._is_on and first.meter_ids else None
        return route if meter_id == route.meter_id else route._replace(meter_id=meter_id)

    def limit_bps(self, flow: FlowRecord, route: Route, wanted_bps: float, now_s: float) -> float:
        """Each change refills a meter's bucket, which is more than the flow was granted, so that counts as a debt.

        A limit does not rise while the debt is over a few buckets, and what the flow is denied meanwhile repays it.
        That is at most a rise and a fall at the rate that it waits for, however large its earlier buckets were.
        """
        if route.meter_id:
            wanted_bps = least_limit_bps(wanted_bps, route, self._fabric.view)
        held_bps, debt = flow.limit_bps, self._debts.get(flow.serial)
        if not (flow.route and flow.route.meter_id and route.meter_id) or (wanted_bps == held_bps and debt is None):
            return wanted_bps
        owed_bits = max(0.0, debt.bits - debt.repaying_bps * (now_s - debt.at_s)) if debt else 0.0
        bucket_bits = burst_bits(wanted_bps, route.line_bps)
        if wanted_bps > held_bps:
            owed_bits = min(owed_bits, (tuning.FREE_BUCKETS + 2) * bucket_bits)
        limit_bps = min(held_bps, wanted_bps) if owed_bits > tuning.FREE_BUCKETS * bucket_bits else wanted_bps
        if limit_bps != held_bps and limit_bps < route.line_bps:  # its own link keeps an open meter from passing more
            owed_bits += bucket_bits
        if owed_bits:
            self._debts[flow.serial] = _Debt(owed_bits, wanted_bps - limit_bps * (2 - tuning.METER_SLACK), now_s)
        else:
            self._debts.pop(flow.serial, None)
        return limit_bps

    def add_entries(self, record: CoflowRecord, flow: FlowRecord, rules: list[Rule]) -> dict[Place, Entry]:
        if not (route := flow.route) or route.meter_id is None:
            return {}
        rules[0] = rules[0]._replace(meter=route.meter_id, lapses=True)  # no limit may outlast the controller
        is_shaped = (port := shaping_port(record, flow)) and port not in self._fabric.unqueued
        limit_bps = tuning.CRAWL_BPS if is_shaped else flow.limit_bps
        meter = Meter(_kilo(meter_bps(limit_bps)), _kilo(burst_bits(limit_bps, route.line_bps)))
        return {(route.hops[0].dpid, MeterId(route.meter_id)): meter}

    def follow(self, serial: int, found: tuple[CoflowRecord, FlowRecord] | None) -> None:
        self._given.clear()
        if found is None:
            self._debts.pop(serial, None)

    def do_without(self, record: CoflowRecord, flow: FlowRecord, refusal: Refusal, now_s: float) -> None:
        """A switch has refused a flow's meter, or the rule that uses it."""
        if record.allocation and flow.route and flow.route.meter_id:
            dpid, routes = refusal.switch.dpid, list(record.allocation.routes)
            count = self._ledger.index.meter_counts[dpid]
            self._refusals[dpid] = count - 1, refusal.cause, now_s + tuning.METER_REFUSED_S
            self._has_room(refusal.switch, count, now_s)
            routes[flow.number] = flow.route._replace(meter_id=None)
            allocation = replace(record.allocation, routes=tuple(routes))
            self._ledger.allocate(record.id, allocation, [flow.number], is_whole=record.phase is not Phase.PLANNING)

    def _take_id(self, switch: Switch, now_s: float) -> int | None:
        dpid, ids, index = switch.dpid, switch.meter_ids[:-1], self._ledger.index
        given = self._given[dpid] = {each for each in self._given.get(dpid, ()) if (dpid, each) not in index.meters}
        if not self._has_room(switch, index.meter_counts[dpid] + len(given), now_s):
            return None
        while True:
            self._rotation[dpid] += 1
            number = ids[self._rotation[dpid] % len(ids)]
            if (dpid, number) not in index.meters and number not in given:
                given.add(number)
                return number

    def _has_room(self, switch: Switch, count: int, now_s: float) -> bool:
        """Whether a switch with `count` meters for flows can have another. If not, it says so until the next review."""
        room, cause = len(switch.meter_ids) - 1, ""  # the last limits packet-ins
        if (refusal := self._refusals.get(switch.dpid)) and now_s < refusal[2]:
            room, cause = min(room, refusal[0]), f" ({refusal[1]})"
        if count >= room:
            text = f"it has meters for only {room} flows{cause}, so the others that enter at it are not policed"
            switch.warnings.note("room", text, warning_ends_s(self._ledger.flow_count, now_s))
        return count < room


def _kilo(bits: float) -> int:
    return min(math.ceil(bits / 1000), 2**32 - 1)
