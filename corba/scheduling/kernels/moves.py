"""The loop of the paper's local search."""

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.kernels.graph import Graph
from corba.scheduling.kernels.launching import kernel, subroutine
from corba.scheduling.kernels.paths import shortest_widest_path
from corba.scheduling.kernels.search import Channels
from corba.scheduling.kernels.table import Flows, Table, add_load, store

_TOLERANCE = 1e-9


@kernel
def move_slowest_flows(graph: Graph, channels: Channels, flows: Flows, table: Table, tree: NDArray[np.float64]) -> None:
    """Visit the flows in a circle, moving those that finish last, until a whole turn moves none.

    `tree` starts as two zeros for each channel. Its leaves hold the channels' times, and `tree[1]` the CCT.
    """
    count, flow, unmoved = len(flows.bits), 0, 0
    for other in range(count):
        _retime(graph, channels, table, other, tree)
    while unmoved < count:
        unmoved += 1
        if _is_late(graph, channels, table, flow, tree[1] * (1 - _TOLERANCE)):
            bits, sooner_s = flows.bits[flow], tree[1] * (1 - 2 * _TOLERANCE)
            add_load(channels.load_bits, graph.arcs.channel, table, flow, -bits)
            hops = shortest_widest_path(graph, channels, flows.src[flow], flows.dst[flow], sooner_s, bits)
            if 0 < hops <= table.arcs.shape[1]:
                _retime(graph, channels, table, flow, tree)
                store(table, flow, graph.path, hops)
                unmoved = 0
            add_load(channels.load_bits, graph.arcs.channel, table, flow, bits)
            if unmoved == 0:
                _retime(graph, channels, table, flow, tree)
        flow = flow + 1 if flow + 1 < count else 0


@subroutine
def _retime(graph: Graph, channels: Channels, table: Table, flow: int, tree: NDArray[np.float64]) -> None:
    """Enter the times of a flow's channels in a tree where each node is the larger of its two children."""
    for hop in range(table.hops[flow]):
        channel = graph.arcs.channel[table.arcs[flow, hop]]
        node, time_s = len(tree) // 2 + channel, channels.load_bits[channel] / channels.available_bps[channel]
        while node and tree[node] != time_s:
            tree[node] = time_s
            node, time_s = node >> 1, max(time_s, tree[node ^ 1])


@subroutine
def _is_late(graph: Graph, channels: Channels, table: Table, flow: int, deadline_s: float) -> bool:
    """Whether a flow crosses a channel that cannot send its load by the deadline."""
    for hop in range(table.hops[flow]):
        channel = graph.arcs.channel[table.arcs[flow, hop]]
        if channels.load_bits[channel] > deadline_s * channels.available_bps[channel]:
            return True
    return False
