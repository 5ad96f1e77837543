"""CoRBA-fast in plain Python on a NetworkX graph: the same algorithm, for the compiled one to be timed against."""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import networkx as nx

from topology.model import Network

TOLERANCE = 1e-9


@dataclass(eq=False)
class Channel:
    available_bps: float
    load_bits: float = 0.0

    @property
    def drain_s(self) -> float:
        return self.load_bits / self.available_bps


def build_graph(network: Network) -> nx.MultiDiGraph:
    graph, arcs = nx.MultiDiGraph(), network.arcs
    graph.add_nodes_from((position, {"is_host": node.is_host}) for position, node in enumerate(network.nodes))
    channels = [Channel(bps) for bps in network.available_bps.tolist()]
    for tail, head, channel in zip(arcs.tail.tolist(), arcs.head.tolist(), arcs.channel.tolist(), strict=True):
        if channels[channel].available_bps > 0:
            graph.add_edge(tail, head, channel=channels[channel])
    return graph


def corba_fast(graph: nx.MultiDiGraph, flows: list[tuple[int, int, float]]) -> list[float]:
    """The rate of each flow, given as (src, dst, bits)."""
    channels = {channel for _, _, channel in graph.edges(data="channel")}
    for channel in channels:
        channel.load_bits = 0.0
    routes = [shortest_widest(graph, src, dst, 1.0, 0.0) for src, dst, _ in flows]
    for route, (_, _, bits) in zip(routes, flows, strict=True):
        add_load(route, bits)

    cct_s, flow, unmoved = max(channel.drain_s for channel in channels), 0, 0
    while unmoved < len(flows):
        unmoved += 1
        src, dst, bits = flows[flow]
        if finish_s(routes[flow]) > cct_s * (1 - TOLERANCE):
            add_load(routes[flow], -bits)
            better = shortest_widest(graph, src, dst, cct_s * (1 - 2 * TOLERANCE), bits)
            routes[flow] = better or routes[flow]
            add_load(routes[flow], bits)
            if better:
                cct_s, unmoved = max(channel.drain_s for channel in channels), 0
        flow = (flow + 1) % len(flows)
    return [bits / finish_s(route) for route, (_, _, bits) in zip(routes, flows, strict=True)]


def shortest_widest(graph: nx.MultiDiGraph, src: int, dst: int, deadline_s: float, least: float) -> list[Channel]:
    """The shortest of the paths with the most room before the deadline, or nothing if that is no more than `least`."""

    def room(edge: dict[str, Channel]) -> float:
        return deadline_s * edge["channel"].available_bps - edge["channel"].load_bits

    def is_open(node: int) -> bool:
        return node in (src, dst) or not graph.nodes[node]["is_host"]

    width = widest(graph, src, dst, room, is_open)
    if width <= least:
        return []
    wide = nx.subgraph_view(graph, filter_node=is_open, filter_edge=lambda *edge: room(graph.edges[edge]) >= width)
    hops = pairwise(nx.shortest_path(wide, src, dst))
    return [max(graph[tail][head].values(), key=room)["channel"] for tail, head in hops]


def widest(
    graph: nx.MultiDiGraph, src: int, dst: int, room: Callable[..., float], is_open: Callable[..., bool]
) -> float:
    """Dijkstra's algorithm for the widest path, which NetworkX lacks. It stops at the destination."""
    heap, settled = [(-math.inf, src)], set()
    while heap:
        negated, node = heapq.heappop(heap)
        if node == dst:
            return -negated
        if node not in settled:
            settled.add(node)
            for _, onward, edge in graph.out_edges(node, data=True):
                if onward not in settled and is_open(onward):
                    heapq.heappush(heap, (max(negated, -room(edge)), onward))
    return -math.inf


def add_load(route: list[Channel], bits: float) -> None:
    for channel in route:
        channel.load_bits += bits


def finish_s(route: list[Channel]) -> float:
    return max(channel.drain_s for channel in route)
