"""The one path search: Dijkstra's algorithm from both ends, for the cheapest path or the widest."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.kernels.graph import Graph
from corba.scheduling.kernels.launching import subroutine


class Channels(NamedTuple):
    """What a search reads of each channel. Its room, in bits, is `deadline_s * available_bps - load_bits`."""

    available_bps: NDArray[np.float64]
    load_bits: NDArray[np.float64]
    toll: NDArray[np.float64]  # the price for each bit that crosses; infinite closes the channel
    fine: NDArray[np.float64]  # the price for each flow that exceeds the room

    @classmethod
    def idle(cls, available_bps: NDArray[np.float64]) -> "Channels":
        """Empty channels, where a path costs its hops and may not exceed the room."""
        count = len(available_bps)
        return cls(available_bps, np.zeros(count), np.ones(count), np.full(count, np.inf))


@subroutine
def cheapest_path(graph: Graph, channels: Channels, src: int, dst: int, bits: float, deadline_s: float) -> int:
    """Put in `graph.path` the path with the least tolls and fines for `bits`, and return its hops, or 0 if none.

    The path avoids channels that could not send `bits` by the deadline even if they were empty.
    """
    return _search(graph, channels, src, dst, bits, deadline_s, False)[0]


@subroutine
def widest_room(graph: Graph, channels: Channels, src: int, dst: int, deadline_s: float) -> float:
    """The most room that any open path has at its narrowest channel, or minus infinity if there is no path."""
    return -_search(graph, channels, src, dst, 0.0, deadline_s, True)[1]


@subroutine
def _search(
    graph: Graph, channels: Channels, src: int, dst: int, bits: float, deadline_s: float, widest: bool
) -> tuple[int, float]:
    """A path's label is the sum of its prices or, for the widest, the largest of its negated rooms.

    The two sides take turns. Only in its first turn can a side meet a host, which it never searches onward from.
    """
    label, heap_label, heap_vertex = graph.label, graph.heap_label, graph.heap_vertex
    for side, end in enumerate((2 * src, 2 * dst + 1)):
        label[end] = heap_label[side, 0] = -np.inf if widest else 0.0
        graph.labelled[side] = heap_vertex[side, 0] = end
    labelled, waiting, other_waiting, side = 2, 1, 1, 0
    best, meeting, turn = np.inf, -1, 0
    while True:
        reached, vertex = heap_label[side, 0], heap_vertex[side, 0]
        waiting -= 1
        sift_down(heap_label, heap_vertex, side, waiting)
        if reached == label[vertex]:
            for step in range(graph.first[vertex], graph.first[vertex + 1]):
                onward, channel = graph.step_vertex[step], graph.step_channel[step]
                if label[onward] <= reached:
                    continue
                volume = deadline_s * channels.available_bps[channel]
                room = volume - channels.load_bits[channel]
                offer = reached + channels.toll[channel]
                if widest:
                    offer = max(reached, -room) if channels.toll[channel] < np.inf else np.inf
                elif bits > room:
                    offer += channels.fine[channel] / bits if bits <= volume else np.inf
                if offer >= label[onward] or offer >= best:
                    continue
                if turn < 2 and not graph.arcs.forwards[onward >> 1] and onward >> 1 != (src if side else dst):
                    continue
                if label[onward] == np.inf:
                    graph.labelled[labelled] = onward
                    labelled += 1
                label[onward], graph.via[onward] = offer, graph.step_arc[step]
                whole = max(offer, label[onward ^ 1]) if widest else offer + label[onward ^ 1]
                if whole < best:
                    best, meeting = whole, onward // 2
                if turn >= 2 or graph.arcs.forwards[onward >> 1]:
                    sift_up(heap_label, heap_vertex, side, waiting, offer, onward)
                    waiting += 1
        turn += 1
        if turn >= 2:
            ahead, behind = heap_label[0, 0], heap_label[1, 0]
            if waiting == 0 or other_waiting == 0 or (max(ahead, behind) if widest else ahead + behind) >= best:
                break
        side, waiting, other_waiting = 1 - side, other_waiting, waiting
    for position in range(labelled):
        label[graph.labelled[position]] = np.inf
    return (0 if widest or meeting < 0 else trace(graph, src, meeting, dst)), best


@subroutine
def trace(graph: Graph, src: int, meeting: int, dst: int) -> int:
    """Put in `graph.path` the arcs by which the two sides reached the node where they meet, and return the hops."""
    path, hops, node = graph.path, 0, meeting
    while node != src:
        path[hops] = graph.via[2 * node]
        node = graph.arcs.tail[path[hops]]
        hops += 1
    for hop in range(hops // 2):
        path[hop], path[hops - 1 - hop] = path[hops - 1 - hop], path[hop]
    node = meeting
    while node != dst:
        path[hops] = graph.via[2 * node + 1]
        node = graph.arcs.head[path[hops]]
        hops += 1
    return hops


@subroutine
def sift_up(
    labels: NDArray[np.float64], vertices: NDArray[np.uint32], side: int, hole: int, label: float, vertex: int
) -> None:
    while hole > 0 and labels[side, (hole - 1) >> 1] > label:
        parent = (hole - 1) >> 1
        labels[side, hole], vertices[side, hole] = labels[side, parent], vertices[side, parent]
        hole = parent
    labels[side, hole], vertices[side, hole] = label, vertex


@subroutine
def sift_down(labels: NDArray[np.float64], vertices: NDArray[np.uint32], side: int, last: int) -> None:
    """Replace the top of a heap by its last entry."""
    hole, child = 0, 1
    while child < last:
        child += labels[side, child + 1] < labels[side, child]
        if labels[side, child] >= labels[side, last]:
            break
        labels[side, hole], vertices[side, hole] = labels[side, child], vertices[side, child]
        hole, child = child, 2 * child + 1
    labels[side, hole], vertices[side, hole] = labels[side, last], vertices[side, last]
