"""The live network at one moment, as a graph that the algorithms can route on."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.fabric.capacities import Capacities, names_of
from controller.openflow.switch import Switch
from topology.arcs import build_arcs
from topology.estimator import PortDirection
from topology.hosts import Host
from topology.links import LinkTable, Port


class Hop(NamedTuple):
    """A route's way through one switch. Unlike an arc's number, it means the same in every view."""

    dpid: int
    in_port: int
    out_port: int


class LiveLink(NamedTuple):
    """One direction of a link. A host's end has no port."""

    source: str
    target: str
    source_port: Port | None
    target_port: Port | None
    direction: PortDirection  # where its bytes are counted
    capacity_bps: float
    capacity_source: str


class View:
    """Switches, hosts and links in a fixed order. Link i has channel i, unless its host shares a port with another."""

    def __init__(
        self, switches: Mapping[int, Switch], trunks: LinkTable, hosts: Mapping[str, Host], rates: Capacities
    ) -> None:
        self.switches = dict(sorted(switches.items()))
        self.hosts = dict(sorted(hosts.items(), key=lambda item: (item[1].port, item[0])))
        self.position = {name: i for i, name in enumerate([*(s.id for s in self.switches.values()), *self.hosts])}
        self.links = self._list_links(trunks, rates)
        self.capacity_bps = np.array([link.capacity_bps for link in self.links], np.float64)
        self.channel_of = {link.direction: number for number, link in enumerate(self.links)}
        arcs = build_arcs(
            np.arange(len(self.position)) < len(self.switches),
            np.array([self.position[link.source] for link in self.links], np.int32),
            np.array([self.position[link.target] for link in self.links], np.int32),
            directed=True,
            duplex=True,
        )
        channel_of_link = np.array([self.channel_of[link.direction] for link in self.links], np.int32)
        self.arcs = arcs._replace(channel=channel_of_link[arcs.link])
        self._link_of_arc: list[int] = arcs.link.tolist()
        self._arc_between = {
            (link.source_port or link.source, link.target_port or link.target): arc
            for arc, link in enumerate(self.links[number] for number in self._link_of_arc)
        }
        self._island = self._find_islands(trunks.peer)

    def connects(self, src: str, dst: str) -> bool:
        """Whether both hosts are known, with a path between them."""
        if src not in self.hosts or dst not in self.hosts:
            return False
        return self._island[self.hosts[src].port.dpid] == self._island[self.hosts[dst].port.dpid]

    def route_of(self, src: str, dst: str, hops: Sequence[Hop]) -> list[int] | None:
        """The arcs that these hops take, or None if one of them is gone."""
        ends = [src, *(Port(hop.dpid, number) for hop in hops for number in (hop.in_port, hop.out_port)), dst]
        try:
            return [self._arc_between[pair] for pair in zip(ends[::2], ends[1::2], strict=True)]
        except KeyError:
            return None

    def links_of(self, route: Sequence[int]) -> tuple[int, ...]:
        return tuple(self._link_of_arc[arc] for arc in route)

    def hops_of(self, links: Sequence[int]) -> tuple[Hop, ...]:
        ports = ((self.links[into].target_port, self.links[out].source_port) for into, out in pairwise(links))
        return tuple(Hop(into.dpid, into.number, out.number) for into, out in ports if into and out)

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
                links.append(LiveLink(switch.id, self.switches[far.dpid].id, near, far, PortDirection(near), *capacity))
        for ip, host in self.hosts.items():
            port, switch = host.port, self.switches[host.port.dpid]
            up = rates.of(switch, port, [ip], names[port.dpid])
            down = rates.of(switch, port, names[port.dpid], [ip])
            links.append(LiveLink(ip, switch.id, None, port, PortDirection(port, inbound=True), *up))
            links.append(LiveLink(switch.id, ip, port, None, PortDirection(port), *down))
        return links

    def _find_islands(self, peer: Mapping[Port, Port]) -> dict[int, int]:
        island: dict[int, int] = {}
        for start in self.switches:
            rim = [] if start in island else [start]
            island.setdefault(start, start)
            while rim:
                dpid = rim.pop()
                for number in self.switches[dpid].ports:
                    if (far := peer.get(Port(dpid, number))) and far.dpid not in island:
                        island[far.dpid] = start
                        rim.append(far.dpid)
        return island
