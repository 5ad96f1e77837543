"""The live network at one moment, as a graph that the algorithms can route on."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.capacities import Capacities, names_of
from controller.switches.switch import Switch
from topology.arcs import build_arcs
from topology.estimator import Lane
from topology.hosts import Host
from topology.links import LinkTable, Port


class Hop(NamedTuple):
    """A route's way through one switch. Unlike an arc's number, it means the same in every view."""

    dpid: int
    in_port: int
    out_port: int


class Edge(NamedTuple):
    """One direction of a link. A host's end has no port."""

    source: str
    target: str
    source_port: Port | None
    target_port: Port | None
    lane: Lane  # where its bytes are counted
    capacity_bps: float
    capacity_source: str


class View:
    """Switches, hosts and edges in a fixed order. Edge i has channel i, unless its host shares a port with another."""

    def __init__(
        self, switches: Mapping[int, Switch], links: LinkTable, hosts: Mapping[str, Host], rates: Capacities
    ) -> None:
        self.switches = dict(sorted(switches.items()))
        self.hosts = dict(sorted(hosts.items(), key=lambda item: (item[1].port, item[0])))
        self.position = {name: i for i, name in enumerate([*(s.id for s in self.switches.values()), *self.hosts])}
        self.edges = self._list_edges(links, rates)
        self.capacity_bps = np.array([edge.capacity_bps for edge in self.edges], np.float64)
        self.channel_of_lane = {edge.lane: number for number, edge in enumerate(self.edges)}
        arcs = build_arcs(
            np.arange(len(self.position)) < len(self.switches),
            np.array([self.position[edge.source] for edge in self.edges], np.int32),
            np.array([self.position[edge.target] for edge in self.edges], np.int32),
            directed=True,
            duplex=True,
        )
        channel_of_edge = np.array([self.channel_of_lane[edge.lane] for edge in self.edges], np.int32)
        self.arcs = arcs._replace(channel=channel_of_edge[arcs.link])
        self._edge_of_arc: list[int] = arcs.link.tolist()
        self._arc_between = {
            (edge.source_port or edge.source, edge.target_port or edge.target): arc
            for arc, edge in enumerate(self.edges[number] for number in self._edge_of_arc)
        }
        self._island = self._find_islands(links.peer)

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

    def edges_of(self, route: Sequence[int]) -> tuple[int, ...]:
        return tuple(self._edge_of_arc[arc] for arc in route)

    def hops_of(self, edges: Sequence[int]) -> tuple[Hop, ...]:
        ports = ((self.edges[into].target_port, self.edges[out].source_port) for into, out in pairwise(edges))
        return tuple(Hop(into.dpid, into.number, out.number) for into, out in ports if into and out)

    def by_channel(self, rates_bps: Mapping[Lane, float]) -> NDArray[np.float64]:
        by_channel = np.zeros(len(self.edges))
        for lane, rate_bps in rates_bps.items():
            if (channel := self.channel_of_lane.get(lane)) is not None:
                by_channel[channel] = rate_bps
        return by_channel

    def _list_edges(self, links: LinkTable, rates: Capacities) -> list[Edge]:
        names = {dpid: names_of(switch) for dpid, switch in self.switches.items()}
        edges = []
        for ends in sorted(pair for pair in links.peer.items() if pair[0] < pair[1]):
            rank = links.rank(ends[0])
            for near, far in ends, ends[::-1]:
                switch = self.switches[near.dpid]
                capacity = rates.of(switch, near, names[near.dpid], names[far.dpid], rank)
                edges.append(Edge(switch.id, self.switches[far.dpid].id, near, far, Lane(near), *capacity))
        for ip, host in self.hosts.items():
            port, switch = host.port, self.switches[host.port.dpid]
            up = rates.of(switch, port, [ip], names[port.dpid])
            down = rates.of(switch, port, names[port.dpid], [ip])
            edges.append(Edge(ip, switch.id, None, port, Lane(port, inbound=True), *up))
            edges.append(Edge(switch.id, ip, port, None, Lane(port), *down))
        return edges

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
