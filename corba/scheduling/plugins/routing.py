"""A user's algorithm: it gets a NetworkX graph and the flows, and gives each flow's path of nodes."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import islice, pairwise
from typing import NamedTuple

import networkx as nx

from corba.scheduling.options import Options
from corba.scheduling.paths import shortest_routes
from corba.scheduling.plugins.calling import BadResultError, call
from corba.scheduling.plugins.finding import find
from corba.scheduling.problem import Problem, Routes, Routing
from topology.text.places import quoted


class FlowToRoute(NamedTuple):
    src: Hashable
    dst: Hashable
    bytes_left: float


def route_by_plugin(name: str, problem: Problem, options: Options) -> Routing:
    """Raises NoRouteError as our own algorithms do, so the function is asked only for routes that exist."""
    function, ids = find("algorithm", name), options.ids_of(problem.arcs)
    shortest_routes(problem)
    ends = zip(problem.src.tolist(), problem.dst.tolist(), problem.bits.tolist(), strict=True)
    flows, ways = tuple(FlowToRoute(ids[src], ids[dst], bits / 8) for src, dst, bits in ends), _Ways(problem, ids)
    graph = ways.graph()
    return Routing(call("algorithm", name, lambda: ways.routes(function(graph, flows), flows)))


class _Ways:
    """The arcs with bandwidth available, by their ends. Parallel ones make one edge, and flows are dealt among them."""

    def __init__(self, problem: Problem, ids: Sequence[Hashable]) -> None:
        arcs = problem.arcs
        self._forwards = dict(zip(ids, arcs.forwards.tolist(), strict=True))
        self._available_bps: list[float] = problem.available_bps[arcs.channel].tolist()
        self._load_bytes = defaultdict[int, float](float)
        self._arcs = defaultdict[tuple[Hashable, Hashable], list[int]](list)
        for arc, (tail, head) in enumerate(zip(arcs.tail.tolist(), arcs.head.tolist(), strict=True)):
            if self._available_bps[arc] > 0:
                self._arcs[ids[tail], ids[head]].append(arc)

    def graph(self) -> "nx.DiGraph[Hashable]":
        graph: nx.DiGraph[Hashable] = nx.DiGraph()
        for node, forwards in self._forwards.items():
            graph.add_node(node, kind="switch" if forwards else "host")
        for ends, arcs in self._arcs.items():
            graph.add_edge(*ends, capacity=sum(self._available_bps[arc] for arc in arcs))
        return graph

    def routes(self, result: object, flows: Sequence[FlowToRoute]) -> Routes:
        if not isinstance(result, Iterable) or isinstance(result, Mapping | str):
            shown = "nothing" if result is None else f"a {type(result).__name__}"
            raise BadResultError(f"returned {shown}; return a list with a path of nodes for each flow")
        if len(paths := list(islice(result, len(flows) + 1))) != len(flows):
            given = "more paths than" if len(paths) > len(flows) else f"paths for only {len(paths):,} of"
            raise BadResultError(f"gave {given} its {len(flows):,} flows; give one for each, in their order")
        routes = []
        for flow, path in zip(flows, paths, strict=True):
            try:
                routes.append([self._arc(step, flow) for step in pairwise(self._nodes(path, flow))])
            except BadResultError as error:
                raise BadResultError(f"gave the flow from {flow.src} to {flow.dst} a path that {error}") from None
        return Routes.of(routes)

    def _nodes(self, path: object, flow: FlowToRoute) -> list[Hashable]:
        if not isinstance(path, Iterable) or isinstance(path, Mapping | str):
            raise BadResultError(f"is {quoted(path)}, and not a list of nodes")
        nodes, seen = list(islice(path, len(self._forwards) + 1)), set()
        for node in nodes:
            if not isinstance(node, Hashable) or node not in self._forwards:
                raise BadResultError(f"has {quoted(node)}, which is not a node of the graph, as {quoted(flow.src)} is")
            if node in seen:
                raise BadResultError(f"passes {node} twice")
            seen.add(node)
        if nodes[:1] + nodes[-1:] != [flow.src, flow.dst]:
            raise BadResultError(f"runs from {nodes[0]} to {nodes[-1]}" if nodes else "is empty")
        if hosts := [node for node in nodes[1:-1] if not self._forwards[node]]:
            raise BadResultError(f'passes {hosts[0]}, whose kind is "host", so it does not forward')
        return nodes

    def _arc(self, step: tuple[Hashable, Hashable], flow: FlowToRoute) -> int:
        if step not in self._arcs:
            raise BadResultError(f"leaps from {step[0]} to {step[1]}, where the graph has no edge")
        arc = min(
            self._arcs[step], key=lambda arc: (self._load_bytes[arc] + flow.bytes_left) / self._available_bps[arc]
        )
        self._load_bytes[arc] += flow.bytes_left
        return arc
