"""Host discovery and ARP. No switch floods anything, so a fabric with loops has no storms."""

import logging
import struct
from collections.abc import Callable
from dataclasses import dataclass, field
from ipaddress import IPv4Address
from socket import inet_ntoa

from controller.fabric.probes import CONTROLLER_MAC
from controller.openflow import wire
from controller.openflow.backend import arp, ethernet
from controller.openflow.entries import ARP
from controller.openflow.switch import Switch
from topology.hosts import Host, HostTable
from topology.links import LinkTable, Port

log = logging.getLogger(__name__)

_BROADCAST, _NO_MAC, _NO_IP = "ff:ff:ff:ff:ff:ff", "00:00:00:00:00:00", "0.0.0.0"
_NEVER = float("-inf")
_RETRY_S = 0.5
_SEARCH_S = 3.0
_TRUST_S = 30.0  # after which a host may have been moved or replaced without a word
_MAX_SEARCHES_PER_PORT = 64  # so that one host's scan of a subnet neither floods the switches nor crowds others out
_MAX_WAITING = 32


@dataclass
class _Search:
    until_s: float
    started_by: Port | None
    asked_s: float = _NEVER
    waiting: list[Callable[[Host], None]] = field(default_factory=list)


class Neighbours:
    """Learns hosts from ARP, answers ARP for them, and asks for those that have not spoken."""

    def __init__(self, switches: dict[int, Switch], links: LinkTable, hosts: HostTable) -> None:
        self._switches = switches
        self._links = links
        self._hosts = hosts
        self._searches: dict[str, _Search] = {}

    def search(self, ip: str, now_s: float, started_by: Port | None = None) -> None:
        """Ask every edge port for an address, for a while or until it answers."""
        if ip not in self._searches:
            running = (search.started_by == started_by for search in self._searches.values())
            if started_by and sum(running) >= _MAX_SEARCHES_PER_PORT:
                return
            self._searches[ip] = _Search(now_s + _SEARCH_S, started_by)

    def ask(self, now_s: float) -> None:
        """Send the questions that are due."""
        due = []
        for ip, search in list(self._searches.items()):
            if now_s > search.until_s:
                del self._searches[ip]
            elif now_s - search.asked_s >= _RETRY_S:
                # With no sender's address, as in RFC 5227, the question leaves nothing in the host's cache.
                question = _frame(arp.ARP_REQUEST, CONTROLLER_MAC, _NO_IP, _BROADCAST, ip)
                # A known host is asked first where it was, for one with two interfaces would answer on both.
                if search.asked_s == _NEVER and ip in self._hosts.by_ip:
                    self._send(self._hosts.by_ip[ip].port, question)
                else:
                    due.append(question)
                search.asked_s = now_s
        if due:
            self._broadcast(due)

    def receive_arp(self, port: Port, frame: bytes, now_s: float) -> None:
        try:
            header, _, payload = ethernet.ethernet.parser(frame)
            packet = arp.arp.parser(payload)[0]
        except struct.error:
            return
        if header.src == CONTROLLER_MAC or port in self._links.peer or not _is_unicast(packet.src_mac):
            return
        # Switches forward ARP that is addressed to a host, so only the rest is sure to come from this port.
        if header.dst in (_BROADCAST, CONTROLLER_MAC) and is_host_address(packet.src_ip):
            self._learn(Host(packet.src_ip, packet.src_mac, port), now_s)

        def answer(target: Host) -> None:
            if target.port != port:  # hosts that share a port hear each other
                self._send(port, _frame(arp.ARP_REPLY, target.mac, target.ip, packet.src_mac, packet.src_ip))

        if packet.opcode == arp.ARP_REQUEST and packet.dst_ip != packet.src_ip:
            self._with_host(packet.dst_ip, answer, port, now_s)

    def receive_ipv4(self, port: Port, frame: bytes, now_s: float) -> None:
        """Deliver a packet that found no rule: its host is unknown, or the rule is on its way."""
        dst_mac = frame[:6].hex(":")
        if len(frame) < 34 or not _is_unicast(dst_mac):
            return

        def deliver(target: Host) -> None:
            if target.port != port and target.mac == dst_mac:
                self._send(target.port, frame)

        self._with_host(inet_ntoa(frame[30:34]), deliver, port, now_s)

    def _with_host(self, ip: str, action: Callable[[Host], None], asker: Port, now_s: float) -> None:
        if host := self._hosts.by_ip.get(ip):
            action(host)
            if now_s - self._hosts.heard_s(host) > _TRUST_S:
                self.search(ip, now_s, asker)
        elif is_host_address(ip):
            self.search(ip, now_s, asker)
            if (search := self._searches.get(ip)) and len(search.waiting) < _MAX_WAITING:
                search.waiting.append(action)

    def _learn(self, host: Host, now_s: float) -> None:
        before = self._hosts.hear(host, now_s)
        if before and before != host:
            log.info("host %s has moved to %s, as %s", host.ip, host.port, host.mac)
            if before.mac != host.mac:
                self._broadcast([_frame(arp.ARP_REQUEST, host.mac, host.ip, _BROADCAST, host.ip)], host.port)
        if search := self._searches.pop(host.ip, None):
            for action in search.waiting:
                action(host)

    def _send(self, port: Port, frame: bytes) -> None:
        if switch := self._switches.get(port.dpid):
            switch.dialogue.send(wire.packet_out([port.number], frame))

    def _broadcast(self, frames: list[bytes], but: Port | None = None) -> None:
        for dpid, switch in self._switches.items():
            up = (Port(dpid, number) for number, state in switch.ports.items() if state.up)
            if edge := [port.number for port in up if port not in self._links.peer and port != but]:
                for frame in frames:
                    switch.dialogue.send(wire.packet_out(edge, frame))


def is_host_address(ip: str) -> bool:
    address = IPv4Address(ip)
    return not (address.is_unspecified or address.is_multicast or address.is_loopback or ip == "255.255.255.255")


def _is_unicast(mac: str) -> bool:
    return not int(mac[:2], 16) & 1 and mac not in (_NO_MAC, CONTROLLER_MAC)


def _frame(opcode: int, src_mac: str, src_ip: str, dst_mac: str, dst_ip: str) -> bytes:
    asked_mac = _NO_MAC if dst_mac == _BROADCAST else dst_mac
    payload = bytearray(arp.arp_ip(opcode, src_mac, src_ip, asked_mac, dst_ip).serialize(None, None))
    return bytes(ethernet.ethernet(dst_mac, CONTROLLER_MAC, ARP).serialize(payload, None) + payload)
