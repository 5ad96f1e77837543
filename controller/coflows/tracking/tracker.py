"""Puts what the sources have seen in the ledger, and times each coflow's silence, up to its failure."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace

from controller.coflows import tuning
from controller.coflows.ledger.ledger import Ledger
from controller.coflows.model.progress import FlowProgress, Progress, backoff_end_s
from controller.coflows.model.records import CoflowRecord, FlowRecord, Phase
from controller.coflows.model.turns import Turn
from controller.coflows.tracking.activity import Activity
from controller.coflows.tracking.counting import is_overdue
from controller.coflows.tracking.diagnosis import diagnose
from controller.coflows.tracking.observations import Observations, Source
from controller.coflows.tracking.window import window_after
from controller.config import Config
from controller.fabric.fabric import Fabric
from corba.coflow import UNKNOWN
from corba.scheduling.policy.beliefs import FIRST_GUESS_BITS


class Tracker:
    """After each poll, it times every live coflow for the period before, a slice at each tick."""

    def __init__(
        self, config: Config, fabric: Fabric, ledger: Ledger, observations: Observations, sources: Sequence[Source]
    ) -> None:
        self._config = config
        self._fabric = fabric
        self._ledger = ledger
        self._observations = observations
        self._sources = sources
        self._polls_s = deque([0.0] * 3, 3)  # the latest last
        self._untimed: deque[str] = deque()
        self._arrived_s: dict[str, float] = {}  # by coflow: when we heard that something of it had arrived

    def admit(self, record: CoflowRecord, flows: Sequence[FlowRecord]) -> None:
        for source in self._sources:
            source.admit(record, flows)

    def is_ready(self, record: CoflowRecord, waited_s: float) -> bool:
        return all(source.is_ready(record, waited_s) for source in self._sources)

    def tick(self, now_s: float) -> None:
        ledger = self._ledger
        for coflow_id, flows in self._observations.take_reports().items():
            if record := ledger.held(coflow_id):
                self._advance(record, record.progress, flows, now_s)
        period_s = max(tuning.POLL_S, len(ledger.index.flows) / tuning.READ_FLOWS_PER_S)
        self._fabric.estimator.lag_s = period_s + tuning.POLL_S  # with many flows, other traffic is measured as seldom
        if now_s - self._polls_s[-1] >= period_s and not self._untimed:
            self._polls_s.append(now_s)
            self._untimed.extend(ledger.live)
            self._arrived_s = {key: at_s for key, at_s in self._arrived_s.items() if at_s >= self._polls_s[1]}
            self._observations.forget_ended()
            for source in self._sources:
                source.poll(period_s, now_s)
        for source in self._sources:
            source.tick(now_s)
        room = tuning.SLICE_FLOWS
        while self._untimed and room > 0:
            if record := ledger.live.get(self._untimed.popleft()):
                room -= len(record.serials)
                self._time(record, now_s)

    def _advance(self, record: CoflowRecord, progress: Progress, new: Mapping[int, FlowProgress], now_s: float) -> None:
        if new := {number: flow for number, flow in new.items() if not progress.flows[number].is_done}:
            flows, requests = list(progress.flows), record.request.flows
            if any(flow.last_byte_s > flows[number].last_byte_s for number, flow in new.items()):
                self._arrived_s[record.id] = now_s
                progress = replace(progress, quiet_s=0.0, idle_s=0.0, trouble=None)
            if record.request.deadline_s is not None:
                changes = ((flows[number], flow, requests[number].size_bytes) for number, flow in new.items())
                progress = replace(progress, window=window_after(progress.window, changes))
            for number, flow in new.items():
                flows[number] = flow
            has_outrun = any(flow.has_outrun(requests[number].size_bytes) for number, flow in new.items())
            progress = replace(progress, flows=tuple(flows), lapse=progress.lapse or ("outran" if has_outrun else None))
        is_sent = all(flow.is_done or flow.sent_s is not None for flow in progress.flows)
        is_sent = is_sent and not self._ledger.awaited_by(record)
        if progress.sent_s != (sent_s := max(flow.last_byte_s for flow in progress.flows) if is_sent else None):
            progress = replace(progress, sent_s=sent_s)
        self._ledger.advance(record.id, progress, new, now_s)

    def _time(self, record: CoflowRecord, now_s: float) -> None:
        """Only the time up to the poll whose answers are in can be judged, and none in which the loop stood still."""
        earlier_s, until_s, _ = self._polls_s
        elapsed_s = until_s - max(earlier_s or math.inf, record.started_s or math.inf, self._fabric.stalled_s)
        if elapsed_s <= 0:
            return
        flows, progress, changed = list(record.open_flows()), record.progress, {}
        watch = self._observations.watch
        if apart := [flow for flow in flows if flow.progress.is_hidden and self._fabric.view.legs(*flow.match[:2])]:
            self._reveal(record, apart, now_s)
            return
        if not self._ledger.awaited_by(record):
            progress = self._timed(record, flows, elapsed_s, has_arrived=record.id in self._arrived_s)
        if record.request.deadline_s is not None and any(watch(flow).presumed_bytes is not None for flow in flows):
            progress = progress.unwatched(flow.size_bytes for flow in record.request.flows)
        if not all(flow.is_routed or not flow.progress.needs_bandwidth for flow in flows):
            progress = replace(progress, unrouted_s=progress.unrouted_s + elapsed_s)
        elif progress.unrouted_s:
            progress = replace(progress, unrouted_s=0.0)
        for flow, route in ((flow, flow.route) for flow in flows if flow.route and flow.route.hops):
            if is_overdue(flow.progress, now_s) and route.hops[-1].dpid not in self._fabric.switches:
                is_doubted = flow.progress.has_surplus(flow.request.size_bytes)
                changed[flow.number] = flow.progress.finished(flow.request.size_bytes)._replace(is_doubted=is_doubted)
            elif route.is_broken:
                # A rule ahead of the cut goes on counting what TCP sends again.
                silent_s = max(now_s - max(flow.progress.last_byte_s, record.registered_s), progress.unrouted_s)
                changed[flow.number] = flow.progress._replace(backoff_ends_s=backoff_end_s(silent_s, now_s))
            if route.leg_starts or (now_s - record.registered_s > tuning.LATELY_S and not self._has_entered(flow)):
                self._fabric.ways.check(*flow.match[:2], now_s)  # its packets may be taking another way
        if why := self._failure(progress, flows, now_s):  # pauses may have kept a flow from the quiet that ends it
            silent = (flow for flow in flows if watch(flow).lacks_only_quiet and not flow.progress.backlog_bytes)
            changed |= {flow.number: flow.progress.finished(flow.request.size_bytes) for flow in silent}
        self._advance(record, progress, changed, now_s)
        if why and record.id in self._ledger.live:
            self._ledger.end(record.id, Phase.FAILED, now_s, why)

    def _reveal(self, record: CoflowRecord, flows: list[FlowRecord], now_s: float) -> None:
        """Their hosts have moved, or only seemed to share a port, as they do at a link that we have yet to find."""
        for flow in flows:
            self._observations.watch(flow).source = None  # it marks the wrong port
        revealed = {flow.number: flow.progress.revealed(now_s) for flow in flows}
        self._advance(record, replace(record.progress, quiet_s=0.0, idle_s=0.0, trouble=None), revealed, now_s)

    def _has_entered(self, flow: FlowRecord) -> bool:
        if flow.route and len(flow.route.hops) == 1:
            return bool(flow.progress.reading.packets)
        watch = self._observations.watch(flow)
        return watch.entered_bytes > watch.earlier_bytes

    def _timed(self, record: CoflowRecord, flows: list[FlowRecord], elapsed_s: float, *, has_arrived: bool) -> Progress:
        """Time is quiet only while some flow is not held back and nothing arrives, and idle only while none is."""
        progress, repeats, timeout_s = record.progress, record.request.repeats, self._config.idle_timeout_s
        unsent = [flow for flow in flows if flow.progress.needs_bandwidth]
        activities = [self._observations.watch(flow).activity(flow) for flow in unsent]
        if repeats:
            is_sending = any(self._observations.watch(flow).is_in_round(flow) for flow in unsent)
            turn = (progress.turn or Turn()).after(elapsed_s, _rounds_per_s(unsent), is_sending=is_sending)
            progress = replace(progress, turn=turn)
        free = [flow for flow, activity in zip(unsent, activities, strict=True) if activity is not Activity.HELD_BACK]
        # One that is dormant has chosen not to send, and the owner of one that repeats can renew it.
        is_waiting = unsent and not ((repeats or progress.is_dormant) and any(flow.is_routed for flow in flows))
        silent_s, quiet_s, idle_s = 0.0 if is_waiting and not free else elapsed_s, progress.quiet_s, progress.idle_s
        if has_arrived or Activity.UNOBSERVED in activities:
            silent_s = quiet_s = idle_s = 0.0
        if Activity.HELD_BACK not in activities or repeats:
            idle_s += silent_s
        elif progress.is_dormant:  # its sender may be waiting for a pace, so the end must come while it has one
            idle_s = max(idle_s, min(idle_s + silent_s, timeout_s - tuning.LAST_CHANCE_S))
        trouble = None
        if (quiet_s if repeats else idle_s) > min(tuning.PAUSE_S, timeout_s):  # renewals end only idleness
            suspects = free or unsent or [flow for flow in flows if flow.progress.sent_s is None]
            trouble = diagnose(suspects, self._observations, self._fabric, repeats=repeats)
        return replace(
            progress,
            quiet_s=quiet_s + silent_s,
            idle_s=idle_s,
            waited_s=progress.waited_s + (elapsed_s if is_waiting and not any(f.rate_bps for f in unsent) else 0.0),
            lapse=progress.lapse or ("stalled" if unsent and quiet_s > tuning.STALL_S else None),
            trouble=trouble,
        )

    def _failure(self, progress: Progress, flows: list[FlowRecord], now_s: float) -> str | None:
        is_idle = progress.idle_s > self._config.idle_timeout_s
        if is_idle and all(self._is_surely_silent(flow, now_s) for flow in flows):
            cause = progress.trouble or "its owner has gone; one that only pauses for so long must renew it"
            return f"nothing arrived for {self._config.idle_timeout_s:g} s: {cause}"
        if progress.unrouted_s > self._config.no_route_timeout_s:
            return f"it had no route for {self._config.no_route_timeout_s:g} s"
        return None

    def _is_surely_silent(self, flow: FlowRecord, now_s: float) -> bool:
        """TCP and agents have had time to come back from any outage, and the counters have been read since."""
        if flow.route and flow.route.hops:
            last = self._fabric.switches.get(flow.route.hops[-1].dpid)
            if flow.route.is_broken or not last:
                return False
            if last.counted_s < max(self._polls_s[1], self._fabric.listening_since_s(last) + tuning.REDIAL_S):
                return False
            now_s = last.counted_s
        return now_s > flow.progress.backoff_ends_s + tuning.LAST_CHANCE_S


def _rounds_per_s(flows: list[FlowRecord]) -> float:
    """What its rates allow the slowest flow of a coflow that repeats."""
    bits = (FIRST_GUESS_BITS if (size := flow.request.size_bytes) == UNKNOWN else 8 * size for flow in flows)
    return min((flow.rate_bps / each for flow, each in zip(flows, bits, strict=True)), default=0.0)
