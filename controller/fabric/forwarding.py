"""Rules for ordinary traffic: ECMP over the shortest paths to each host."""

import random
import zlib
from collections import defaultdict
from ipaddress import IPv4Address
from itertools import cycle, islice

from controller.openflow.entries import GROUP_IDS, Group, GroupId, Match, Priority, Role, Rule, cookie
from controller.openflow.reconciler import Reconciler
from controller.openflow.switch import Switch
from topology.hosts import Host, HostTable
from topology.links import LinkTable

Ports = tuple[int, ...]


class Forwarding:
    """Keeps one rule for each host on every switch that can reach it, touching only what a change affects."""

    def __init__(self, switches: dict[int, Switch], links: LinkTable, hosts: HostTable, reconciler: Reconciler) -> None:
        self._switches = switches
        self._links = links
        self._hosts = hosts
        self._reconciler = reconciler
        self._links_version = self._hosts_version = -1
        self._neighbours: dict[int, list[tuple[int, int]]] = {}  # each neighbour, and its port towards this switch
        self._ways: dict[int, dict[int, Ports]] = {}  # by a host's switch: every other switch's ports towards it
        self._served: dict[str, Host] = {}  # by MAC
        self._groups: dict[tuple[int, Ports], int] = {}

    @property
    def is_current(self) -> bool:
        return (self._links_version, self._hosts_version) == (self._links.version, self._hosts.version)

    def update(self) -> None:
        if self._links_version != self._links.version:
            self._follow_links()
        if self._hosts_version != self._hosts.version:
            self._follow_hosts()

    def _follow_links(self) -> None:
        self._links_version = self._links.version
        self._neighbours = defaultdict(list)
        for port, peer in sorted(self._links.peer.items()):
            self._neighbours[peer.dpid].append(port)
        old_ways, self._ways = self._ways, {}
        hosts_at = defaultdict(list)
        for host in self._served.values():
            hosts_at[host.port.dpid].append(host)
        for home, hosts in hosts_at.items():
            changed = {dpid for dpid, _ in self._ways_to(home).items() ^ old_ways[home].items()}
            for host in hosts:
                self._serve(host, changed)
        in_use = {way for ways in self._ways.values() for way in ways.items()}
        for dpid, ports in self._groups.keys() - in_use:
            self._reconciler.want(dpid, GroupId(self._groups.pop((dpid, ports))), None)

    def _follow_hosts(self) -> None:
        self._hosts_version = self._hosts.version
        before, self._served = self._served, {host.mac: host for host in self._hosts.by_ip.values()}
        for mac, host in before.items():
            if self._served.get(mac) is not host:
                for dpid in host.port.dpid, *self._ways[host.port.dpid]:
                    self._reconciler.want(dpid, Match(Priority.FORWARD, eth_dst=mac), None)
        for mac, host in self._served.items():
            if before.get(mac) is not host:
                self._serve(host, {host.port.dpid, *self._ways_to(host.port.dpid)})

    def _serve(self, host: Host, dpids: set[int]) -> None:
        match = Match(Priority.FORWARD, eth_dst=host.mac)
        address = int(IPv4Address(host.ip))
        mark = cookie(Role.FORWARD, address)  # tells the next controller which hosts to ask for
        ways = self._ways[host.port.dpid]
        rules: dict[tuple[int | None, int | None], Rule] = {}  # shared between switches, to save memory
        for dpid in dpids:
            ports = (host.port.number,) if dpid == host.port.dpid else ways.get(dpid, ())
            if not ports:
                self._reconciler.want(dpid, match, None)
                continue
            hashed = len(ports) > 1 and self._switches[dpid].hashes
            action = (None, self._group(dpid, ports)) if hashed else (ports[address % len(ports)], None)
            self._reconciler.want(dpid, match, rules.setdefault(action, Rule(mark, *action)))

    def _ways_to(self, home: int) -> dict[int, Ports]:
        if home not in self._ways:
            ways: dict[int, Ports] = {}
            rim = [home]
            while rim:
                reached = defaultdict(list)
                for near in rim:
                    for far, port in self._neighbours.get(near, ()):
                        if far != home and far not in ways:
                            reached[far].append(port)
                ways.update((far, tuple(sorted(ports))) for far, ports in reached.items())
                rim = list(reached)
            self._ways[home] = ways
        return self._ways[home]

    def _group(self, dpid: int, ports: Ports) -> int:
        if (dpid, ports) not in self._groups:
            index = zlib.crc32(repr(ports).encode())  # the same after a restart, so that groups are taken over
            while GroupId(number := GROUP_IDS[index % len(GROUP_IDS)]) in self._reconciler.desired[dpid]:
                index += 1
            # Every switch computes the same hash, so each deals its ports differently, or half the paths would be idle.
            buckets = list(islice(cycle(ports), 16 if len(ports) <= 4 else max(32, len(ports))))
            random.Random(dpid).shuffle(buckets)
            self._reconciler.want(dpid, GroupId(number), Group(tuple(buckets)))
            self._groups[dpid, ports] = number
        return self._groups[dpid, ports]
