"""Flows' progress and ends from the counters of their first and last rules."""

import math
from collections import deque
from functools import partial
from typing import Any

from controller.coflows import tuning
from controller.coflows.ledger.ledger import Ledger
from controller.coflows.model.framing import Framing
from controller.coflows.model.metering import meter_bps
from controller.coflows.model.progress import FlowProgress, Reading
from controller.coflows.model.records import CoflowRecord, FlowRecord, Route
from controller.coflows.tracking.activity import Speedometer, Watch
from controller.coflows.tracking.counting import (
    Conditions,
    allowing_for_head_start,
    has_ended,
    is_just_short,
    progress_after,
)
from controller.coflows.tracking.observations import Observations, Source
from controller.coflows.tracking.port_counters import presumed_bytes, read_ports, stray_bytes_of
from controller.fabric.fabric import Fabric
from controller.openflow import wire
from controller.openflow.entries import Role, Rule, split_cookie
from controller.openflow.switch import Switch
from corba.coflow import UNKNOWN

_PROMPT_S = 1.1  # a counter that rises twice within this is refreshed every second or sooner

Found = tuple[CoflowRecord, FlowRecord, Route, Watch]


class RuleCounters(Source):
    """Open vSwitch credits a new rule with up to 500 ms of earlier packets that would have matched it.

    So a rule's first count is believed only as far as the flow's source has sent since it was registered.
    Where the source has other traffic, that proves little. So if that traffic may have matched the rule, the rule is
    also read before the sender is answered.
    """

    def __init__(
        self,
        mtu: int,
        fabric: Fabric,
        ledger: Ledger,
        observations: Observations,
    ) -> None:
        self._mtu = mtu
        self._fabric = fabric
        self._ledger = ledger
        self._observations = observations
        self._period_s = self._polled_s = 0.0
        self._asked_s: dict[Switch, float] = {}  # those that have yet to answer
        self._unasked: deque[tuple[float, Switch]] = deque()  # in this poll, and when each is due
        self._baselines: dict[str, set[Switch]] = {}  # by coflow: the switches that have yet to give its first counts
        self._is_presuming = False
        self._disturbed_s = -math.inf  # when the network last changed, or lost a rule
        self._version = fabric.version

    def is_ready(self, record: CoflowRecord, waited_s: float) -> bool:
        if record.id not in self._baselines:
            flows = (flow for flow in record.open_flows() if _had_just_sent(self._observations.watch(flow)))
            dpids = {flow.route.hops[end].dpid for flow in flows if flow.route for end in (0, -1)}
            unread = {switch for dpid in dpids if (switch := self._fabric.switches.get(dpid)) and switch.ovs_version}
            if unread and waited_s < tuning.CREDITED_S:
                return False
            self._baselines[record.id] = unread
            for switch in unread:
                switch.dialogue.ask(wire.FLOW_COUNTERS, partial(self._take_counters, switch, unread))
        return not self._baselines[record.id] or waited_s > 2 * tuning.REFRESH_S

    def poll(self, period_s: float, now_s: float) -> None:
        connected = self._fabric.switches
        if self._version != self._fabric.version:
            self._version, self._disturbed_s = self._fabric.version, now_s
        self._asked_s = {switch: at_s for switch, at_s in self._asked_s.items() if connected.get(switch.dpid) is switch}
        self._baselines = {key: unread for key, unread in self._baselines.items() if key in self._ledger.live}
        elapsed_s, self._period_s, self._polled_s = now_s - self._polled_s, period_s, now_s
        switches = [connected[dpid] for dpid in sorted(+self._ledger.index.end_counts) if dpid in connected]
        # Many flows' counters would hold up the loop if they came together. The last must come within the period.
        spread_s = (period_s - tuning.POLL_S) * 0.9
        self._unasked = deque((now_s + spread_s * n / len(switches), switch) for n, switch in enumerate(switches))
        was_presuming, self._is_presuming = self._is_presuming, not all(each.counts_promptly for each in switches)
        if self._is_presuming or was_presuming:
            self._presume(min(elapsed_s, 2 * period_s), now_s)

    def tick(self, now_s: float) -> None:
        while self._unasked and self._unasked[0][0] <= now_s:
            switch = self._unasked.popleft()[1]
            if switch not in self._asked_s and self._fabric.switches.get(switch.dpid) is switch:
                self._asked_s[switch] = now_s
                switch.dialogue.ask(wire.FLOW_COUNTERS, partial(self._take_counters, switch, set()))

    def rule_missing(self, dpid: int, rule: Rule) -> None:
        role, self._disturbed_s = split_cookie(rule.cookie)[0], self._polled_s
        if role in (Role.ENTRY, Role.EXIT) and (found := self._find(dpid, rule.cookie)):
            record, flow, route, watch = found
            progress = flow.progress.without_counters() if role == Role.EXIT else flow.progress
            if role == Role.ENTRY or len(route.hops) == 1:
                progress, watch.entered_bytes, watch.earlier_bytes = progress._replace(lost_entry=True), 0, 0
            self._report(record, flow, progress)

    def _presume(self, elapsed_s: float, now_s: float) -> None:
        """Where counters are slow, a link's bytes are taken for its flows', up to all that they may send.

        Such a flow has the benefit of the doubt while all its links carry traffic.
        """
        estimator = self._fabric.estimator
        for _, flow in self._ledger.flows():
            is_slow = flow.route and flow.progress.needs_bandwidth and self._is_counted_slowly(flow.route)
            directions = flow.route.directions if flow.route and is_slow else []
            for direction in directions:
                estimator.count_scheduled(direction, meter_bps(flow.limit_bps) * elapsed_s / 8)
            loaded_s = min(map(estimator.loaded_s, directions), default=-math.inf)
            self._observations.watch(flow).is_unobserved = now_s - loaded_s < tuning.SLOW_COUNTER_LAG_S

    def _is_counted_slowly(self, route: Route) -> bool:
        last = self._fabric.switches.get(route.hops[-1].dpid)
        return last is not None and not last.counts_promptly

    def _find(self, dpid: int, cookie: int) -> Found | None:
        """The flow whose first or last rule this is."""
        role, serial = split_cookie(cookie)
        if not (found := self._observations.latest(serial)) or not (route := found[1].route):
            return None
        if route.hops[-1 if role == Role.EXIT else 0].dpid != dpid:
            return None
        record, flow = found
        watch = self._observations.watch(flow)
        return record, flow._replace(progress=watch.by_switches) if watch.by_switches else flow, route, watch

    def _take_counters(self, switch: Switch, unread: set[Switch], reply: list[Any] | None, now_s: float) -> None:
        unread.discard(switch)
        frame_bytes, wishes = Framing("tcp", self._mtu).frame_bytes, []
        if reply != []:
            _note_whether_it_counts(switch, reply)
        if self._asked_s.get(switch, now_s) < self._fabric.stalled_s - tuning.STALL_S:
            reply = None  # it may be from before we stood still, and would hide that nothing was read meanwhile
        else:
            switch.counted_s = now_s
        for counters in reply or ():
            if not (found := self._find(switch.dpid, counters.cookie)):
                continue
            (record, flow, _, watch), reading = found, _reading(switch.dpid, counters, frame_bytes)
            is_baseline = _had_just_sent(watch) and record.phase.is_registering
            is_first = reading.wire_bytes and not (flow.progress.reading.wire_bytes or flow.progress.payload_bytes)
            if split_cookie(counters.cookie)[0] == Role.ENTRY:
                if is_baseline:
                    watch.entered_bytes = watch.earlier_bytes = reading.wire_bytes
                self._count_entry(found, reading, now_s)
            elif is_first and switch.ovs_version and watch.source:
                count = partial(self._count_first, switch, counters.cookie, reading, is_baseline)
                wishes.append((watch.source.port, count))
            else:
                self._count_exit(switch, found, reading, now_s)
        self._asked_s.pop(switch, None)
        read_ports(self._fabric, wishes)

    def _count_entry(self, found: Found, reading: Reading, now_s: float) -> None:
        record, flow, route, watch = found
        new_bytes, watch.entered_bytes = reading.wire_bytes - watch.entered_bytes, reading.wire_bytes
        if new_bytes < 0 and not flow.progress.lost_entry:
            self._report(record, flow, flow.progress._replace(lost_entry=True))
        is_news, watch.is_entry_read = watch.is_entry_read or not watch.stored_bytes, True
        if new_bytes > 0:
            watch.entered_s = now_s if is_news else watch.entered_s  # or else it may have been dropped long ago
            watch.all_entered_bytes += new_bytes
            if not self._is_counted_slowly(route):  # the link from the source also carries what the meter drops
                share = flow.framing(self._mtu).metered_share(*reading[1:])
                self._fabric.estimator.count_scheduled(route.directions[0], new_bytes / share)

    def _count_first(
        self, switch: Switch, cookie: int, reading: Reading, is_baseline: bool, port_bytes: int | None, now_s: float
    ) -> None:
        found = self._find(switch.dpid, cookie)
        if not found or found[1].progress.reading.wire_bytes:
            return
        (record, flow, route, watch), sent_bytes = found, None
        if watch.source and port_bytes is not None and port_bytes >= watch.source.received_bytes:
            sent_bytes = port_bytes - watch.source.received_bytes
        progress = flow.progress
        if is_baseline:  # only a sender that did not wait for its answer can have sent any of it
            progress, sent_bytes = progress._replace(unseen_bytes=min(reading.wire_bytes, sent_bytes or 0)), 0
        if sent_bytes is not None and (earlier_bytes := reading.wire_bytes - sent_bytes) > 0:
            earlier = Reading(switch.dpid, reading.packets * earlier_bytes // reading.wire_bytes, earlier_bytes)
            progress = progress._replace(reading=earlier)
            watch.earlier_packets, watch.left_s = reading.packets if earlier_bytes > sent_bytes else 0, now_s
        self._count_exit(switch, (record, flow._replace(progress=progress), route, watch), reading, now_s)

    def _count_exit(self, switch: Switch, found: Found, reading: Reading, now_s: float) -> None:
        record, flow, route, watch = found
        is_live, has_one_rule = record.phase.is_live, len(route.hops) == 1
        if flow.progress.is_done or not (is_live or reading.wire_bytes > flow.progress.reading.wire_bytes):
            return
        if flow.rate_bps or not flow.is_routed:
            watch.allowed_s = now_s
        watch.limits_bps = *watch.limits_bps[-3:], flow.limit_bps  # counters lag, so an earlier one may have applied
        heard_s = max(flow.progress.last_byte_s, record.started_s or now_s)
        given = Conditions(
            UNKNOWN if record.request.repeats else flow.request.size_bytes,
            Framing(flow.request.protocol, self._mtu),
            route.line_bps,
            max(flow.rate_bps, min(watch.speed_bps, flow.limit_bps)),
            is_paused=watch.may_be_obeying(flow) or bool(self._ledger.awaited_by(record)),
            names_port=bool(flow.request.src_port or flow.request.dst_port),
            lag_s=tuning.COUNTER_LAG_S if switch.counts_promptly else tuning.SLOW_COUNTER_LAG_S,
            metered_bps=meter_bps(max(watch.limits_bps)) if has_one_rule and route.meter_id else None,
            head_start_bytes=watch.head_start_bytes if record.request.head_start and not watch.is_unobserved else 0.0,
            silent_s=flow.progress.read_s - heard_s,
            disturbed_s=max(self._disturbed_s, self._fabric.stalled_s),
            awaits_agent=now_s < self._fabric.listening_since_s(switch) + tuning.REDIAL_S,
        )
        progress, new_bytes = progress_after(flow.progress, reading, given, now_s)
        if switch.counts_promptly:
            self._take_speed(watch, reading.wire_bytes, now_s)
            for direction in route.directions[0 if has_one_rule else 1 :] if new_bytes else ():
                self._fabric.estimator.count_scheduled(direction, new_bytes / given.framing.metered_share(*reading[1:]))
        if new_bytes:
            switch.counts_promptly |= now_s - watch.left_s < _PROMPT_S
            watch.left_s = now_s
        if new_bytes or now_s - watch.left_s < tuning.COUNTER_LAG_S:
            watch.is_starved = not flow.rate_bps and bool(route.queued_hops or record.priority_class is not None)
        given = given._replace(is_starved=watch.is_starved)
        is_fresh = self._asked_s.get(switch, now_s) >= self._fabric.stalled_s
        if is_live and is_fresh and not record.request.repeats:
            progress = allowing_for_head_start(progress, given, now_s)
            flow = flow._replace(progress=progress)
            if not watch.by_switches and self._has_ended(flow, given, watch, now_s):
                is_cut = not self._fabric.view.channel_of.keys() >= set(route.directions)
                is_doubted = is_cut and progress.has_surplus(flow.request.size_bytes)
                progress = progress.finished(flow.request.size_bytes)._replace(is_doubted=is_doubted)
            elif record.progress.idle_s:
                long_quiet = flow._replace(progress=progress._replace(moved_s=-math.inf))
                watch.lacks_only_quiet = self._has_ended(long_quiet, given, watch, now_s)
        self._report(record, flow, progress)

    def _report(self, record: CoflowRecord, flow: FlowRecord, progress: FlowProgress) -> None:
        if (watch := self._observations.watch(flow)).by_switches:
            watch.by_switches = progress
        else:
            self._observations.report(record, flow, progress)

    def _take_speed(self, watch: Watch, wire_bytes: int, now_s: float) -> None:
        """A fresher counter is preferred, unless it is no longer read or has counted nothing where the rule has."""
        old = watch.speedometer
        if old and not old.is_fresh:
            old.read(wire_bytes, max(self._period_s, tuning.REFRESH_S) + tuning.REFRESH_S, now_s)
        elif not old or now_s - old.read_s > tuning.REFRESH_S + self._period_s or wire_bytes > old.total_bytes == 0:
            watch.speedometer = Speedometer(wire_bytes, now_s, is_fresh=False)

    def _has_ended(self, flow: FlowRecord, given: Conditions, watch: Watch, now_s: float) -> bool:
        """Where its last rule has missed some of it, its first rule and its source's port are witnesses too."""
        size_bytes = math.inf if given.size_bytes == UNKNOWN else given.size_bytes
        progress, entered_bytes = flow.progress, watch.entered_bytes - watch.earlier_bytes
        if progress.has_gap:
            sent_bytes = presumed_bytes(flow, watch, self._fabric)
        else:
            sent_bytes = math.inf if progress.most_payload_bytes or (entered_bytes > 0 and given.names_port) else 0.0
        if has_ended(progress, given, now_s, most_sent_bytes=sent_bytes):
            return True
        if not is_just_short(progress, given, now_s):
            return False
        sent_bytes = max(entered_bytes, progress.reading.wire_bytes) + max(stray_bytes_of(watch, self._fabric), 0.0)
        return given.framing.pace_bps(sent_bytes) >= size_bytes * 0.995


def _had_just_sent(watch: Watch) -> bool:
    return watch.source is not None and watch.source.had_just_sent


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
