"""Reads the counters of flows' rules, and makes sense of them. It changes no coflow itself."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable
from functools import partial
from typing import Any

from controller.coflows.desired import meter_bps
from controller.coflows.diagnosis import Signs
from controller.coflows.framing import Framing
from controller.coflows.ledger import Ledger
from controller.coflows.progress import COUNTER_LAG_S, SLOW_COUNTER_LAG_S, Conditions, FlowProgress, Reading
from controller.coflows.records import CoflowRecord, FlowRecord, Route
from controller.coflows.sources import Sources
from controller.coflows.usage import Usage
from controller.fabric.fabric import Fabric
from controller.openflow import wire
from controller.openflow.entries import LEASE_S, Role, Rule, split_cookie
from controller.openflow.switch import Switch
from corba.coflow import UNKNOWN

_PROMPT_S = 1.1  # a counter that rises twice within this is kept fresh
_SPREAD = 0.9  # of a long period, over which the switches are asked
_OBEYS_WITHIN_S = 2.0  # for a sender to hear of a pause, and its socket to drain
_CREDITED_S = 0.04  # by then Open vSwitch has usually credited a new rule with what it had not yet collected
_BASELINE_S = 1.0  # the longest that a registration waits for that

Found = tuple[CoflowRecord, FlowRecord, Route]


class Counters:
    """Open vSwitch credits a new rule with up to 500 ms of earlier packets that would have matched it.

    So a rule's first count is believed only as far as the flow's source has sent since it was registered.
    Where the source has other traffic, that proves little, so the rule is also read before the sender is answered.
    """

    def __init__(self, mtu: int, fabric: Fabric, ledger: Ledger, usage: Usage) -> None:
        self.sources = Sources(fabric, ledger)
        self.signs: dict[int, Signs] = {}  # by serial
        self.sending: set[str] = set()  # the coflows that have sent since the latest poll
        self._mtu = mtu
        self._fabric = fabric
        self._ledger = ledger
        self._usage = usage
        self._period_s = self._polled_s = 0.0
        self._polling: dict[Switch, float] = {}  # and since when
        self._turns: deque[tuple[float, Switch]] = deque()  # still to be asked in this poll, and when
        self._unread: dict[str, set[Switch]] = {}  # by coflow: those that have been asked for its baseline
        self._limits_bps: dict[int, tuple[float, ...]] = {}  # by serial, at its last few readings
        self._counted: defaultdict[str, dict[int, FlowProgress]] = defaultdict(dict)

    def take_counted(self) -> defaultdict[str, dict[int, FlowProgress]]:
        """The progress that is new since the last call, by coflow and flow."""
        counted, self._counted = self._counted, defaultdict(dict)
        return counted

    def has_entered(self, flow: FlowRecord) -> bool:
        """Whether a flow's first rule has counted anything."""
        if flow.route and len(flow.route.hops) == 1:
            return bool(flow.progress.reading.packets)
        return (
            flow.serial in self.signs and self.signs[flow.serial].entered_bytes > self.signs[flow.serial].earlier_bytes
        )

    def rule_missing(self, dpid: int, rule: Rule) -> None:
        if found := self._find(dpid, rule.cookie, Role.EXIT):
            record, flow, _ = found
            has_lapsed = rule.lapses and self._polled_s - flow.progress.read_s > LEASE_S / 2
            self._counted[record.id][flow.number] = flow.progress.without_counters(may_have_started=has_lapsed)

    def poll(self, dpids: Iterable[int], period_s: float, now_s: float) -> None:
        """Begin to ask these switches, as is done every `period_s`."""
        for gone in self._polling.keys() - self._fabric.switches.values():
            del self._polling[gone]
        for by_serial in self.signs, self._limits_bps:
            for serial in by_serial.keys() - self._ledger.serials:
                del by_serial[serial]
        self._unread = {key: unread for key, unread in self._unread.items() if key in self._ledger.live}
        self._usage.forget_ended()
        self.sources.forget_ended()
        elapsed_s, self._period_s, self._polled_s, self.sending = now_s - self._polled_s, period_s, now_s, set()
        switches = [switch for dpid in sorted(dpids) if (switch := self._fabric.switches.get(dpid))]
        spread_s = max(0.0, period_s - _PROMPT_S) * _SPREAD
        self._turns = deque((now_s + spread_s * n / len(switches), switch) for n, switch in enumerate(switches))
        if not all(switch.counts_promptly for switch in switches):
            self._presume(min(elapsed_s, 2 * period_s), now_s)

    def ask(self, now_s: float) -> None:
        """Ask the switches whose turn has come. Many flows' counters would hold up the loop if they came together."""
        while self._turns and self._turns[0][0] <= now_s:
            switch = self._turns.popleft()[1]
            if switch not in self._polling and self._fabric.switches.get(switch.dpid) is switch:
                self._polling[switch] = now_s
                switch.dialogue.ask(wire.FLOW_COUNTERS, partial(self._take_counters, switch))

    def has_baseline(self, record: CoflowRecord, waited_s: float) -> bool:
        """Call it once a new coflow's rules are in, until they have been read as far as that is needed."""
        if record.id not in self._unread:
            flows = (flow for flow in record.open_flows() if self.sources.has_just_sent(flow.serial))
            dpids = {flow.route.hops[end].dpid for flow in flows if flow.route for end in (0, -1)}
            unread = {switch for dpid in dpids if (switch := self._fabric.switches.get(dpid)) and switch.ovs_version}
            if unread and waited_s < _CREDITED_S:
                return False
            self._unread[record.id] = unread
            for switch in unread:
                switch.dialogue.ask(wire.FLOW_COUNTERS, partial(self._take_baseline, unread, switch))
        return not self._unread[record.id] or waited_s > _BASELINE_S

    def _take_baseline(self, unread: set[Switch], switch: Switch, reply: list[Any] | None, now_s: float) -> None:
        unread.discard(switch)
        self._take_counters(switch, reply, now_s)

    def _presume(self, elapsed_s: float, now_s: float) -> None:
        """Where counters are slow, a link's bytes are taken for its flows', up to all that they may send."""
        for record, flow in self._ledger.flows():
            if flow.route and flow.progress.needs_bandwidth and self._usage.is_counted_slowly(flow.route):
                for direction in flow.route.directions:
                    self._fabric.estimator.count_scheduled(direction, meter_bps(flow.limit_bps) * elapsed_s / 8)
                if self._usage.is_presumed_to_send(flow.route, now_s):
                    self.sending.add(record.id)

    def _find(self, dpid: int, cookie: int, role: Role) -> Found | None:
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
        frame_bytes = Framing("tcp", self._mtu).frame_bytes
        if reply != []:
            _note_whether_it_counts(switch, reply)
        for counters in reply or ():
            reading = _reading(switch.dpid, counters, frame_bytes)
            if found := self._find(switch.dpid, counters.cookie, Role.ENTRY):
                if self._is_baseline(*found[:2]):
                    signs = self._signs_of(found[1])
                    signs.entered_bytes = signs.earlier_bytes = reading.wire_bytes
                self._count_entry(*found[1:], reading, now_s)
            elif found := self._find(switch.dpid, counters.cookie, Role.EXIT):
                flow = found[1]
                is_first = reading.wire_bytes and not (flow.progress.reading.wire_bytes or flow.progress.payload_bytes)
                if is_first and switch.ovs_version and self.sources.is_marked(flow.serial):
                    count = partial(self._count_first, switch, counters.cookie, reading, self._is_baseline(*found[:2]))
                    self.sources.measure(flow.serial, count)
                else:
                    self._count_exit(switch, *found, reading, now_s)
        self._polling.pop(switch, None)
        self.sources.ask()

    def _is_baseline(self, record: CoflowRecord, flow: FlowRecord) -> bool:
        return record.phase.is_registering and self.sources.has_just_sent(flow.serial)

    def _count_entry(self, flow: FlowRecord, route: Route, reading: Reading, now_s: float) -> None:
        signs = self._signs_of(flow)
        new_bytes, signs.entered_bytes = reading.wire_bytes - signs.entered_bytes, reading.wire_bytes
        if new_bytes > 0:
            signs.entered_s = now_s
            if not self._usage.is_counted_slowly(route):  # the link from the source also carries what the meter drops
                share = flow.framing(self._mtu).metered_share(*reading[1:])
                self._fabric.estimator.count_scheduled(route.directions[0], new_bytes / share)

    def _count_first(
        self, switch: Switch, cookie: int, reading: Reading, is_baseline: bool, sent_bytes: int | None, now_s: float
    ) -> None:
        found = self._find(switch.dpid, cookie, Role.EXIT)
        if not found or found[1].progress.reading.wire_bytes:
            return
        record, flow, route = found
        if is_baseline:  # only a sender that did not wait for its answer can have sent any of it
            unseen_bytes, sent_bytes = min(reading.wire_bytes, sent_bytes or 0), 0
            flow = flow._replace(progress=flow.progress._replace(unseen_bytes=unseen_bytes))
        if sent_bytes is not None and (earlier_bytes := reading.wire_bytes - sent_bytes) > 0:
            earlier = Reading(switch.dpid, reading.packets * earlier_bytes // reading.wire_bytes, earlier_bytes)
            flow = flow._replace(progress=flow.progress._replace(reading=earlier))
            signs = self._signs_of(flow)
            signs.earlier_packets, signs.left_s = reading.packets if earlier_bytes > sent_bytes else 0, now_s
        self._count_exit(switch, record, flow, route, reading, now_s)

    def _count_exit(
        self, switch: Switch, record: CoflowRecord, flow: FlowRecord, route: Route, reading: Reading, now_s: float
    ) -> None:
        is_live, has_one_rule = record.phase.is_live, len(route.hops) == 1
        if flow.progress.is_done or not (is_live or reading.wire_bytes > flow.progress.reading.wire_bytes):
            return
        framing = Framing(flow.request.protocol, self._mtu)
        conditions = Conditions(
            UNKNOWN if record.request.repeats else flow.request.size_bytes,
            framing,
            route.line_bps,
            max(flow.rate_bps, min(self._usage.rate_bps(flow.serial), flow.limit_bps)),
            is_paused=self._may_be_waiting(flow, now_s) or bool(self._ledger.awaited_by(record)),
            names_port=bool(flow.match.specificity),
            lag_s=COUNTER_LAG_S if switch.counts_promptly else SLOW_COUNTER_LAG_S,
            metered_bps=self._widest_meter_bps(flow) if has_one_rule and route.meter_id else None,
        )
        progress, new_bytes = flow.progress.after(reading, conditions, now_s)
        if switch.counts_promptly:
            self._usage.read_rule(flow.serial, reading.wire_bytes, self._period_s, now_s)
            wire_bytes = new_bytes / framing.metered_share(*reading[1:])
            for direction in route.directions[0 if has_one_rule else 1 :] if new_bytes else ():
                self._fabric.estimator.count_scheduled(direction, wire_bytes)
        if new_bytes:
            signs = self._signs_of(flow)
            switch.counts_promptly |= now_s - signs.left_s < _PROMPT_S
            signs.left_s = now_s
        if progress.last_byte_s > flow.progress.last_byte_s:
            self.sending.add(record.id)
        is_fresh = self._polling.get(switch, now_s) >= self._fabric.stalled_s
        has_entered = (not has_one_rule and self.has_entered(flow)) or self._has_left_unseen(flow, progress)
        has_ended = progress.has_ended(conditions, now_s, has_entered=has_entered) or (
            progress.is_just_short(conditions, now_s) and self._has_left_whole(flow, reading, framing)
        )
        if is_live and is_fresh and has_ended and not record.request.repeats:
            progress = progress.finished(flow.request.size_bytes)
        self._counted[record.id][flow.number] = progress

    def _has_left_unseen(self, flow: FlowRecord, progress: FlowProgress) -> bool:
        """Whether its counters were lost, and its source has sent as much as all of it outside any flow."""
        size_bytes = flow.request.size_bytes
        if size_bytes == UNKNOWN or not progress.backoff_ends_s:
            return False
        return self.sources.stray_bytes(flow.serial) >= size_bytes

    def _has_left_whole(self, flow: FlowRecord, reading: Reading, framing: Framing) -> bool:
        """Whether its first rule's count, with what its source has sent outside any flow, makes up its size."""
        signs = self._signs_of(flow)
        counted_bytes = max(signs.entered_bytes - signs.earlier_bytes, reading.wire_bytes)
        sent_bytes = counted_bytes + max(self.sources.stray_bytes(flow.serial), 0.0)
        return flow.request.size_bytes != UNKNOWN and framing.pace_bps(sent_bytes) >= flow.request.size_bytes * 0.995

    def _may_be_waiting(self, flow: FlowRecord, now_s: float) -> bool:
        """Whether a flow's silence may be its sender obeying a pause. One that has sent well into a pause does not."""
        signs = self._signs_of(flow)
        if flow.rate_bps or not flow.is_routed:
            signs.promised_s = now_s
        has_borrowed = flow.progress.last_byte_s > max(signs.promised_s + _OBEYS_WITHIN_S, 0.0)
        return not (flow.rate_bps or has_borrowed)

    def _signs_of(self, flow: FlowRecord) -> Signs:
        if flow.serial not in self.signs:
            progress = flow.progress  # which has bytes already if we have taken the flow over
            promised_s = progress.read_s if progress.payload_bytes else -math.inf
            self.signs[flow.serial] = Signs(progress.reading.wire_bytes, promised_s=promised_s)
        return self.signs[flow.serial]

    def _widest_meter_bps(self, flow: FlowRecord) -> float:
        """Counters lag, so the bytes of this reading may have passed under an earlier limit."""
        limits_bps = self._limits_bps[flow.serial] = (*self._limits_bps.get(flow.serial, ())[-3:], flow.limit_bps)
        return meter_bps(max(limits_bps))


def _note_whether_it_counts(switch: Switch, reply: list[Any] | None) -> None:
    counts = reply is not None and not any(each.packet_count == each.byte_count == wire.UNSUPPORTED for each in reply)
    if counts != switch.counts_rules:
        switch.counts_rules, switch.counts_promptly = counts, counts and bool(switch.ovs_version)
        switch.warnings.clear("counters")
        if not counts:
            switch.warnings.note("counters", "it keeps no counters for rules, so senders must call complete")


def _reading(dpid: int, counters: Any, frame_bytes: int) -> Reading:
    """A switch may keep only one of a rule's two counters. Full frames then give the other."""
    packets, wire_bytes = counters.packet_count, counters.byte_count
    if packets == wire_bytes == wire.UNSUPPORTED:
        return Reading(dpid)
    if wire_bytes == wire.UNSUPPORTED:
        return Reading(dpid, packets, packets * frame_bytes)
    return Reading(dpid, math.ceil(wire_bytes / frame_bytes) if packets == wire.UNSUPPORTED else packets, wire_bytes)
