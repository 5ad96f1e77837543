"""Follows flows on the switches' counters, and notices when they end or never start."""

import math
from functools import partial
from typing import Any

from controller.coflows.enforcer import Enforcer
from controller.coflows.framing import Framing
from controller.coflows.ledger import Ledger
from controller.coflows.records import CoflowRecord, FlowRecord
from controller.config import Config
from controller.fabric.fabric import Fabric
from controller.openflow import wire
from controller.openflow.entries import Role, Rule, split_cookie
from controller.openflow.switch import Switch

_POLL_S = 0.25
_FLOWS_READ_PER_S = 2000  # with more flows than this allows, polls come less often


class Tracker:
    def __init__(self, config: Config, fabric: Fabric, ledger: Ledger, enforcer: Enforcer) -> None:
        self._config = config
        self._fabric = fabric
        self._ledger = ledger
        self._enforcer = enforcer
        self._polled_s = self._polled_before_s = 0.0
        self._moved: set[str] = set()  # the coflows whose counters rose in the latest poll
        self._polling: set[Switch] = set()
        self._entered_bytes: dict[int, int] = {}  # by serial: the latest reading of the flow's first rule
        self._counted = dict(ledger.live)  # since the last review, which an earlier controller may have died before

    def tick(self, now_s: float) -> None:
        self._review(now_s)
        period_s = max(_POLL_S, self._enforcer.counting.total() / 2 / _FLOWS_READ_PER_S)
        self._fabric.estimator.lag_s = period_s + _POLL_S
        if now_s - self._polled_s < period_s:
            return
        self._polling &= set(self._fabric.switches.values())
        self._entered_bytes = {s: count for s, count in self._entered_bytes.items() if s in self._ledger.flows}
        for record in list(self._ledger.live.values()):
            # Only the time up to the latest poll can be judged, and with many flows that was long ago.
            if record.started_s and self._polled_before_s and record.started_s < self._polled_s:
                self._age(record, self._polled_s - max(self._polled_before_s, record.started_s), now_s)
        self._polled_before_s, self._polled_s, self._moved = self._polled_s, now_s, set()
        for dpid in +self._enforcer.counting:
            switch = self._fabric.switches.get(dpid)
            if switch and switch not in self._polling:
                self._polling.add(switch)
                switch.dialogue.ask(wire.FLOW_COUNTERS, partial(self._take_counters, switch))

    def rule_missing(self, dpid: int, rule: Rule) -> None:
        if found := self._find(dpid, rule.cookie, Role.EXIT):
            found[1].progress.lose_sight()

    def _find(self, dpid: int, cookie: int, role: Role) -> tuple[CoflowRecord, FlowRecord] | None:
        found_role, serial = split_cookie(cookie)
        found = self._ledger.flows.get(serial) if found_role == role else None
        if found and found[1].hops and found[1].hops[-1 if role == Role.EXIT else 0].dpid == dpid:
            return found
        return None

    def _take_counters(self, switch: Switch, reply: list[Any] | None, now_s: float) -> None:
        self._polling.discard(switch)
        frame_bytes = Framing("tcp", self._config.mtu).frame_bytes
        for counters in reply or ():
            _fill_in(counters, frame_bytes)
            if found := self._find(switch.dpid, counters.cookie, Role.ENTRY):
                # The link from the source also carries what the meter then drops.
                flow = found[1]
                new_bytes = counters.byte_count - self._entered_bytes.get(flow.serial, flow.progress.wire_bytes)
                self._entered_bytes[flow.serial] = counters.byte_count
                self._fabric.estimator.count_scheduled(flow.directions[0], max(0, new_bytes))
            elif found := self._find(switch.dpid, counters.cookie, Role.EXIT):
                record, flow = found
                if record.is_live and not flow.done:
                    self._follow(record, flow, counters, now_s)
                elif record.state == "completed" and counters.byte_count > flow.progress.wire_bytes:
                    self._count(flow, counters, now_s)
                    self._ledger.note_change(record)

    def _count(self, flow: FlowRecord, counters: Any, now_s: float) -> None:
        alone = len(flow.hops) == 1
        framing = Framing(flow.match.protocol, self._config.mtu)
        with_drops = alone and flow.meter_id is not None
        new_bytes = flow.progress.count(
            counters.packet_count, counters.byte_count, framing, flow.rate_bps, now_s, with_drops=with_drops
        )
        if new_bytes:
            for direction in flow.directions[0 if alone else 1 :]:
                self._fabric.estimator.count_scheduled(direction, new_bytes)

    def _follow(self, record: CoflowRecord, flow: FlowRecord, counters: Any, now_s: float) -> None:
        needed_bandwidth, end_s = flow.needs_bandwidth, flow.progress.end_s
        self._count(flow, counters, now_s)
        if flow.progress.end_s > end_s:
            self._ledger.version += record.is_dormant
            record.idle_s = 0.0
            self._moved.add(record.id)
        if flow.progress.is_done(flow.size_bytes, now_s, has_entered=bool(self._entered_bytes.get(flow.serial))):
            self._ledger.finish_flow(record, flow)
        if flow.done or needed_bandwidth != flow.needs_bandwidth:
            self._counted[record.id] = record

    def _review(self, now_s: float) -> None:
        records, self._counted = self._counted, {}
        for record in records.values():
            if record.is_live and not any(self._ledger.open_flows(record)):
                self._ledger.end(record, "completed", now_s)
            elif record.is_live and not any(flow.needs_bandwidth for flow in record.flows):
                self._ledger.version += 1  # others can have its bandwidth while we make sure that it has ended

    def _age(self, record: CoflowRecord, elapsed_s: float, now_s: float) -> None:
        flows = list(self._ledger.open_flows(record))
        for flow in flows:
            if flow.progress.is_overdue(now_s) and flow.hops[-1].dpid not in self._fabric.switches:
                self._ledger.finish_flow(record, flow)
                self._counted[record.id] = record
        if any(flow.rate_bps or (flow.routed and record.is_dormant) for flow in flows):
            record.idle_s += 0.0 if record.id in self._moved else elapsed_s
        else:
            record.waited_s += elapsed_s
        record.unrouted_s = 0.0 if all(flow.routed for flow in flows) else record.unrouted_s + elapsed_s
        if record.idle_s > self._config.idle_timeout_s:
            self._ledger.end(record, "failed", now_s, f"it sent nothing for {self._config.idle_timeout_s:g} s")
        elif record.unrouted_s > self._config.no_route_timeout_s:
            self._ledger.end(record, "failed", now_s, f"it had no route for {self._config.no_route_timeout_s:g} s")


def _fill_in(counters: Any, frame_bytes: int) -> None:
    """A switch may keep only one of a rule's two counters. Full frames then give the other."""
    if counters.byte_count == counters.packet_count == wire.UNSUPPORTED:
        counters.byte_count = counters.packet_count = 0
    elif counters.byte_count == wire.UNSUPPORTED:
        counters.byte_count = counters.packet_count * frame_bytes
    elif counters.packet_count == wire.UNSUPPORTED:
        counters.packet_count = math.ceil(counters.byte_count / frame_bytes)
