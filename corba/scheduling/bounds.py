"""Times that no routing can beat."""

import numpy as np

from corba.scheduling.kernels.graph import Graph, build_graph
from corba.scheduling.kernels.limits import add_unavoidable_load, fullest_cut_s, slowest_alone_s
from corba.scheduling.kernels.search import Channels
from corba.scheduling.kernels.table import Flows, Table
from corba.scheduling.paths import shortest_routes
from corba.scheduling.problem import Problem, Routes
from topology.arcs import Arcs


def lower_bound_s(problem: Problem, shortest: Routes | None = None) -> float:
    """A proven lower bound on the CCT of any one route for each flow. Pass `shortest_routes(problem)` if you have it.

    It is the largest of three: the load on channels that no route avoids, the load on the links of a node that
    flows must leave or enter, and each flow alone on its widest path.
    """
    if len(problem.bits) == 0:
        return 0.0
    shortest = shortest or shortest_routes(problem)
    graph = build_graph(_dead_ends_as_hosts(problem.arcs), problem.available_bps)
    channels = Channels.idle(problem.available_bps)
    flows, table = Flows.of(problem), Table.of(problem, shortest)
    known_s = max(_unavoidable_s(graph, channels, flows, table), _node_cuts_s(graph, channels, flows, shortest))
    return slowest_alone_s(graph, channels, flows, table, known_s)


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


def _node_cuts_s(graph: Graph, channels: Channels, flows: Flows, shortest: Routes) -> float:
    """A flow must take a step from each of its ends and, where an end has only one, a step from the next node too."""
    arcs, hops, steps = graph.arcs, shortest.hops, graph.first[1:] - graph.first[:-1]
    ends = np.array([2 * flows.src, 2 * flows.dst + 1])
    first_arc, last_arc = shortest.arcs[shortest.first[:-1]], shortest.arcs[shortest.first[1:] - 1]
    next_to_ends = np.array([2 * arcs.head[first_arc], 2 * arcs.tail[last_arc] + 1])
    is_host = ~arcs.forwards[ends // 2]
    least_steps = hops - is_host[::-1]  # an arc from a switch to a host is no step
    bound_by = np.concatenate([is_host | (least_steps > 0), (least_steps > 1) & (steps[ends] == 1)])
    vertex, bits = np.concatenate([ends, next_to_ends])[bound_by], flows.bits[bound_by.nonzero()[1]]
    if len(arcs.link_of_channel) < len(arcs.tail):  # leaving and entering draw on the same channels
        vertex &= ~1
    order = np.lexsort((-bits, vertex))
    return fullest_cut_s(graph, channels, vertex[order], bits[order], np.zeros(len(graph.step_arc), np.int64))
