"""Gives each coflow's progress, and notices when one is idle and why. It changes no coflow itself."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from controller.coflows.counters import Counters
from controller.coflows.diagnosis import diagnose
from controller.coflows.ledger import Ledger
from controller.coflows.progress import DORMANT_S, FlowProgress, Progress
from controller.coflows.records import CoflowRecord, Failure, FlowRecord
from controller.coflows.turns import Turn
from controller.coflows.usage import Usage
from controller.config import Config
from controller.fabric.fabric import Fabric
from corba.coflow import UNKNOWN
from corba.scheduling.policy.beliefs import FIRST_GUESS_BITS

_POLL_S = 0.25
_FLOWS_READ_PER_S = 2000  # with more flows than this allows, polls come less often
_LAST_CHANCE_S = 3.5  # within a dormant coflow's turn
_STALL_S = 1.5
_UNSEEN_S = 2.0  # after which a flow that no rule has seen may be taking another way


class Advance(NamedTuple):
    """A coflow's new progress, the numbers of the flows that have some, and whether it has run out of time."""

    coflow_id: str
    progress: Progress
    moved: list[int]
    failure: Failure | None


class Tracker:
    """`counting` has, for each switch, how many flows enter or leave there."""

    def __init__(self, config: Config, fabric: Fabric, ledger: Ledger, usage: Usage, counting: Counter[int]) -> None:
        self.counters = Counters(config.mtu, fabric, ledger, usage)
        self._config = config
        self._fabric = fabric
        self._ledger = ledger
        self._usage = usage
        self._counting = counting
        self._polled_s = self._polled_before_s = 0.0

    def tick(self, now_s: float) -> Iterator[Advance]:
        """Give what the counters have shown since the last call, and ask for them again if that is due."""
        period_s = max(_POLL_S, self._counting.total() / 2 / _FLOWS_READ_PER_S)
        self._fabric.estimator.lag_s = period_s + _POLL_S  # with many flows, other traffic is measured as seldom
        is_due = now_s - self._polled_s >= period_s
        counted = self.counters.take_counted()
        for coflow_id in [*counted, *(self._ledger.live.keys() - counted.keys() if is_due else ())]:
            if record := self._ledger.held(coflow_id):
                yield self._advance(record, counted[coflow_id], is_due, now_s)
        if is_due:
            self._polled_before_s, self._polled_s = self._polled_s, now_s
            self.counters.poll(+self._counting, period_s, now_s)
        self.counters.ask(now_s)

    def _advance(self, record: CoflowRecord, counted: dict[int, FlowProgress], ages: bool, now_s: float) -> Advance:
        is_sending, progress = record.id in self.counters.sending, record.progress
        if is_sending:
            progress = replace(progress, quiet_s=0.0, idle_s=0.0, trouble=None)
        # Only the time up to the latest poll can be judged, and with many flows that was long ago.
        since_s = max(self._polled_before_s, record.started_s or math.inf, self._fabric.stalled_s)
        if ages and record.phase.is_live and self._polled_before_s and since_s < self._polled_s:
            flows = list(record.open_flows())
            elapsed_s = self._polled_s - since_s
            if not self._ledger.awaited_by(record):
                if record.request.repeats:
                    progress = replace(progress, turn=self._turn(progress.turn or Turn(), flows, elapsed_s, now_s))
                progress = self._aged(progress, flows, elapsed_s, is_sending=is_sending)
            is_stranded = not all(flow.is_routed or flow.progress.is_hidden for flow in flows)
            progress = replace(progress, unrouted_s=progress.unrouted_s + elapsed_s if is_stranded else 0.0)
            for flow in flows:
                if not flow.route:
                    continue
                if flow.progress.is_overdue(now_s) and flow.route.hops[-1].dpid not in self._fabric.switches:
                    counted[flow.number] = flow.progress.finished(flow.request.size_bytes)
                if flow.route.turns or (
                    now_s - record.registered_s > _UNSEEN_S and not self.counters.has_entered(flow)
                ):
                    self._fabric.ways.check(*flow.match[:2], now_s)
        by_flow = list(progress.flows)
        for number, flow_progress in counted.items():
            by_flow[number] = flow_progress
        has_outrun = any(flow.has_outrun(record.request.flows[number].size_bytes) for number, flow in counted.items())
        is_sent = all(flow.is_done or flow.sent_s is not None for flow in by_flow)
        sent_s = max(flow.last_byte_s for flow in by_flow) if is_sent and not self._ledger.awaited_by(record) else None
        lapse = progress.lapse or ("outran" if has_outrun else None)
        progress = replace(progress, flows=tuple(by_flow), lapse=lapse, sent_s=sent_s)
        return Advance(record.id, progress, list(counted), self._failure(progress, now_s))

    def _turn(self, turn: Turn, flows: list[FlowRecord], elapsed_s: float, now_s: float) -> Turn:
        usage, seen = self._usage, [flow for flow in flows if flow.progress.needs_bandwidth]
        is_sending = any(usage.rate_bps(flow.serial) or usage.is_presumed_to_send(flow.route, now_s) for flow in seen)
        bits = (FIRST_GUESS_BITS if (size := flow.request.size_bytes) == UNKNOWN else 8 * size for flow in seen)
        rounds_per_s = min((flow.rate_bps / each for flow, each in zip(seen, bits, strict=True)), default=0.0)
        return turn.after(elapsed_s, rounds_per_s, is_sending=is_sending)

    def _aged(self, progress: Progress, flows: list[FlowRecord], elapsed_s: float, *, is_sending: bool) -> Progress:
        sending = [flow for flow in flows if flow.progress.needs_bandwidth]
        rates_bps = [flow.rate_bps for flow in sending]
        repeats = progress.turn is not None  # its owner can renew it, so all of its silence counts
        may_send = (
            any(rates_bps) or not sending or ((repeats or progress.is_dormant) and any(f.is_routed for f in flows))
        )
        silent_s = elapsed_s if may_send and not is_sending else 0.0
        idle_s, trouble, timeout_s = progress.idle_s, None, self._config.idle_timeout_s
        if all(rates_bps) or repeats:
            idle_s += silent_s
        elif progress.is_dormant:  # its sender may be waiting for a pace, so the end must come in a turn of its own
            idle_s = max(idle_s, min(idle_s + silent_s, timeout_s - _LAST_CHANCE_S))
        if (progress.quiet_s if repeats else idle_s) > min(DORMANT_S, timeout_s):  # renewals end only idleness
            silent = [flow for flow in sending if flow.rate_bps] or sending or flows
            trouble = diagnose(silent, self.counters.signs, self.counters.sources, self._fabric, repeats=repeats)
        return replace(
            progress,
            quiet_s=progress.quiet_s + silent_s,
            idle_s=idle_s,
            waited_s=progress.waited_s + (0.0 if may_send else elapsed_s),
            lapse=progress.lapse or ("stalled" if sending and progress.quiet_s > _STALL_S else None),
            trouble=trouble,
        )

    def _failure(self, progress: Progress, now_s: float) -> Failure | None:
        is_idle = progress.idle_s > self._config.idle_timeout_s
        if is_idle and all(now_s > flow.backoff_ends_s + _LAST_CHANCE_S for flow in progress.flows):
            cause = progress.trouble or "its owner has gone; one that only pauses for so long must renew it"
            return Failure(f"nothing arrived for {self._config.idle_timeout_s:g} s: {cause}")
        if progress.unrouted_s > self._config.no_route_timeout_s:
            return Failure(f"it had no route for {self._config.no_route_timeout_s:g} s")
        return None
