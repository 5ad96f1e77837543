"""The loops behind the lower bounds."""

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.kernels.compiling import kernel, subroutine
from corba.scheduling.kernels.graph import Graph
from corba.scheduling.kernels.search import Channels, cheapest_path, widest_room
from corba.scheduling.kernels.table import Flows, Table

_UNTRIED, _BYPASSED, _NOT_BYPASSED = 0, 1, 2


@kernel
def add_unavoidable_load(
    graph: Graph, channels: Channels, flows: Flows, table: Table, verdict: NDArray[np.int8], load: NDArray[np.float64]
) -> None:
    """Add each flow to the channels of its route that it cannot do without. `verdict`, by arc, starts at zero."""
    arcs = graph.arcs
    for flow in range(len(flows.bits)):
        for hop in range(table.hops[flow]):
            arc = table.arcs[flow, hop]
            channel = arcs.channel[arc]
            if verdict[arc] == _UNTRIED:  # a way round the arc itself serves every flow
                bypassed = _can_avoid(graph, channels, arcs.tail[arc], arcs.head[arc], channel)
                verdict[arc] = _BYPASSED if bypassed else _NOT_BYPASSED
            if verdict[arc] != _BYPASSED and not _can_avoid(graph, channels, flows.src[flow], flows.dst[flow], channel):
                load[channel] += flows.bits[flow]


@subroutine
def _can_avoid(graph: Graph, channels: Channels, src: int, dst: int, channel: int) -> bool:
    toll, channels.toll[channel] = channels.toll[channel], np.inf
    hops = cheapest_path(graph, channels, src, dst, 0.0, 1.0)
    channels.toll[channel] = toll
    return hops > 0


@kernel
def slowest_alone_s(graph: Graph, channels: Channels, flows: Flows, table: Table, known_s: float) -> float:
    """The longest that a flow takes alone on its widest path, or `known_s` if that is longer."""
    for flow in range(len(flows.bits)):
        for hop in range(table.hops[flow]):
            if flows.bits[flow] > known_s * channels.available_bps[graph.arcs.channel[table.arcs[flow, hop]]]:
                width_bps = widest_room(graph, channels, flows.src[flow], flows.dst[flow], 1.0)
                known_s = max(known_s, flows.bits[flow] / width_bps)
                break
    return known_s


@kernel
def fullest_cut_s(
    graph: Graph, channels: Channels, vertex: NDArray[np.int32], bits: NDArray[np.float64], taken: NDArray[np.int64]
) -> float:
    """The longest that the steps from any vertex need for the flows that must take one of them.

    The flows come sorted by vertex, then largest first, and `bits` is overwritten with each vertex's running sum.
    `taken`, by step, starts at zero. It shares out the flows seen so far, so however these and the next are routed,
    some step gets more of them than it has taken, and at best they are the smallest.
    """
    bound_s, start = 0.0, 0
    for flow in range(len(vertex)):
        if vertex[flow] != vertex[start]:
            start = flow
        elif flow > start:
            bits[flow] += bits[flow - 1]
        width_bps, soonest_s, soonest = 0.0, np.inf, graph.first[vertex[flow]]
        for step in range(graph.first[vertex[flow]], graph.first[vertex[flow] + 1]):
            step_bps, larger = channels.available_bps[graph.step_channel[step]], flow - taken[step] - 1
            width_bps += step_bps
            least_bits = bits[flow] - (bits[larger] if larger >= start else 0.0)
            if least_bits < soonest_s * step_bps:
                soonest_s, soonest = least_bits / step_bps, step
        taken[soonest] += 1
        bound_s = max(bound_s, soonest_s, bits[flow] / width_bps)
    return bound_s
