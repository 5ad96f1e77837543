"""The most that a flow can have sent before its rules existed, by the counter of its source's port."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from controller.coflows import tuning
from controller.coflows.model.records import CoflowRecord, FlowRecord
from controller.coflows.tracking.activity import Watch
from controller.coflows.tracking.observations import Observations, Source
from controller.coflows.tracking.port_counters import read_ports
from controller.fabric.fabric import Fabric
from topology.estimator import PortDirection
from topology.links import Port


class _Totals(NamedTuple):
    """What a port has received, and the part of that which other coflows sent."""

    received_bytes: int = 0
    scheduled_bytes: float = 0.0


class _Start(NamedTuple):
    """A source's counter before its flow can have begun, and what other coflows sent from then to its registration."""

    port: Port
    received_bytes: int
    scheduled_bytes: float


class HeadStarts(Source):
    """Each flow of a coflow with a `head_start` may have sent all that its source has lately sent outside coflows.

    That counts from the older of two snapshots, `HEAD_START_S` apart, until the flow's rules are in effect.
    """

    def __init__(self, fabric: Fabric, observations: Observations) -> None:
        self._fabric = fabric
        self._observations = observations
        self._older: dict[Port, _Totals] = {}
        self._newer: dict[Port, _Totals] = {}
        self._taken_s = -math.inf
        self._unmeasured: dict[int, _Start] = {}  # by serial

    def admit(self, record: CoflowRecord, flows: Sequence[FlowRecord]) -> None:
        if not record.request.head_start:
            return
        # Where counters are slow, what coflows have sent is only presumed, and may be too much.
        is_counted = all(switch.counts_promptly for switch in self._fabric.switches.values())
        for flow in flows:
            if host := self._fabric.hosts.by_ip.get(flow.match.src):
                before = self._older.get(host.port, _Totals())
                since_bytes = self._scheduled_bytes(host.port) - before.scheduled_bytes if is_counted else 0.0
                self._unmeasured[flow.serial] = _Start(host.port, before.received_bytes, since_bytes)
                self._observations.watch(flow).head_start_bytes = 0.0

    def poll(self, period_s: float, now_s: float) -> None:
        if abs(now_s - self._taken_s) >= tuning.HEAD_START_S:
            self._older, self._newer, self._taken_s = self._newer, self._snapshot(), now_s
        wishes = []
        for serial, start in list(self._unmeasured.items()):
            if not (found := self._observations.latest(serial)):
                del self._unmeasured[serial]
            elif now_s - (found[0].started_s or now_s) >= tuning.MISSED_S:
                wishes.append((start.port, partial(self._measure, serial, self._observations.watch(found[1]))))
        read_ports(self._fabric, wishes)

    def _snapshot(self) -> dict[Port, _Totals]:
        """Ports are taken from the poll before the latest, since flows' counters lag behind theirs."""
        ports, chores = (host.port for host in self._fabric.hosts.by_ip.values()), self._fabric.chores
        return {port: _Totals(chores.received_bytes(port, earlier=True), self._scheduled_bytes(port)) for port in ports}

    def _scheduled_bytes(self, port: Port) -> float:
        return self._fabric.estimator.scheduled_bytes(PortDirection(port, inbound=True))

    def _measure(self, serial: int, watch: Watch, received_bytes: int | None, _now_s: float) -> None:
        if not (start := self._unmeasured.pop(serial, None)):
            return
        if received_bytes is None or received_bytes < start.received_bytes:  # it is not kept, or was cleared
            watch.head_start_bytes = math.inf
        else:
            watch.head_start_bytes = max(0.0, received_bytes - start.received_bytes - start.scheduled_bytes)
