"""Seeded random problems, and slow but plain answers to check the real ones against."""

from itertools import pairwise, product

import networkx as nx
import numpy as np

from corba.scheduling.problem import Problem
from topology.arcs import build_arcs


def problem_of(links, flows, *, hosts=(), directed=False, duplex=True):
    """Links are (source, target, available) and flows are (src, dst, bits), between nodes numbered from 0."""
    source, target, available = np.array(links, float).T
    src, dst, bits = np.array(flows, float).T
    nodes = int(max(source.max(), target.max(), src.max(), dst.max())) + 1
    forwards = ~np.isin(np.arange(nodes), hosts)
    arcs = build_arcs(forwards, source.astype(np.int32), target.astype(np.int32), directed=directed, duplex=duplex)
    return Problem(arcs, available[arcs.link_of_channel], src.astype(np.int32), dst.astype(np.int32), bits.copy())


def random_problem(seed, nodes=10, links=22, flows=12, decades=1):
    """Directed, duplex or shared, with hosts, dead links, parallel links and self-loops. Every flow has a route.

    Half of the problems have only a few different sizes and bandwidths, and so many ties.
    """
    random = np.random.default_rng(seed)

    def amounts(count):
        return random.integers(1, 3, count) if seed % 2 else 10 ** random.uniform(0, decades, count)

    kind = {"hosts": range(seed % 4), "directed": seed % 3 == 0, "duplex": seed % 3 == 1}
    available = amounts(links) * (random.random(links) > 0.1)
    edges = np.column_stack([random.integers(nodes, size=(links, 2)), available])
    graph = graph_of(problem_of(edges, [(0, nodes - 1, 1)], **kind))
    pairs = [pair for pair in product(graph, repeat=2) if pair[0] != pair[1] and nx.has_path(view(graph, *pair), *pair)]
    return problem_of(edges, np.column_stack([random.choice(pairs, flows), amounts(flows)]), **kind)


def graph_of(problem):
    """The arcs that have something available, each keyed by its number."""
    arcs, graph = problem.arcs, nx.MultiDiGraph()
    graph.add_nodes_from((node, {"forwards": forwards}) for node, forwards in enumerate(arcs.forwards))
    usable = np.flatnonzero(problem.available_bps[arcs.channel] > 0).tolist()
    graph.add_edges_from((int(arcs.tail[arc]), int(arcs.head[arc]), arc, {}) for arc in usable)
    return graph


def view(graph, src, dst):
    return graph.subgraph(node for node, forwards in graph.nodes(data="forwards") if forwards or node in (src, dst))


def every_path(problem):
    """For each flow, all its simple paths, as lists of arcs."""
    graph = graph_of(problem)
    return [
        [[arc for _, _, arc in path] for path in nx.all_simple_edge_paths(view(graph, *ends), *ends)]
        for ends in zip(problem.src.tolist(), problem.dst.tolist(), strict=True)
    ]


def width_of(problem, path):
    return problem.available_bps[problem.arcs.channel[path]].min()


def crossings(problem, paths):
    """A matrix with 1 where a path (column) crosses a channel (row)."""
    return np.array([np.bincount(problem.arcs.channel[path], minlength=len(problem.available_bps)) for path in paths]).T


def optimum_s(problem):
    """The least CCT over every combination of paths."""
    usable = problem.available_bps > 0
    times = np.zeros((usable.sum(), 1))
    for bits, paths in zip(problem.bits, every_path(problem), strict=True):
        added = bits * crossings(problem, paths)[usable] / problem.available_bps[usable, None]
        times = (times[:, :, None] + added[:, None, :]).reshape(len(times), -1)
    return times.max(axis=0).min()


def assert_routes_are_paths(problem, routes):
    arcs = problem.arcs
    assert len(routes) == len(problem.bits)
    for flow in range(len(routes)):
        nodes = [arcs.tail[routes[flow][0]], *arcs.head[routes[flow]]]
        assert (nodes[0], nodes[-1]) == (problem.src[flow], problem.dst[flow])
        assert list(pairwise(nodes)) == [(arcs.tail[arc], arcs.head[arc]) for arc in routes[flow]]
        assert len(set(nodes)) == len(nodes)
        assert arcs.forwards[nodes[1:-1]].all()
        assert width_of(problem, routes[flow]) > 0
