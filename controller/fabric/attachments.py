"""Hosts that are attached in ways that the fabric does not serve: with VLAN tags, or by a bond."""

from collections.abc import Iterable, Iterator, Mapping
from socket import inet_ntoa

from controller.fabric.frames import Head
from controller.notices import Notices
from controller.openflow.entries import ARP
from controller.ports.messages import PortFacts
from topology.hosts import MAX_HOSTS_PER_PORT, HostTable
from topology.links import Port

_SLOW_PROTOCOLS, _LACP = 0x8809, b"\x01"
_LACP_S = 90.0  # its own timeout: three frames at the slow rate
_WARNING_S = 30.0
_REQUEST = b"\x00\x01"
_ONE_LINK = "give the host one link, or an active-backup bond on plain ports"


class Attachments:
    def __init__(self, hosts: HostTable, facts: Mapping[Port, PortFacts], warnings: Notices) -> None:
        self._hosts = hosts
        self._facts = facts
        self._warnings = warnings
        self._tags: dict[Port, dict[str, int]] = {}  # by address: the VLAN of its latest question, if that had a tag

    def hear(self, port: Port, head: Head, frame: bytes, now_s: float) -> None:
        """Take a frame from an edge port."""
        if head.eth_type == _SLOW_PROTOCOLS and frame[14:15] == _LACP and not self._bond_of(port):
            text = f"port {port} leads to an LACP bond, which nothing answers, so it uses one link or none"
            self._warnings.note(("lacp", port), f"{text}; {_ONE_LINK}", now_s + _LACP_S)
        if head.vlan:
            text = f"port {port} receives frames tagged for VLAN {head.vlan}, and no tag is added or removed"
            self._warnings.note(("vlan", port), f"{text}; a flow's hosts should send untagged", now_s + _WARNING_S)
        # Only a question shows how an address sends. Linux answers ours without a tag, whichever interface has it.
        packet = frame[14 if head.vlan is None else 18 :]
        if head.eth_type == ARP and packet[6:8] == _REQUEST and packet[17:]:
            tags = self._tags.setdefault(port, {})
            tags.pop(ip := inet_ntoa(packet[14:18]), None)
            if head.vlan:
                tags[ip] = head.vlan
            if len(tags) > MAX_HOSTS_PER_PORT:
                del tags[next(iter(tags))]

    def follow_facts(self, ports: Iterable[Port]) -> None:
        """A switch's own bond answers LACP, though a frame may reach us while it is being made."""
        for port in filter(self._bond_of, ports):
            self._warnings.clear(("lacp", port))

    def drop(self, port: Port) -> None:
        self._tags.pop(port, None)
        self._warnings.clear(("lacp", port))

    def obstacle(self, src: str, dst: str) -> tuple[str, str] | None:
        """What is known to stand between two addresses, and its mend."""
        ports = {ip: host.port for ip in (src, dst) if (host := self._hosts.by_ip.get(ip))}
        tags = {ip: self._tags.get(port, {}).get(ip) for ip, port in ports.items()}
        for ip, port in ports.items():
            if tags[ip] and len(set(tags.values())) > 1:
                cause = f"{ip} sends frames tagged for VLAN {tags[ip]}, which reach only hosts with that tag"
                return cause, "give both hosts untagged addresses"
            if ("lacp", port) in self._warnings:
                return f"{ip} is on an LACP bond, which nothing answers", _ONE_LINK
            if bond := self._bond_of(port):
                return f"{ip} is on the switch's bond {bond}, whose members we take for separate ports", _ONE_LINK
        return None

    def vlans_apart(self, src: str, dst: str) -> tuple[int, ...]:
        """The VLANs of two known hosts' ports, if they differ."""
        hosts = filter(None, map(self._hosts.by_ip.get, (src, dst)))
        vlans = tuple(self._facts.get(host.port, PortFacts()).vlan for host in hosts)
        return vlans if len(set(vlans)) > 1 else ()

    def bond_warnings(self) -> Iterator[tuple[int, str]]:
        """One for each bond of a switch that has a host, with the switch's dpid."""
        bonds = {(port.dpid, bond) for port in self._hosts.port_of.values() if (bond := self._bond_of(port))}
        for dpid, bond in sorted(bonds):
            effect = "a host there is reached by one, and what it sends by another is neither routed nor policed"
            yield dpid, f"the members of bond {bond} are separate ports to us: {effect}; {_ONE_LINK}"

    def _bond_of(self, port: Port) -> str | None:
        return self._facts[port].bond if port in self._facts else None
