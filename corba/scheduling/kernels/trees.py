"""Cheapest paths for many flows from one search for each source.

Where tolls differ by powers of ten, a search from both ends sees most of the network anyway.
"""

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.kernels.graph import Graph
from corba.scheduling.kernels.launching import kernel, subroutine
from corba.scheduling.kernels.search import sift_down, sift_up, trace
from corba.scheduling.kernels.table import Flows, Table, store


def roots_of(graph: Graph, src: NDArray[np.int32]) -> NDArray[np.int32]:
    """Where each flow's search starts: at its source, or at the only switch of a host that has one link."""
    arcs, root = graph.arcs, src.copy()
    single = np.flatnonzero(~arcs.forwards[src] & (graph.first[2 * src + 1] - graph.first[2 * src] == 1))
    onward = arcs.head[graph.step_arc[graph.first[2 * src[single]]]]
    root[single] = np.where(arcs.forwards[onward], onward, src[single])
    return root


@kernel
def fill_from_trees(
    graph: Graph,
    toll: NDArray[np.float64],
    flows: Flows,
    root: NDArray[np.int32],
    order: NDArray[np.int64],
    table: Table,
) -> None:
    """Give each flow its path of least tolls. All must have a route, and `order` groups them by their roots."""
    label, via, grown = graph.label, graph.via, -1
    for flow in order:
        src, dst = flows.src[flow], flows.dst[flow]
        if root[flow] != grown:
            grown = root[flow]
            _grow_tree(graph, toll, grown)
        last = dst
        if not graph.arcs.forwards[dst]:  # the tree has only switches, so a host looks back at it
            least = np.inf
            for step in range(graph.first[2 * dst + 1], graph.first[2 * dst + 2]):
                node = graph.arcs.tail[graph.step_arc[step]]
                if label[2 * node] + toll[graph.step_channel[step]] < least:
                    least, last = label[2 * node] + toll[graph.step_channel[step]], node
                    via[2 * node + 1] = graph.step_arc[step]
        if src != grown:
            via[2 * grown] = graph.step_arc[graph.first[2 * src]]
        store(table, flow, graph.path, trace(graph, src, last, dst))
    for vertex in range(len(label)):
        label[vertex] = np.inf


@subroutine
def _grow_tree(graph: Graph, toll: NDArray[np.float64], root: int) -> None:
    """Dijkstra's algorithm, forwards."""
    label, heap_label, heap_vertex = graph.label, graph.heap_label, graph.heap_vertex
    for vertex in range(len(label)):
        label[vertex] = np.inf
    label[2 * root], heap_label[0, 0], heap_vertex[0, 0] = 0.0, 0.0, 2 * root
    waiting = 1
    while waiting:
        reached, vertex = heap_label[0, 0], heap_vertex[0, 0]
        waiting -= 1
        sift_down(heap_label, heap_vertex, 0, waiting)
        if reached == label[vertex]:
            for step in range(graph.first[vertex], graph.first[vertex + 1]):
                onward, offer = graph.step_vertex[step], reached + toll[graph.step_channel[step]]
                if offer < label[onward] and graph.arcs.forwards[onward >> 1]:
                    label[onward], graph.via[onward] = offer, graph.step_arc[step]
                    sift_up(heap_label, heap_vertex, 0, waiting, offer, onward)
                    waiting += 1
