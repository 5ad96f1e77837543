"""What each flow's source has sent since the flow was registered, by the counter of its port."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from controller.coflows import tuning
from controller.coflows.model.records import CoflowRecord
from controller.coflows.tracking.activity import SourceMark, Watch
from controller.coflows.tracking.observations import Observations, Source
from controller.fabric.fabric import Fabric
from controller.openflow import wire
from topology.estimator import PortDirection
from topology.links import Port

OnCount = Callable[[int | None, float], None]  # what a port has received, if its switch says, and the time


class PortCounters(Source):
    def __init__(self, fabric: Fabric, observations: Observations) -> None:
        self._fabric = fabric
        self._observations = observations

    def admit(self, record: CoflowRecord) -> None:
        hosts, watch = self._fabric.hosts.by_ip, self._observations.watch
        sources = ((host.port, flow) for flow in record.open_flows() if (host := hosts.get(flow.match.src)))
        read_ports(self._fabric, ((port, partial(self._mark, watch(flow), port)) for port, flow in sources))

    def _mark(self, watch: Watch, port: Port, received_bytes: int | None, _now_s: float) -> None:
        if received_bytes is not None:
            recent_bytes = received_bytes - self._fabric.chores.received_bytes(port, earlier=True)
            scheduled_bytes = self._fabric.estimator.scheduled_bytes(PortDirection(port, inbound=True))
            watch.source = SourceMark(port, received_bytes, scheduled_bytes, recent_bytes > tuning.CHATTER_BYTES)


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


def _hand_out(port: Port, takers: list[OnCount], reply: list[Any] | None, now_s: float) -> None:
    counts = (
        each.rx_bytes for each in reply or () if each.port_no == port.number and each.rx_bytes != wire.UNSUPPORTED
    )
    received_bytes = next(counts, None)
    for take in takers:
        take(received_bytes, now_s)
