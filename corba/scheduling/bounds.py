"""Times that no routing can beat."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.kernels.graph import Graph, build_graph
from corba.scheduling.kernels.limits import MOST_PACKED, Cuts, add_unavoidable_load, slowest_alone_s, time_cuts
from corba.scheduling.kernels.packing import Packing, pack
from corba.scheduling.kernels.placing import Pins
from corba.scheduling.kernels.search import Channels
from corba.scheduling.kernels.table import Flows, Table
from corba.scheduling.paths import shortest_routes
from corba.scheduling.problem import Problem, Routes
from topology.arcs import Arcs

_PACKING_TRIES = 100_000
_ROUNDING = 1e-10


class Bound(NamedTuple):
    """A lower bound, and how to get through the cuts that come nearest to setting it."""

    time_s: float
    packed_s: float  # the longest that the pinned flows need on their channels, or the bound if that is longer
    pins: Pins


def lower_bound_s(problem: Problem) -> float:
    """A proven lower bound on the CCT of any one route for each flow."""
    return find_bound(problem, shortest_routes(problem)).time_s if len(problem.bits) else 0.0


def find_bound(problem: Problem, shortest: Routes, packs: bool = True) -> Bound:
    """The largest of three bounds.

    These are the load on channels that no route avoids, each flow alone on its widest path, and the flows that must
    leave or enter a node, packed whole onto its links. Unless it `packs`, that last is only estimated.
    """
    graph = build_graph(_dead_ends_as_hosts(problem.arcs), problem.available_bps)
    channels = Channels.idle(problem.available_bps)
    flows, table = Flows.of(problem), Table.of(problem, shortest)
    vertex, flow = _node_cuts(graph, flows, shortest)
    cuts = Cuts.of(graph)
    time_cuts(graph, channels, vertex, flows.bits[flow], cuts)
    known_s = max(_unavoidable_s(graph, channels, flows, table), cuts.least_s.max())
    known_s = rounded_up_s(problem, slowest_alone_s(graph, channels, flows, table, known_s))

    pins, most_packed_s, tries = Pins.none(len(shortest)), 0.0, _PACKING_TRIES if packs else 0
    hard = np.flatnonzero(cuts.packed_s > known_s)
    for at in hard[np.argsort(-cuts.packed_s[hard], kind="stable")]:
        if tries <= 0 or meets(cuts.packed_s[at], known_s):
            break
        packed = flow[slice(*np.searchsorted(vertex, [at, at + 1]))][:MOST_PACKED]
        channel = graph.step_channel[graph.first[at] : graph.first[at + 1]]
        channel = channel[np.argsort(problem.available_bps[channel], kind="stable")]
        packing = Packing.of(problem.bits[packed], problem.available_bps[channel])
        known_s, packed_s, tries = pack(packing, known_s, tries)
        if packed_s < np.inf:
            is_free = pins.channel[packed] < 0
            pins.vertex[packed[is_free]], pins.channel[packed[is_free]] = at, channel[packing.channel_of[is_free]]
            most_packed_s = max(most_packed_s, packed_s)
    return Bound(known_s, max(most_packed_s, known_s), pins)


def meets(cct_s: float, bound_s: float) -> bool:
    """Whether a CCT is proven optimal, but for rounding."""
    return cct_s <= bound_s * (1 + 10 * _ROUNDING)


def rounded_up_s(problem: Problem, bound_s: float) -> float:
    """If all sizes are multiples of the smallest, so is every load, and a CCT is a channel's time for such a load."""
    unit_bits = problem.bits.min()
    units = problem.bits / unit_bits
    if (np.abs(units - np.rint(units)) > _ROUNDING * units).any():
        return bound_s
    unit_s = unit_bits / problem.available_bps[problem.available_bps > 0]
    return max(bound_s, float((np.ceil(bound_s * (1 - 4 * _ROUNDING) / unit_s) * unit_s).min()))


def _dead_ends_as_hosts(arcs: Arcs) -> Arcs:
    """No route passes through a switch with one neighbour, so the link to it is no way out of that neighbour."""
    neighbour, has_another = np.zeros(len(arcs.forwards), np.int32), np.zeros(len(arcs.forwards), np.bool_)
    node, other = np.concatenate([arcs.tail, arcs.head]), np.concatenate([arcs.head, arcs.tail])
    neighbour[node] = other
    has_another[node[neighbour[node] != other]] = True
    return arcs._replace(forwards=arcs.forwards & has_another)


def _unavoidable_s(graph: Graph, channels: Channels, flows: Flows, table: Table) -> float:
    load_bits = np.zeros(len(channels.available_bps))
    add_unavoidable_load(graph, channels, flows, table, np.zeros(len(graph.arcs.tail), np.int8), load_bits)
    return np.divide(load_bits, channels.available_bps, out=load_bits, where=load_bits > 0).max()


def _node_cuts(graph: Graph, flows: Flows, shortest: Routes) -> tuple[NDArray[np.int32], NDArray[np.intp]]:
    """The vertices from which a flow must take a step, and that flow, sorted by vertex and then largest first.

    These are its ends and, where an end has only one step, the next node too.
    """
    arcs, hops, steps = graph.arcs, shortest.hops, graph.first[1:] - graph.first[:-1]
    ends = np.array([2 * flows.src, 2 * flows.dst + 1])
    first_arc, last_arc = shortest.arcs[shortest.first[:-1]], shortest.arcs[shortest.first[1:] - 1]
    next_to_ends = np.array([2 * arcs.head[first_arc], 2 * arcs.tail[last_arc] + 1])
    is_host = ~arcs.forwards[ends // 2]
    least_steps = hops - is_host[::-1]  # an arc from a switch to a host is no step
    bound_by = np.concatenate([is_host | (least_steps > 0), (least_steps > 1) & (steps[ends] == 1)])
    vertex, flow = np.concatenate([ends, next_to_ends])[bound_by], bound_by.nonzero()[1]
    if len(arcs.link_of_channel) < len(arcs.tail):  # leaving and entering draw on the same channels
        vertex &= ~1
    order = np.lexsort((-flows.bits[flow], vertex))
    return vertex[order], flow[order]
