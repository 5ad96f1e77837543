"""The loops behind the lower bounds."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.kernels.graph import Graph
from corba.scheduling.kernels.launching import brief_kernel, subroutine
from corba.scheduling.kernels.search import Channels, cheapest_path, widest_room
from corba.scheduling.kernels.table import Flows, Table

_UNTRIED, _BYPASSED, _NOT_BYPASSED = 0, 1, 2
MOST_PACKED = 24  # the largest flows of a cut; more than these are too many to try every way


class Cuts(NamedTuple):
    """What `time_cuts` finds."""

    least_s: NDArray[np.float64]  # by vertex: a lower bound
    packed_s: NDArray[np.float64]  # by vertex: the time of a greedy packing of its MOST_PACKED flows
    taken: NDArray[np.int64]  # by step
    load_bits: NDArray[np.float64]  # by step, in that packing

    @classmethod
    def of(cls, graph: Graph) -> "Cuts":
        vertices, steps = len(graph.label), len(graph.step_arc)
        return cls(np.zeros(vertices), np.zeros(vertices), np.zeros(steps, np.int64), np.zeros(steps))


@brief_kernel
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


@brief_kernel
def slowest_alone_s(graph: Graph, channels: Channels, flows: Flows, table: Table, known_s: float) -> float:
    """The longest that a flow takes alone on its widest path, or `known_s` if that is longer."""
    for flow in range(len(flows.bits)):
        for hop in range(table.hops[flow]):
            if flows.bits[flow] > known_s * channels.available_bps[graph.arcs.channel[table.arcs[flow, hop]]]:
                width_bps = widest_room(graph, channels, flows.src[flow], flows.dst[flow], 1.0)
                known_s = max(known_s, flows.bits[flow] / width_bps)
                break
    return known_s


@brief_kernel
def time_cuts(
    graph: Graph, channels: Channels, vertex: NDArray[np.int32], bits: NDArray[np.float64], cuts: Cuts
) -> None:
    """Bracket the time that the steps from each vertex need for the flows that must take one of them.

    The flows come sorted by vertex, then largest first, and `bits` is overwritten with each vertex's running sum.
    `cuts.taken` shares out the flows seen so far, so however these and the next are routed, some step gets more of
    them than it has taken, and at best they are the smallest.
    """
    start = 0
    for flow in range(len(vertex)):
        own_bits, at = bits[flow], vertex[flow]
        if at != vertex[start]:
            start = flow
        elif flow > start:
            bits[flow] += bits[flow - 1]
        width_bps, soonest_s, soonest = 0.0, np.inf, graph.first[at]
        packed_s, packed = np.inf, soonest
        for step in range(graph.first[at], graph.first[at + 1]):
            step_bps, larger = channels.available_bps[graph.step_channel[step]], flow - cuts.taken[step] - 1
            width_bps += step_bps
            least_bits = bits[flow] - (bits[larger] if larger >= start else 0.0)
            if least_bits < soonest_s * step_bps:
                soonest_s, soonest = least_bits / step_bps, step
            if cuts.load_bits[step] + own_bits < packed_s * step_bps:
                packed_s, packed = (cuts.load_bits[step] + own_bits) / step_bps, step
        cuts.taken[soonest] += 1
        cuts.load_bits[packed] += own_bits
        cuts.least_s[at] = max(cuts.least_s[at], soonest_s, bits[flow] / width_bps)
        if flow - start < MOST_PACKED:
            cuts.packed_s[at] = max(cuts.packed_s[at], packed_s)
