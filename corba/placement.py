"""Where to draw each node, for plots and the dashboard: a fabric in tiers, and any other graph by its distances."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from statistics import fmean, median_low

import networkx as nx

Point = tuple[float, float]

_GROUP_GAP = 0.5  # between pods, in places
_MAX_SWITCHES_BY_DISTANCE = 1000  # the cost grows with the square


@dataclass(frozen=True)
class Placement:
    """A point in the unit square for each node, y upwards. Only tiers may be stretched to another shape."""

    points: list[Point]
    tiered: bool


def place_nodes(is_host: Sequence[bool], links: Iterable[tuple[int, int]]) -> Placement:
    """Place the nodes, which `links` name by position.

    >>> place_nodes([True, True, False], [(0, 2), (1, 2)])
    Placement(points=[(0.0, 0.0), (1.0, 0.0), (0.5, 1.0)], tiered=True)
    """
    graph: nx.Graph = nx.empty_graph(len(is_host))
    graph.add_edges_from((a, b) for a, b in links if a != b)
    hosts_of: dict[int, list[int]] = {}
    for node in list(graph):
        if is_host[node] and (switches := [other for other in graph[node] if not is_host[other]]):
            hosts_of.setdefault(min(switches), []).append(node)
            graph.remove_node(node)
    if not graph:
        return Placement([], tiered=False)
    tiers = _find_tiers(graph, set(hosts_of))
    points = _in_tiers(graph, tiers, hosts_of) if tiers else _by_distance(graph, hosts_of)
    return Placement(_fit([points[node] for node in range(len(is_host))], stretch=bool(tiers)), bool(tiers))


def _find_tiers(graph: nx.Graph, hosting: set[int]) -> list[list[int]]:
    """The switches by tier, lowest first, or nothing if the graph is no such fabric."""
    # A controller knows only the hosts that have spoken, so the lowest tier is guessed from the shape too:
    # it is an even number of hops from a known member, and has fewer links than the core.
    seeds = hosting or {min(graph, key=lambda node: len(graph[node]) or math.inf)}
    alike = [node for layer in list(nx.bfs_layers(graph, list(seeds)))[::2] for node in layer]
    most_links = max(median_low(len(graph[node]) for node in alike), *(len(graph[node]) for node in seeds))
    lowest = {node for node in alike if len(graph[node]) <= most_links}
    twins = sum(count for count in Counter(frozenset(graph[node]) for node in lowest).values() if count > 1)
    tiers = list(nx.bfs_layers(graph, list(lowest)))
    tier_of = {node: number for number, tier in enumerate(tiers) for node in tier}
    tiers[0] += [node for node in graph if node not in tier_of]
    sideways = any(tier_of.get(a) == tier_of.get(b) for a, b in graph.edges)
    return tiers if not sideways and (lowest == hosting or 2 * twins >= len(lowest)) else []


def _in_tiers(graph: nx.Graph, tiers: list[list[int]], hosts_of: dict[int, list[int]]) -> dict[int, Point]:
    points: dict[int, Point] = {}
    for height, tier in enumerate(tiers):
        if height:
            groups = {node: fmean(points[other][0] for other in graph[node] if other in points) for node in tier}
        else:
            groups = {node: min(graph[node], default=math.inf) for node in tier}
        row = sorted(tier, key=lambda node: (groups[node], node))
        places = list(accumulate((1 + _GROUP_GAP * (groups[a] != groups[b]) for a, b in pairwise(row)), initial=0.5))
        width = places[-1] + 0.5
        for node, place in zip(row, places, strict=True):
            points[node] = (place / width, height)
            hosts = hosts_of.get(node, [])
            for number, host in enumerate(hosts):
                points[host] = ((place + 0.9 * ((number + 0.5) / len(hosts) - 0.5)) / width, -0.6)
    return points


def _by_distance(graph: nx.Graph, hosts_of: dict[int, list[int]]) -> dict[int, Point]:
    if len(graph) > _MAX_SWITCHES_BY_DISTANCE:
        ring: nx.Graph = nx.empty_graph(nx.dfs_preorder_nodes(graph))
        found = nx.circular_layout(ring)
    else:
        hops = dict(nx.all_pairs_shortest_path_length(graph))
        apart = 1 + max(max(row.values()) for row in hops.values())  # for nodes that no path joins
        found = nx.kamada_kawai_layout(graph, {a: {b: hops[a].get(b, apart) for b in graph} for a in graph})
    points = {node: (float(x), float(y)) for node, (x, y) in found.items()}
    reach = 0.4 * median_low([math.dist(points[a], points[b]) for a, b in graph.edges] or [0.5])
    for switch, hosts in hosts_of.items():
        x, y = points[switch]
        start, span = _widest_opening([math.atan2(points[n][1] - y, points[n][0] - x) for n in graph[switch]])
        for number, host in enumerate(hosts, 1):
            angle = start + span * number / (len(hosts) + 1)
            points[host] = (x + reach * math.cos(angle), y + reach * math.sin(angle))
    return points


def _widest_opening(angles: list[float]) -> tuple[float, float]:
    """Where the widest gap between these directions starts, and how wide it is."""
    around = sorted(angles) or [0.0]
    return max(((a, b - a) for a, b in pairwise([*around, around[0] + math.tau])), key=lambda opening: opening[1])


def _fit(points: list[Point], *, stretch: bool) -> list[Point]:
    xs, ys = zip(*points, strict=True)
    width, height = max(xs) - min(xs), max(ys) - min(ys)
    if not stretch:
        width = height = max(width, height)
    middle_x, middle_y = (max(xs) + min(xs)) / 2, (max(ys) + min(ys)) / 2
    return [
        (round(0.5 + (x - middle_x) / (width or 1), 6), round(0.5 + (y - middle_y) / (height or 1), 6))
        for x, y in points
    ]
