"""Follows flows on the switches' counters, and notices when they end or never start. It changes no coflow itself."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from controller.coflows.desired import meter_bps
from controller.coflows.framing import Framing
from controller.coflows.ledger import Ledger
from controller.coflows.progress import Conditions, FlowProgress, Progress, Reading
from controller.coflows.records import CoflowRecord, Failure, FlowRecord, Route
from controller.coflows.usage import Usage
from controller.config import Config
from controller.fabric.fabric import Fabric
from controller.openflow import wire
from controller.openflow.entries import Role, Rule, split_cookie
from controller.openflow.switch import Switch

_POLL_S = 0.25
_FLOWS_READ_PER_S = 2000  # with more flows than this allows, polls come less often


class Advance(NamedTuple):
    """A coflow's new progress, the numbers of the flows that have some, and whether it has run out of time."""

    coflow_id: str
    progress: Progress
    moved: list[int]
    failure: Failure | None


class Tracker:
    """`counting` has, for each switch, how many flows enter or leave there."""

    def __init__(self, config: Config, fabric: Fabric, ledger: Ledger, usage: Usage, counting: Counter[int]) -> None:
        self._usage = usage
        self._config = config
        self._fabric = fabric
        self._ledger = ledger
        self._counting = counting
        self._period_s = _POLL_S
        self._polled_s = self._polled_before_s = 0.0
        self._polling: set[Switch] = set()
        self._entered_bytes: dict[int, int] = {}  # by serial: the latest reading of the flow's first rule
        self._limits_bps: dict[int, tuple[float, ...]] = {}  # by serial, at its last few readings
        self._counted: defaultdict[str, dict[int, FlowProgress]] = defaultdict(dict)  # since the last tick
        self._sending: set[str] = set()  # the coflows whose counters rose in the latest poll

    def tick(self, now_s: float) -> Iterator[Advance]:
        """Give what the counters have shown since the last call, and ask for them again if that is due."""
        period_s = self._period_s = max(_POLL_S, self._counting.total() / 2 / _FLOWS_READ_PER_S)
        self._fabric.estimator.lag_s = period_s + _POLL_S
        is_due = now_s - self._polled_s >= period_s
        counted, self._counted = self._counted, defaultdict(dict)
        for coflow_id in [*counted, *(self._ledger.live.keys() - counted.keys() if is_due else ())]:
            if record := self._ledger.held(coflow_id):
                yield self._advance(record, counted[coflow_id], is_due, now_s)
        if is_due:
            self._poll(now_s)

    def rule_missing(self, dpid: int, rule: Rule) -> None:
        if found := self._find(dpid, rule.cookie, Role.EXIT):
            record, flow, _ = found
            self._counted[record.id][flow.number] = flow.progress.without_counters()

    def _poll(self, now_s: float) -> None:
        self._polling &= set(self._fabric.switches.values())
        for by_serial in self._entered_bytes, self._limits_bps:
            for serial in by_serial.keys() - self._ledger.serials:
                del by_serial[serial]
        self._usage.forget_ended()
        self._polled_before_s, self._polled_s, self._sending = self._polled_s, now_s, set()
        for dpid in +self._counting:
            switch = self._fabric.switches.get(dpid)
            if switch and switch not in self._polling:
                self._polling.add(switch)
                switch.dialogue.ask(wire.FLOW_COUNTERS, partial(self._take_counters, switch))

    def _find(self, dpid: int, cookie: int, role: Role) -> tuple[CoflowRecord, FlowRecord, Route] | None:
        """The flow that has this rule here in this role, with its very latest progress."""
        found_role, serial = split_cookie(cookie)
        if found_role != role or not (found := self._ledger.flow(serial)):
            return None
        record, flow = found
        if not flow.route or flow.route.hops[-1 if role == Role.EXIT else 0].dpid != dpid:
            return None
        newer = self._counted.get(record.id, {}).get(flow.number)
        return record, flow._replace(progress=newer) if newer else flow, flow.route

    def _take_counters(self, switch: Switch, reply: list[Any] | None, now_s: float) -> None:
        self._polling.discard(switch)
        frame_bytes = Framing("tcp", self._config.mtu).frame_bytes
        for counters in reply or ():
            reading = _reading(switch.dpid, counters, frame_bytes)
            if found := self._find(switch.dpid, counters.cookie, Role.ENTRY):
                # The link from the source also carries what the meter then drops.
                _, flow, route = found
                new_bytes = reading.wire_bytes - self._entered_bytes.get(flow.serial, flow.progress.reading.wire_bytes)
                self._entered_bytes[flow.serial] = reading.wire_bytes
                self._fabric.estimator.count_scheduled(route.directions[0], max(0, new_bytes))
            elif found := self._find(switch.dpid, counters.cookie, Role.EXIT):
                self._count(*found, reading, now_s)

    def _count(self, record: CoflowRecord, flow: FlowRecord, route: Route, reading: Reading, now_s: float) -> None:
        is_live, has_one_rule = record.phase.is_live, len(route.hops) == 1
        if flow.progress.is_done or not (is_live or reading.wire_bytes > flow.progress.reading.wire_bytes):
            return
        conditions = Conditions(
            flow.request.size_bytes,
            Framing(flow.request.protocol, self._config.mtu),
            route.line_bps,
            max(flow.rate_bps, min(self._usage.rate_bps(flow.serial), flow.limit_bps)),
            is_paused=not flow.rate_bps,
            metered_bps=self._widest_meter_bps(flow) if has_one_rule and route.meter_id else None,
        )
        progress, new_bytes = flow.progress.after(reading, conditions, now_s)
        self._usage.read_rule(flow.serial, reading.wire_bytes, self._period_s, now_s)
        if new_bytes:
            for direction in route.directions[0 if has_one_rule else 1 :]:
                self._fabric.estimator.count_scheduled(direction, new_bytes)
        if progress.last_byte_s > flow.progress.last_byte_s:
            self._sending.add(record.id)
        has_entered = bool(self._entered_bytes.get(flow.serial))
        if is_live and progress.has_ended(flow.request.size_bytes, now_s, has_entered=has_entered):
            progress = progress.finished(flow.request.size_bytes)
        self._counted[record.id][flow.number] = progress

    def _widest_meter_bps(self, flow: FlowRecord) -> float:
        """Counters lag, so the bytes of this reading may have passed under an earlier limit."""
        limits_bps = self._limits_bps[flow.serial] = (*self._limits_bps.get(flow.serial, ())[-3:], flow.limit_bps)
        return meter_bps(max(limits_bps))

    def _advance(self, record: CoflowRecord, counted: dict[int, FlowProgress], ages: bool, now_s: float) -> Advance:
        progress = replace(record.progress, quiet_s=0.0, idle_s=0.0) if record.id in self._sending else record.progress
        # Only the time up to the latest poll can be judged, and with many flows that was long ago.
        since_s = max(self._polled_before_s, record.started_s or math.inf)
        if ages and record.phase.is_live and self._polled_before_s and since_s < self._polled_s:
            flows = list(record.open_flows())
            progress = self._aged(progress, flows, self._polled_s - since_s, is_sending=record.id in self._sending)
            for flow in flows:
                if (
                    flow.progress.is_overdue(now_s)
                    and flow.route
                    and flow.route.hops[-1].dpid not in self._fabric.switches
                ):
                    counted[flow.number] = flow.progress.finished(flow.request.size_bytes)
        by_flow = list(progress.flows)
        for number, flow_progress in counted.items():
            by_flow[number] = flow_progress
        return Advance(record.id, replace(progress, flows=tuple(by_flow)), list(counted), self._failure(progress))

    def _aged(self, progress: Progress, flows: list[FlowRecord], elapsed_s: float, *, is_sending: bool) -> Progress:
        rates_bps = [flow.rate_bps for flow in flows if flow.progress.needs_bandwidth]
        may_send = any(rates_bps) or (progress.is_dormant and any(flow.is_routed for flow in flows))
        silent_s = elapsed_s if may_send and not is_sending else 0.0
        return replace(
            progress,
            quiet_s=progress.quiet_s + silent_s,
            # A sender that obeys its paces may be waiting for any one flow that is paused.
            idle_s=progress.idle_s + (silent_s if all(rates_bps) else 0.0),
            waited_s=progress.waited_s + (0.0 if may_send else elapsed_s),
            unrouted_s=0.0 if all(flow.is_routed for flow in flows) else progress.unrouted_s + elapsed_s,
        )

    def _failure(self, progress: Progress) -> Failure | None:
        if progress.idle_s > self._config.idle_timeout_s:
            return Failure(f"it sent nothing for {self._config.idle_timeout_s:g} s")
        if progress.unrouted_s > self._config.no_route_timeout_s:
            return Failure(f"it had no route for {self._config.no_route_timeout_s:g} s")
        return None


def _reading(dpid: int, counters: Any, frame_bytes: int) -> Reading:
    """A switch may keep only one of a rule's two counters. Full frames then give the other."""
    packets, wire_bytes = counters.packet_count, counters.byte_count
    if packets == wire_bytes == wire.UNSUPPORTED:
        return Reading(dpid)
    if wire_bytes == wire.UNSUPPORTED:
        return Reading(dpid, packets, packets * frame_bytes)
    return Reading(dpid, math.ceil(wire_bytes / frame_bytes) if packets == wire.UNSUPPORTED else packets, wire_bytes)
