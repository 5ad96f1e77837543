"""The network as the path searches see it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.kernels.launching import brief_kernel
from topology.arcs import Arcs


class Graph(NamedTuple):
    """Usable arcs listed from both ends, and one thread's scratch space for searching them.

    A search runs forwards from the source and backwards from the destination. Vertex 2n is node n met going
    forwards, and 2n + 1 the same node met going backwards. Vertex v's steps are `first[v]` up to `first[v + 1]`.
    """

    arcs: Arcs
    first: NDArray[np.uint32]
    step_vertex: NDArray[np.uint32]
    step_channel: NDArray[np.uint32]
    step_arc: NDArray[np.int32]
    label: NDArray[np.float64]  # by vertex; infinite between searches
    via: NDArray[np.int32]  # the arc that gave a vertex its label
    labelled: NDArray[np.uint32]
    heap_label: NDArray[np.float64]  # by direction and position
    heap_vertex: NDArray[np.uint32]
    path: NDArray[np.int32]  # the arcs that the last search found


def build_graph(arcs: Arcs, available_bps: NDArray[np.float64]) -> Graph:
    """Index the arcs that have something available."""
    vertices, steps = 2 * len(arcs.forwards), 2 * len(arcs.tail)
    heaps = (2, len(arcs.tail) + 1)
    graph = Graph(
        arcs,
        first=np.zeros(vertices + 2, np.uint32),
        step_vertex=np.empty(steps, np.uint32),
        step_channel=np.empty(steps, np.uint32),
        step_arc=np.empty(steps, np.int32),
        label=np.full(vertices, np.inf),
        via=np.empty(vertices, np.int32),
        labelled=np.empty(vertices, np.uint32),
        heap_label=np.empty(heaps),
        heap_vertex=np.empty(heaps, np.uint32),
        path=np.empty(vertices, np.int32),
    )
    _list_steps(graph, available_bps)
    return graph


@brief_kernel
def _list_steps(graph: Graph, available_bps: NDArray[np.float64]) -> None:
    """A counting sort. No step leads from a switch to a host: the search from that host's end takes that arc."""
    arcs, first = graph.arcs, graph.first
    for placing in range(2):
        for arc in range(len(arcs.tail)):
            near, far = arcs.tail[arc], arcs.head[arc]
            for backwards in range(2):
                if available_bps[arcs.channel[arc]] > 0 and (arcs.forwards[far] or not arcs.forwards[near]):
                    slot = 2 * near + backwards + 2 - placing
                    if placing:
                        graph.step_vertex[first[slot]] = 2 * far + backwards
                        graph.step_channel[first[slot]] = arcs.channel[arc]
                        graph.step_arc[first[slot]] = arc
                    first[slot] += 1
                near, far = far, near
        if not placing:
            for slot in range(1, len(first)):
                first[slot] += first[slot - 1]
