"""Host discovery and ARP, which the controller answers for hosts and for the gateways."""

import logging
import struct
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial

from controller.fabric.edges import Edges
from controller.fabric.frames import BROADCAST, NO_IP, Head, arp_frame, is_host_address, is_host_mac
from controller.fabric.gateways import Gateways
from controller.notices import Notices
from controller.openflow.backend import arp
from controller.openflow.entries import CONTROLLER_MAC, GATEWAY_MAC
from topology.hosts import Host, HostTable
from topology.links import Port

log = logging.getLogger(__name__)

_NEVER = float("-inf")
_RETRY_S = 0.5
_SEARCH_S = 3.0
_TRUST_S = 0.1  # after which a host is asked before we answer for it: it may have given up its address without a word
_REPEAT_S = 2.5  # a host that gets no answer asks again after a second
_WARNING_S = 30.0
_MAX_SEARCHES_PER_PORT = 64  # so that one host's scan of a subnet neither floods the switches nor crowds others out
_MAX_WAITING = 32


@dataclass
class _Search:
    until_s: float
    started_by: Port | None
    askers: set[Port | None]  # None asks on every island
    is_routed: bool = False  # so it asks in every VLAN
    asked_s: float = _NEVER
    waiting: list[Callable[[Host], None]] = field(default_factory=list)


class Neighbours:
    """Learns hosts from ARP, answers ARP for them, and asks for those that have not spoken."""

    def __init__(self, edges: Edges, hosts: HostTable, gateways: Gateways, warnings: Notices) -> None:
        self.asked_in_vain: dict[Port, str] = {}  # the last address that a port asked for and nobody had
        self.has_flow: Callable[[str, str], bool] = lambda _one, _other: False  # between two addresses
        self._edges = edges
        self._hosts = hosts
        self._gateways = gateways
        self._warnings = warnings
        self._searches: dict[str, _Search] = {}
        self._left_to_rules_s: dict[tuple[str, str], float] = {}  # by the asker's MAC and the address asked for

    def search(self, ip: str, now_s: float, asker: Port | None = None) -> None:
        """Ask the edge ports that `asker` can reach for an address, for a while or until it answers."""
        if ip not in self._searches:
            running = (search.started_by == asker for search in self._searches.values())
            if asker and sum(running) >= _MAX_SEARCHES_PER_PORT:
                return
            self._searches[ip] = _Search(now_s + _SEARCH_S, asker, set())
        self._searches[ip].askers.add(asker)

    def search_anew(self, ip: str, now_s: float) -> None:
        """Likewise on every island, and for the whole while from now."""
        self.search(ip, now_s)
        self._searches[ip].until_s = now_s + _SEARCH_S

    def ask(self, now_s: float) -> None:
        """Send the questions that are due."""
        self._left_to_rules_s = {key: at_s for key, at_s in self._left_to_rules_s.items() if now_s - at_s < _REPEAT_S}
        for ip, search in list(self._searches.items()):
            if now_s > search.until_s:
                del self._searches[ip]
                self.asked_in_vain |= dict.fromkeys(filter(None, search.askers), ip)
                self._warn_of_vlans(ip, filter(None, search.askers), now_s)
            else:
                self._ask_if_due(ip, search, now_s)

    def receive(self, port: Port, head: Head, frame: bytes, now_s: float, *, is_copy: bool) -> None:
        """Take an ARP packet from an edge port.

        If it `is_copy`, it needs our answer only for a host that has moved, if the rules brought none the last time, or
        if a flow waits for it: a link that other traffic floods would drop the original, and cost the flow a second.
        """
        try:
            packet = arp.arp.parser(frame[14:])[0]
        except struct.error:
            return
        if head.src == CONTROLLER_MAC or not is_host_mac(packet.src_mac):
            return
        if packet.src_ip in self._gateways.addresses:
            text = f"{packet.src_mac} on port {port} claims {packet.src_ip}, for which the switches route"
            self._warnings.note(("gateway", port), f"{text}; take it out of gateways", now_s + _WARNING_S)
        # Switches forward ARP that is addressed to a host, so only the rest is sure to come from this port.
        elif head.dst in (BROADCAST, CONTROLLER_MAC, GATEWAY_MAC) and is_host_address(packet.src_ip):
            self._learn(Host(packet.src_ip, packet.src_mac, port), now_s, is_answer=head.dst == CONTROLLER_MAC)
        if packet.opcode != arp.ARP_REQUEST or packet.dst_ip == packet.src_ip:
            return

        def answer(mac: str) -> None:
            self._edges.send(port, arp_frame(arp.ARP_REPLY, mac, packet.dst_ip, packet.src_mac, packet.src_ip))

        question, reached = (packet.src_mac, packet.dst_ip), None
        if is_copy and not self.has_flow(packet.src_ip, packet.dst_ip):
            reached = None if question in self._left_to_rules_s else self._hosts.by_ip.get(packet.dst_ip)
            self._left_to_rules_s[question] = now_s

        def answer_for(host: Host) -> None:
            if host != reached and host.port != port:  # hosts that share a port hear each other
                answer(host.mac)

        if packet.dst_ip not in self._gateways.addresses:
            self.with_host(packet.dst_ip, answer_for, port, now_s)
        elif not is_copy:
            answer(GATEWAY_MAC)

    def notice(self, mac: str, port: Port, now_s: float) -> None:
        """An interface's frame, which is not ARP, has come in at an edge port.

        It may be one that we flooded over a link that we have not found. So a host moves only if it answers there.
        """
        if self._hosts.port_of.get(mac) != port and (ips := self._hosts.ips_of(mac)):
            self._edges.send(port, _question(ips[0]))
        else:
            self._hosts.see(mac, port, now_s)

    def with_host(
        self, ip: str, action: Callable[[Host], None], asker: Port, now_s: float, *, is_routed: bool = False
    ) -> None:
        """Act on the host with this address, now or when it is found, if `asker` can reach it."""
        host, reaches = self._hosts.by_ip.get(ip), partial(self._edges.joins, asker, is_routed=is_routed)
        if host and reaches(host.port) and now_s - self._hosts.heard_s(host) < _TRUST_S:
            action(host)
        elif is_host_address(ip):
            self.search(ip, now_s, asker)
            if (search := self._searches.get(ip)) and len(search.waiting) < _MAX_WAITING:
                search.is_routed |= is_routed
                search.waiting.append(lambda found: action(found) if reaches(found.port) else None)
                self._ask_if_due(ip, search, now_s)

    def _warn_of_vlans(self, ip: str, askers: Iterable[Port], now_s: float) -> None:
        host, vlans = self._hosts.by_ip.get(ip), self._edges.vlans
        for port in askers:
            if host and (own := vlans.get(port, 0)) != (other := vlans.get(host.port, 0)):
                text = f"port {port} is in VLAN {own} and asks for {ip}, which is in VLAN {other}"
                mend = "to join them, give their ports one tag, or route between them"
                self._warnings.note(("apart", port), f"{text}; {mend}", now_s + _WARNING_S)

    def _ask_if_due(self, ip: str, search: _Search, now_s: float) -> None:
        if now_s - search.asked_s < _RETRY_S:
            return
        askers = [asker for asker in search.askers if asker]
        question = _question(ip)
        # A known host is asked first where it was, for one with two interfaces would answer on both.
        known = self._hosts.by_ip.get(ip) if search.asked_s == _NEVER else None
        if known and all(self._edges.joins(known.port, asker, is_routed=search.is_routed) for asker in askers):
            self._edges.send(known.port, question)
        else:
            self._edges.flood(question, None if None in search.askers else askers, is_routed=search.is_routed)
        search.asked_s = now_s

    def _learn(self, host: Host, now_s: float, *, is_answer: bool) -> None:
        before = self._hosts.by_ip.get(host.ip)
        if is_answer and before and host.ip not in self._searches and before.mac != host.mac:
            self._hosts.see(host.mac, host.port, now_s)  # a second interface answers for the first one's address
            return
        self._hosts.hear(host, now_s)
        if before and before != host:
            log.info("host %s has moved to %s, as %s", host.ip, host.port, host.mac)
            if before.mac != host.mac:
                news = arp_frame(arp.ARP_REQUEST, host.mac, host.ip, BROADCAST, host.ip)
                self._edges.flood(news, [host.port], but=[host.port])
                if self._edges.vlans.get(before.port) != self._edges.vlans.get(host.port):
                    text = f"{host.ip} has answered in two VLANs, and a flow gets whichever spoke last"
                    self._warnings.note(("twice", host.port), f"{text}; give each its own", now_s + _WARNING_S)
        if search := self._searches.pop(host.ip, None):
            for action in search.waiting:
                action(host)


def _question(ip: str) -> bytes:
    """With no sender's address, as in RFC 5227, it leaves nothing in the host's cache."""
    return arp_frame(arp.ARP_REQUEST, CONTROLLER_MAC, NO_IP, BROADCAST, ip)
