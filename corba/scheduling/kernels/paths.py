"""A path for each flow, chosen as if it were alone."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.kernels.graph import Graph
from corba.scheduling.kernels.hashing import mix
from corba.scheduling.kernels.launching import brief_kernel, kernel, subroutine
from corba.scheduling.kernels.search import Channels, cheapest_path, widest_room
from corba.scheduling.kernels.table import Flows, Table, store


class Shares(NamedTuple):
    """Split flows: entries `first[i]` up to `first[i + 1]` say what fraction of flow i crosses which arc."""

    first: NDArray[np.int64]
    arcs: NDArray[np.int32]
    fraction: NDArray[np.float64]


@subroutine
def shortest_widest_path(graph: Graph, channels: Channels, src: int, dst: int, deadline_s: float, least: float) -> int:
    """Like `cheapest_path`, among the paths with the most room. Finds none unless that room is more than `least`."""
    room = widest_room(graph, channels, src, dst, deadline_s)
    return cheapest_path(graph, channels, src, dst, room, deadline_s) if room > least else 0


@kernel
def fill_shortest_widest(graph: Graph, channels: Channels, flows: Flows, crowding: float, table: Table) -> None:
    """Each bit that is routed raises the toll of its channels by `crowding`."""
    for flow in range(len(flows.src)):
        hops = shortest_widest_path(graph, channels, flows.src[flow], flows.dst[flow], 1.0, 0.0)
        store(table, flow, graph.path, hops)
        for arc in graph.path[:hops]:
            channels.toll[graph.arcs.channel[arc]] += crowding * flows.bits[flow]


@brief_kernel
def fill_cheapest(graph: Graph, channels: Channels, flows: Flows, deadline_s: float, table: Table) -> None:
    for flow in range(len(flows.src)):
        hops = cheapest_path(graph, channels, flows.src[flow], flows.dst[flow], flows.bits[flow], deadline_s)
        store(table, flow, graph.path, hops)


@kernel
def fill_rounded(graph: Graph, channels: Channels, flows: Flows, shares: Shares, table: Table) -> None:
    """Give each flow its shortest widest path, with its own shares as the widths. Every arc is its own channel."""
    for flow in range(len(flows.src)):
        for entry in range(shares.first[flow], shares.first[flow + 1]):
            channels.available_bps[shares.arcs[entry]] = shares.fraction[entry]
        hops = shortest_widest_path(graph, channels, flows.src[flow], flows.dst[flow], 1.0, 0.0)
        store(table, flow, graph.path, hops)
        for entry in range(shares.first[flow], shares.first[flow + 1]):
            channels.available_bps[shares.arcs[entry]] = 0.0


@kernel
def fill_hashed(
    graph: Graph, available_bps: NDArray[np.float64], flows: Flows, order: NDArray[np.int64], seed: int, table: Table
) -> None:
    """Let each node hash a flow onto one of its arcs that lead nearer. `order` groups the flows by destination."""
    arcs, distance, measured = graph.arcs, graph.label, -1
    for flow in order:
        node, dst = flows.src[flow], flows.dst[flow]
        if dst != measured:
            _measure_hops_to(graph, dst)
            measured = dst
        key, hops = mix(mix(mix(seed + flow) + node) + dst), 0
        while node != dst:
            chosen, nearest, highest = -1, np.inf, 0
            for arc in range(arcs.first[node], arcs.first[node + 1]):
                away = distance[2 * arcs.head[arc] + 1]
                if away <= nearest and away < np.inf and available_bps[arcs.channel[arc]] > 0:
                    draw = mix(key + arc)
                    if away < nearest or draw > highest:
                        chosen, nearest, highest = arc, away, draw
            if chosen < 0:
                break
            graph.path[hops], node = chosen, arcs.head[chosen]
            hops += 1
        store(table, flow, graph.path, hops)
    for vertex in range(len(distance)):
        distance[vertex] = np.inf


@subroutine
def _measure_hops_to(graph: Graph, dst: int) -> None:
    """Label each switch's backward vertex with its distance, breadth first."""
    distance, queue = graph.label, graph.labelled
    for vertex in range(len(distance)):
        distance[vertex] = np.inf
    queue[0], distance[2 * dst + 1] = 2 * dst + 1, 0
    done, queued = 0, 1
    while done < queued:
        vertex = queue[done]
        done += 1
        for step in range(graph.first[vertex], graph.first[vertex + 1]):
            onward = graph.step_vertex[step]
            if distance[onward] == np.inf and graph.arcs.forwards[onward >> 1]:
                queue[queued], distance[onward] = onward, distance[vertex] + 1
                queued += 1
