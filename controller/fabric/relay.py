"""Carries the frames that no rule takes: broadcast, multicast, and unicast to an interface that is not yet known."""

from dataclasses import dataclass
from socket import inet_ntoa

from controller.fabric.debt import Debt
from controller.fabric.edges import Edges
from controller.fabric.frames import Head, Ping, is_group, is_host_address, is_host_mac, routed
from controller.fabric.gateways import Gateways
from controller.fabric.neighbours import Neighbours
from controller.fabric.probes import Prober
from controller.fabric.punts import Punts
from controller.notices import Notices
from controller.openflow.entries import CONTROLLER_MAC, GATEWAY_MAC, IPV4
from topology.hosts import HostTable
from topology.links import Port

_ECHO_S = 1.0  # for a frame that we flooded to come back
_MOST_ALIKE = 8  # from one port in that time; more are taken for echoes
_COPIES_PER_S, _COPIES_BURST = 20_000.0, 100_000.0
_WARNING_S = 30.0


@dataclass(slots=True)
class _Flooded:
    port: Port
    at_s: float
    count: int = 1
    has_come_back: bool = False


class Relay:
    """A frame is flooded once, even if it comes back over a link that we have not found or a bridge that hides one."""

    def __init__(
        self,
        edges: Edges,
        hosts: HostTable,
        neighbours: Neighbours,
        gateways: Gateways,
        punts: Punts,
        prober: Prober,
        warnings: Notices,
    ) -> None:
        self._edges = edges
        self._hosts = hosts
        self._neighbours = neighbours
        self._gateways = gateways
        self._punts = punts
        self._prober = prober
        self._warnings = warnings
        self._flooded: dict[bytes, _Flooded] = {}  # oldest first
        self._copies = Debt(_COPIES_PER_S)

    def receive(self, port: Port, head: Head, frame: bytes, now_s: float, *, is_at_edge: bool) -> None:
        if head.is_link_local or head.dst == CONTROLLER_MAC or not is_host_mac(head.src):
            return
        if self._has_come_back(port, frame, now_s):
            return
        # Switches forward unicast, so it may have come over a link that we have not found, and moves nobody.
        if is_at_edge and (is_group(head.dst) or head.src not in self._hosts.port_of):
            self._neighbours.notice(head.src, port, now_s)
        dst_ip = inet_ntoa(frame[30:34]) if head.eth_type == IPV4 and head.vlan is None and frame[33:] else None
        if head.dst == GATEWAY_MAC:
            self._route(port, head, frame, dst_ip, now_s)
        elif target := self._hosts.port_of.get(head.dst):
            if target != port and self._edges.joins(port, target):
                self._edges.send(target, frame)
        elif not is_group(head.dst):
            self._flood(port, head, frame, now_s)
            self._punts.watch(head.dst, now_s, port)
            if dst_ip and dst_ip not in self._hosts.by_ip and is_host_address(dst_ip):
                self._neighbours.search(dst_ip, now_s, port)
        elif is_at_edge:
            self._flood(port, head, frame, now_s)

    def is_echo(self, port: Port, frame: bytes) -> bool:
        """Whether we have just flooded this frame from another port."""
        return frame in self._flooded and self._flooded[frame].port != port

    def _has_come_back(self, port: Port, frame: bytes, now_s: float) -> bool:
        while self._flooded and now_s - self._flooded[oldest := next(iter(self._flooded))].at_s > _ECHO_S:
            del self._flooded[oldest]
        if not (flooded := self._flooded.get(frame)):
            return False
        flooded.count += 1
        # From the same port alone, its sender may be repeating it.
        flooded.has_come_back |= port != flooded.port or flooded.count > _MOST_ALIKE
        return flooded.has_come_back

    def _flood(self, port: Port, head: Head, frame: bytes, now_s: float) -> None:
        if self._copies.add(0, now_s) > _COPIES_BURST:
            text = f"broadcast and multicast need over {_COPIES_PER_S:,.0f} copies a second, so some are dropped"
            self._warnings.note("flood", text, now_s + _WARNING_S)
            return
        self._flooded.setdefault(frame, _Flooded(port, now_s))
        heard_already = port, self._hosts.port_of.get(head.src), *self._prober.bridged_to(port, now_s)
        self._copies.add(self._edges.flood(frame, [port], but=heard_already), now_s)

    def _route(self, port: Port, head: Head, frame: bytes, dst_ip: str | None, now_s: float) -> None:
        if dst_ip in self._gateways.addresses:
            if (ping := Ping.of(frame)) and not ping.is_reply:
                reply = ping._replace(src=ping.dst, dst=ping.src, is_reply=True)
                self._edges.send(port, reply.frame(GATEWAY_MAC, head.src))
        elif dst_ip and self._gateways.serves(dst_ip):
            self._neighbours.with_host(
                dst_ip, lambda to: self._edges.send(to.port, routed(frame, to.mac)), port, now_s, is_routed=True
            )
