"""What each flow's source has sent since the flow was registered, by the counter of its port."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from controller.coflows.ledger import Ledger
from controller.coflows.records import CoflowRecord
from controller.fabric.fabric import Fabric
from controller.openflow import wire
from topology.estimator import PortDirection
from topology.links import Port

_CHATTER_BYTES = 500  # ARP, and the answers to our pings


class _Start(NamedTuple):
    port: Port
    received_bytes: int
    scheduled_bytes: float
    has_just_sent: bool


class Sources:
    def __init__(self, fabric: Fabric, ledger: Ledger) -> None:
        self._fabric = fabric
        self._ledger = ledger
        self._starts: dict[int, _Start] = {}  # by serial
        self._asking: dict[Port, list[Callable[[int | None, float], None]]] = {}

    def mark(self, record: CoflowRecord) -> None:
        """Read the ports of a coflow that has no rules yet."""

        def take(serial: int, port: Port, received_bytes: int | None, _now_s: float) -> None:
            if received_bytes is not None:
                has_just_sent = received_bytes > self._fabric.chores.received_bytes(port, earlier=True) + _CHATTER_BYTES
                self._starts[serial] = _Start(port, received_bytes, self._scheduled_bytes(port), has_just_sent)

        for flow in record.open_flows():
            if host := self._fabric.hosts.by_ip.get(flow.match.src):
                self._asking.setdefault(host.port, []).append(partial(take, flow.serial, host.port))
        self.ask()

    def measure(self, serial: int, then: Callable[[int | None, float], None]) -> None:
        """After the next `ask`, call `then` with the bytes that the source has sent, or None, and the time."""
        start = self._starts[serial]

        def take(received_bytes: int | None, now_s: float) -> None:
            is_valid = received_bytes is not None and received_bytes >= start.received_bytes
            then((received_bytes or 0) - start.received_bytes if is_valid else None, now_s)

        self._asking.setdefault(start.port, []).append(take)

    def ask(self) -> None:
        """Send one request for each port that is wanted."""
        asking, self._asking = self._asking, {}
        for port, takers in asking.items():
            if switch := self._fabric.switches.get(port.dpid):
                switch.dialogue.ask(wire.port_counters(port.number), partial(_hand_out, port, takers))

    def is_marked(self, serial: int) -> bool:
        return serial in self._starts

    def has_just_sent(self, serial: int) -> bool:
        """Whether the source sent anything in the second or two before the flow was registered."""
        return serial in self._starts and self._starts[serial].has_just_sent

    def stray_bytes(self, serial: int) -> float:
        """What the source has sent outside all flows, up to the latest poll."""
        if not (start := self._starts.get(serial)):
            return 0.0
        received_bytes = self._fabric.chores.received_bytes(start.port) - start.received_bytes
        return received_bytes - (self._scheduled_bytes(start.port) - start.scheduled_bytes)

    def forget_ended(self) -> None:
        for serial in self._starts.keys() - self._ledger.serials:
            del self._starts[serial]

    def _scheduled_bytes(self, port: Port) -> float:
        return self._fabric.estimator.scheduled_bytes(PortDirection(port, inbound=True))


def _hand_out(
    port: Port, takers: list[Callable[[int | None, float], None]], reply: list[Any] | None, now_s: float
) -> None:
    counts = (
        each.rx_bytes for each in reply or () if each.port_no == port.number and each.rx_bytes != wire.UNSUPPORTED
    )
    received_bytes = next(counts, None)
    for take in takers:
        take(received_bytes, now_s)
