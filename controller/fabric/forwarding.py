"""Rules for ordinary traffic: ECMP over the shortest paths to each host."""

import random
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import cycle, islice
from typing import NamedTuple

from controller.fabric.arp_rules import ArpRules
from controller.fabric.edges import Edges
from controller.fabric.frames import address_number
from controller.fabric.gateways import Gateways
from controller.fabric.paths import Paths, Ports
from controller.openflow.entries import (
    GATEWAY_MAC,
    GROUP_IDS,
    IPV4,
    Group,
    GroupId,
    Match,
    Priority,
    Role,
    Rule,
    cookie,
    routing_to,
)
from controller.openflow.fleet import Refusal
from controller.openflow.reconciler import Reconciler
from controller.openflow.switch import Switch
from topology.hosts import Host, HostTable
from topology.links import Port


class _Target(NamedTuple):
    """Where a match leads."""

    port: Port
    address: int  # tells the next controller which host to ask for; 0 if it has none
    routes_to: str | None = None


class Forwarding:
    """Keeps a rule for each interface on every switch that can reach it, and one for each host behind a gateway."""

    def __init__(
        self,
        switches: dict[int, Switch],
        find_paths: Callable[[], Paths],
        edges: Edges,
        hosts: HostTable,
        gateways: Gateways,
        reconciler: Reconciler,
    ) -> None:
        self._switches = switches
        self._find_paths = find_paths
        self._edges = edges
        self._hosts = hosts
        self._gateways = gateways
        self._reconciler = reconciler
        self._arp = ArpRules(switches, hosts, gateways, reconciler, self._port_towards)
        self._paths, self._hosts_version = Paths({}, ()), -1
        self._vlans_version: object = None  # None while there is only one
        self._ways: dict[int, dict[int, Ports]] = {}  # by a host's switch: every other switch's ports towards it
        self._served: dict[Match, _Target] = {}
        self._groups: dict[tuple[int, Ports], int] = {}

    @property
    def is_current(self) -> bool:
        versions = self._find_paths(), self._hosts.version, self._edges.version if self._edges.vlans else None
        return (self._paths, self._hosts_version, self._vlans_version) == versions

    def update(self) -> None:
        if self._paths is not self._find_paths():
            self._follow_links()
        if self._hosts_version != self._hosts.version:
            self._follow_hosts()
        if self._vlans_version != (version := self._edges.version if self._edges.vlans else None):
            self._vlans_version = version
            self._arp.follow_ways({home: set(self._switches) for home in self._switches})

    def fall_back(self, refusal: Refusal, now_s: float) -> bool:
        """Do without select groups, on a switch that advertises them and then refuses one or a rule that uses one."""
        if self._arp.fall_back(refusal, now_s):
            return True
        switch, entry = refusal.switch, refusal.entry
        if refusal.is_table_full or not (isinstance(entry, Group) or (isinstance(entry, Rule) and entry.group)):
            return False
        if switch.hashes:
            switch.hashes = False
            text = f"it refuses select groups ({refusal.cause}), so it spreads ordinary traffic by destination alone"
            switch.warnings.note("groups", text)
            for match, target in self._served.items():
                self._serve(match, target, {switch.dpid})
            self._drop_groups([way for way in self._groups if way[0] == switch.dpid])
        return True

    def _follow_links(self) -> None:
        self._paths = self._find_paths()
        old_ways, self._ways = self._ways, {}
        matches_at = defaultdict(list)
        for match, target in self._served.items():
            matches_at[target.port.dpid].append(match)
        changed = {
            home: {dpid for dpid, _ in self._ways_to(home).items() ^ old_ways[home].items()} for home in matches_at
        }
        for home, matches in matches_at.items():
            for match in matches:
                self._serve(match, self._served[match], changed[home])
        self._arp.follow_ways(changed)
        self._drop_groups(self._groups.keys() - {way for ways in self._ways.values() for way in ways.items()})

    def _follow_hosts(self) -> None:
        self._hosts_version = self._hosts.version
        before, self._served = self._served, dict(self._targets())
        for match, target in before.items():
            if match not in self._served or self._served[match].port != target.port:
                for dpid in target.port.dpid, *self._ways[target.port.dpid]:
                    self._reconciler.want(dpid, match, None)
        for match, target in self._served.items():
            if before.get(match) != target:
                self._serve(match, target, {target.port.dpid, *self._ways_to(target.port.dpid)})
        self._arp.follow_hosts()

    def _port_towards(self, dpid: int, host: Host) -> int | None:
        if not self._edges.has_one_vlan(dpid, host.port):  # the rule would take questions from every port
            return None
        if dpid == host.port.dpid:
            return host.port.number
        ports = self._ways_to(host.port.dpid).get(dpid)
        return ports[0] if ports else None

    def _targets(self) -> Iterator[tuple[Match, _Target]]:
        for mac, port in self._hosts.port_of.items():
            ips = self._hosts.ips_of(mac)
            yield Match(Priority.FORWARD, eth_dst=mac), _Target(port, address_number(ips[0]) if ips else 0)
            for ip in filter(self._gateways.serves, ips):
                match = Match(Priority.FORWARD, eth_type=IPV4, eth_dst=GATEWAY_MAC, ipv4_dst=ip)
                yield match, _Target(port, address_number(ip), routes_to=mac)

    def _serve(self, match: Match, target: _Target, dpids: set[int]) -> None:
        mark, home = cookie(Role.FORWARD, target.address), target.port.dpid
        rules: dict[tuple[int | None, int | None], Rule] = {}  # shared between switches, to save memory
        for dpid in dpids:
            if dpid == home:
                self._reconciler.want(dpid, match, Rule(mark, target.port.number, sets=routing_to(target.routes_to)))
            elif ports := self._ways[home].get(dpid):
                hashed = len(ports) > 1 and self._switches[dpid].hashes
                action = (None, self._group(dpid, ports)) if hashed else (ports[target.address % len(ports)], None)
                self._reconciler.want(dpid, match, rules.setdefault(action, Rule(mark, *action)))
            else:
                self._reconciler.want(dpid, match, None)

    def _drop_groups(self, ways: Iterable[tuple[int, Ports]]) -> None:
        for dpid, ports in ways:
            self._reconciler.want(dpid, GroupId(self._groups.pop((dpid, ports))), None)

    def _ways_to(self, home: int) -> dict[int, Ports]:
        return self._ways.setdefault(home, self._paths.ways_to(home))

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
