"""The live network at one moment, as a graph that the algorithms can route on."""

from collections.abc import Collection, Iterable, Mapping, Sequence, Set
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.fabric.capacities import Capacities, Capacity, names_of
from controller.fabric.gateways import Gateways
from controller.fabric.paths import Paths
from controller.fabric.ways import Ways
from controller.openflow.switch import Switch
from topology.arcs import build_arcs
from topology.estimator import PortDirection
from topology.hosts import Host, HostTable
from topology.links import LinkTable, Port


class Hop(NamedTuple):
    """A route's way through one switch. Unlike an arc's number, it means the same in every view."""

    dpid: int
    in_port: int
    out_port: int


class Leg(NamedTuple):
    """A part of a flow's way, which ends at a router or at its destination. The ends are hosts of the view."""

    src: str
    dst: str
    dst_mac: str
    is_routed_by_switches: bool = False  # its frames go to a gateway, and the last switch readdresses them


class Part(NamedTuple):
    """The share of a flow that is expected on one path, where the network's own hashing chooses."""

    share: float
    arcs: tuple[int, ...]


class LiveLink(NamedTuple):
    """One direction of a link. A host's end has no port."""

    source: str
    target: str
    source_port: Port | None
    target_port: Port | None
    direction: PortDirection  # where its bytes are counted
    capacity: Capacity


class View:
    """Switches, hosts and links in a fixed order. Link i has channel i, unless its host shares a port with another.

    A host is named by its IPv4 address. A router's interface whose address we have not heard is named by its MAC.
    A drained link has no arc, unless it is `needed`: some hosts have no other way.
    """

    paths = Paths({}, ())
    needed: Set[Port] = frozenset()

    def __init__(
        self,
        switches: Mapping[int, Switch],
        trunks: LinkTable,
        hosts: HostTable,
        rates: Capacities,
        ways: Ways,
        gateways: Gateways,
        paths: Paths,
        vlans: Mapping[Port, int],
    ) -> None:
        self._vlans = vlans
        self.switches = dict(sorted(switches.items()))
        self._crossings, self._gateways, self._islands = dict(ways.crossings), gateways, trunks.islands
        macs = {mac for crossings in self._crossings.values() for crossing in crossings for mac in crossing if mac}
        self._routers = {
            mac: Host(next(iter(hosts.ips_of(mac)), mac), mac, hosts.port_of[mac])
            for mac in macs & hosts.port_of.keys()
        }
        everyone = {*hosts.by_ip.values(), *self._routers.values()}
        self.hosts = {host.ip: host for host in sorted(everyone, key=lambda host: (host.port, host.ip))}
        self.addresses: Collection[str] = self.hosts.keys()
        self._legs: dict[tuple[str, str], tuple[Leg, ...] | None] = {}
        self.position = {name: i for i, name in enumerate([*(s.id for s in self.switches.values()), *self.hosts])}
        self.links = self._list_links(trunks, rates)
        self.paths, self.needed = paths, paths.needed_between({host.port.dpid for host in self.hosts.values()})
        self._index(np.arange(len(self.position)) < len(self.switches))

    def _index(self, forwards: NDArray[np.bool_]) -> None:
        self.capacity_bps = np.array([link.capacity.counted_bps for link in self.links], np.float64)
        self.slowest_bps = float(self.capacity_bps.min(initial=np.inf))
        self.channel_of = {link.direction: number for number, link in enumerate(self.links)}
        self._has_zeros = not self.capacity_bps.all()
        closed = self.paths.drained_ports - self.needed
        targets = (link.source if link.source_port in closed else link.target for link in self.links)  # a loop has none
        arcs = build_arcs(
            forwards,
            np.array([self.position[link.source] for link in self.links], np.int32),
            np.array([self.position[target] for target in targets], np.int32),
            directed=True,
            duplex=True,
        )
        channel_of_link = np.array([self.channel_of[link.direction] for link in self.links], np.int32)
        self.arcs = arcs._replace(channel=channel_of_link[arcs.link])
        self._link_of_arc: list[int] = arcs.link.tolist()
        self._arc_between: dict[tuple[object, object], int] = {
            (link.source_port or link.source, link.target_port or link.target): arc
            for arc, link in enumerate(self.links[number] for number in self._link_of_arc)
        }

    def legs(self, src: str, dst: str) -> tuple[Leg, ...] | None:
        """The parts of a flow's way that pass a switch, or None unless both hosts are known and have a path."""
        if (src, dst) not in self._legs:
            self._legs[src, dst] = self._find_legs(src, dst)
        return self._legs[src, dst]

    def spread(self, src: str, dst: str, number: int, flow_count: int) -> tuple[Part, ...]:
        """The paths of a coflow's flow with this number, if the network chooses them. Here we do, so there are none."""
        return ()

    def arcs_of(self, leg: Leg, hops: Sequence[Hop]) -> list[int] | None:
        """The arcs that these hops take, or None if one of them is gone."""
        arcs = []
        near: tuple[int, int] | str = leg.src  # a plain tuple equals its Port, and is quicker to make
        try:
            for dpid, in_port, out_port in hops:
                arcs.append(self._arc_between[near, (dpid, in_port)])
                near = dpid, out_port
            return [*arcs, self._arc_between[near, leg.dst]]
        except KeyError:
            return None

    def allows(self, arcs: list[int]) -> bool:
        """Whether a leg's route is off the links of no capacity, and crosses no more drained ones than it must."""
        has_capacity = not self._has_zeros or self.capacity_bps[self.arcs.channel[arcs]].all()
        return bool(has_capacity) and self.sparing(arcs, 0) == arcs

    def sparing(self, arcs: list[int], salt: int) -> list[int]:
        """A leg's route, or if that crosses a drained link for no need, a shortest one. `salt` chooses among those."""
        links = [self.links[number] for number in self.links_of(arcs)] if self.needed else []
        if not (crossed := sum(link.source_port in self.needed for link in links)):
            return arcs
        dpid, home = (link.direction.port.dpid for link in (links[0], links[-1]))
        if crossed <= self.paths.tolls(dpid, home):
            return arcs
        between = []
        while ports := self.paths.ways_to(home).get(dpid):
            salt, choice = divmod(salt, len(ports))
            far = self.paths.peer[near := Port(dpid, ports[choice])]
            between.append(self._arc_between[near, far])
            dpid = far.dpid
        return [arcs[0], *between, arcs[-1]]

    def links_of(self, route: Iterable[int]) -> tuple[int, ...]:
        return tuple(map(self._link_of_arc.__getitem__, route))

    def hops_of(self, links: Sequence[int]) -> tuple[Hop, ...]:
        ports = [self.links[number] for number in links]
        pairs = [(into.target_port, out.source_port) for into, out in pairwise(ports)]
        return tuple([Hop(into[0], into[1], out[1]) for into, out in pairs if into and out])

    def by_channel(self, rates_bps: Mapping[PortDirection, float]) -> NDArray[np.float64]:
        by_channel = np.zeros(len(self.links))
        for direction, rate_bps in rates_bps.items():
            if (channel := self.channel_of.get(direction)) is not None:
                by_channel[channel] = rate_bps
        return by_channel

    def _list_links(self, trunks: LinkTable, rates: Capacities) -> list[LiveLink]:
        names = {dpid: names_of(switch) for dpid, switch in self.switches.items()}
        links = []
        for ends in sorted(pair for pair in trunks.peer.items() if pair[0] < pair[1]):
            rank = trunks.rank(ends[0])
            for near, far in ends, ends[::-1]:
                switch = self.switches[near.dpid]
                capacity = rates.of(switch, near, names[near.dpid], names[far.dpid], rank)
                links.append(LiveLink(switch.id, self.switches[far.dpid].id, near, far, PortDirection(near), capacity))
        for ip, host in self.hosts.items():
            port, switch = host.port, self.switches[host.port.dpid]
            up = rates.of(switch, port, [ip], names[port.dpid])
            down = rates.of(switch, port, names[port.dpid], [ip])
            links.append(LiveLink(ip, switch.id, None, port, PortDirection(port, inbound=True), up))
            links.append(LiveLink(switch.id, ip, port, None, PortDirection(port), down))
        return links

    def _find_legs(self, src: str, dst: str) -> tuple[Leg, ...] | None:
        macs = [mac for crossing in self._crossings.get((src, dst), ()) for mac in crossing]
        ends, legs = [self.hosts.get(src), *(self._routers.get(mac) for mac in macs if mac)], []
        if None not in macs:  # or else it is a flow only as far as the last router
            ends.append(self.hosts.get(dst))
        for start, end in zip(ends[::2], ends[1::2], strict=True):
            if not (start and end) or len({self._islands.get(at.port.dpid, at.port.dpid) for at in (start, end)}) > 1:
                return None
            is_routed = not macs and self._gateways.lie_between(src, dst)
            if not is_routed and self._vlans.get(start.port) != self._vlans.get(end.port):
                return None
            if start.port != end.port:
                legs.append(Leg(start.ip, end.ip, end.mac, is_routed))
        return tuple(legs)
