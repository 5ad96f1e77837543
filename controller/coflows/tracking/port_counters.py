"""What each flow's source has sent since the flow was registered, by the counter of its port."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

from controller.coflows import tuning
from controller.coflows.ledger.ledger import Ledger
from controller.coflows.model.records import CoflowRecord, FlowRecord
from controller.coflows.tracking.activity import SourceMark, Watch
from controller.coflows.tracking.observations import Observations, Source
from controller.coflows.tracking.recent_flows import RecentFlows
from controller.fabric.fabric import Fabric
from controller.openflow import wire
from corba.coflow import UNKNOWN
from corba.scheduling.policy.beliefs import DOUBT
from topology.estimator import PortDirection
from topology.links import Port

OnCount = Callable[[int | None, float], None]  # what a port has received, if its switch says, and the time


class PortCounters(Source):
    def __init__(self, fabric: Fabric, ledger: Ledger, observations: Observations) -> None:
        self._fabric = fabric
        self._ledger = ledger
        self._observations = observations
        self._recent = RecentFlows()
        self._unmarked = list(ledger.index.flows)  # the serials of those that we have taken over

    def admit(self, record: CoflowRecord, flows: Sequence[FlowRecord]) -> None:
        hosts, watch = self._fabric.hosts.by_ip, self._observations.watch
        sources = ((host.port, flow) for flow in flows if (host := hosts.get(flow.match.src)))
        marks = [(port, partial(self._mark, watch(flow), port, self._harmless_bytes(flow))) for port, flow in sources]
        for flow in flows:
            self._recent.add(flow.serial, flow.match)
        read_ports(self._fabric, marks)

    def poll(self, period_s: float, now_s: float) -> None:
        self._recent.forget_all_but(self._ledger.index.flows, now_s)
        self._unmarked = [serial for serial in self._unmarked if not self._mark_from_store(serial)]

    def _mark_from_store(self, serial: int) -> bool:
        """Mark a flow that we took over, once its source is known. What was counted before is no stray."""
        if not (found := self._ledger.flow(serial)):
            return True
        record, flow = found
        if host := self._fabric.hosts.by_ip.get(flow.match.src):
            watch, before_bytes = self._observations.watch(flow), record.source_bytes.get(host.ip, 0)
            watch.source = SourceMark(host.port, before_bytes, -watch.stored_bytes, had_just_sent=False)
        return host is not None

    def _harmless_bytes(self, flow: FlowRecord) -> float:
        """How much its source may just have sent without that being taken for a notable part of this flow."""
        if self._recent.explain_source_of(flow.match):
            return math.inf
        size_bytes = flow.request.size_bytes
        return max(tuning.CHATTER_BYTES, 0 if size_bytes == UNKNOWN else size_bytes * DOUBT)

    def _mark(self, watch: Watch, port: Port, harmless_bytes: float, received_bytes: int | None, _now_s: float) -> None:
        if received_bytes is not None:
            recent_bytes = received_bytes - self._fabric.chores.received_bytes(port, earlier=True)
            scheduled_bytes = self._fabric.estimator.scheduled_bytes(PortDirection(port, inbound=True))
            watch.source = SourceMark(port, received_bytes, scheduled_bytes, recent_bytes > harmless_bytes)


def read_ports(fabric: Fabric, wishes: Iterable[tuple[Port, OnCount]]) -> None:
    """Send one request for each port that is wanted."""
    takers = defaultdict(list)
    for port, take in wishes:
        takers[port].append(take)
    for port in takers:
        if switch := fabric.switches.get(port.dpid):
            switch.dialogue.ask(wire.port_counters(port.number), partial(_hand_out, port, takers[port]))


def stray_bytes_of(watch: Watch, fabric: Fabric) -> float:
    """What a flow's source has sent outside all flows, up to the latest poll."""
    if not (mark := watch.source):
        return 0.0
    scheduled_bytes = fabric.estimator.scheduled_bytes(PortDirection(mark.port, inbound=True)) - mark.scheduled_bytes
    return fabric.chores.received_bytes(mark.port) - mark.received_bytes - scheduled_bytes


def most_sent_bytes(flow: FlowRecord, watch: Watch, fabric: Fabric) -> float:
    """A bound from a flow's agent, or else from its first rule.

    If that has lost its count, its source's strays may have been its own too. With no witness, there is no bound.
    """
    count = watch.count
    if count and (count["connections"] != "none" or (count["is_whole"] and not flow.progress.payload_bytes)):
        return count["acked_bytes"] + count["backlog_bytes"] + max(count["earlier_bytes"], watch.missed_bytes)
    first = flow.route and fabric.switches.get(flow.route.hops[0].dpid)
    counted_bytes = max(watch.stored_bytes + watch.all_entered_bytes, flow.progress.most_payload_bytes)
    if not (first and fabric.chores.has_polled(first)):  # it may yet tell
        return flow.progress.most_payload_bytes
    if first.counts_promptly and not flow.progress.lost_entry:
        return max(watch.entered_bytes, flow.progress.most_payload_bytes)
    mark = watch.source
    if first.counts_promptly and mark and fabric.chores.received_bytes(mark.port) >= mark.received_bytes:  # not cleared
        return counted_bytes + max(stray_bytes_of(watch, fabric), 0.0)
    return math.inf


def presumed_bytes(flow: FlowRecord, watch: Watch, fabric: Fabric) -> float:
    """How much a flow whose count has a gap may be taken to have sent. Something must show that it ever began.

    Its source's strays can show that, unless an agent there has seen no such connection.
    """
    most_bytes = most_sent_bytes(flow, watch, fabric)
    if flow.progress.most_payload_bytes or watch.all_entered_bytes:
        return most_bytes
    is_denied = watch.count and watch.count["connections"] == "none"
    return 0.0 if is_denied or most_bytes == math.inf else most_bytes


def _hand_out(port: Port, takers: list[OnCount], reply: list[Any] | None, now_s: float) -> None:
    counts = (
        each.rx_bytes for each in reply or () if each.port_no == port.number and each.rx_bytes != wire.UNSUPPORTED
    )
    received_bytes = next(counts, None)
    for take in takers:
        take(received_bytes, now_s)
