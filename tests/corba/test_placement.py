import math
from collections import Counter
from itertools import combinations

import networkx as nx
import pytest

from corba.placement import place_nodes
from topology.generators import fat_tree


def fat_tree_layout(k, hosts_known=None, cut=0):
    """As a controller sees it: with only the first hosts, and without the first links between switches."""
    network = fat_tree(k, 2)
    graph = nx.Graph((link.source, link.target) for link in network.links)
    graph.remove_edges_from([edge for edge in graph.edges if not set(edge) & set(network.hosts)][:cut])
    graph.remove_nodes_from(network.hosts[hosts_known:] if hosts_known is not None else ())
    graph = nx.convert_node_labels_to_integers(graph, ordering="sorted", label_attribute="was")
    nodes = [network.nodes[graph.nodes[number]["was"]] for number in range(len(graph))]
    placement = place_nodes([node.is_host for node in nodes], graph.edges)
    return placement, {node.id: point for node, point in zip(nodes, placement.points, strict=True)}


@pytest.mark.parametrize("k", [4, 8])
@pytest.mark.parametrize(("hosts_known", "cut"), [(None, 0), (None, 1), (1, 0), (0, 0)])
def test_a_fat_tree_stands_in_its_tiers_however_few_hosts_are_known(k, hosts_known, cut):
    placement, points = fat_tree_layout(k, hosts_known, cut)
    [tors], [aggregation], [core] = ({y for name, (_, y) in points.items() if name[0] == tier} for tier in "tac")
    assert placement.tiered and tors < aggregation < core
    assert len(set(placement.points)) == len(placement.points)


def test_pods_stand_together():
    _, points = fat_tree_layout(6)
    for tier in "ta":
        pods = [name[1] for name in sorted(points, key=points.get) if name[0] == tier]
        assert pods == sorted(pods)


def test_a_leaf_spine_has_its_spines_on_top():
    placement = place_nodes([False] * 6, nx.complete_bipartite_graph(2, 4).edges)
    assert Counter(y for _, y in placement.points) == {1: 2, 0: 4}


@pytest.mark.parametrize(
    "graph",
    [
        nx.cycle_graph(8),
        nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 4)),
        nx.disjoint_union_all([nx.cycle_graph(5), nx.cycle_graph(3), nx.empty_graph(1)]),
    ],
)
def test_any_other_graph_keeps_its_nodes_apart_and_its_links_short(graph):
    placement = place_nodes([False] * len(graph), graph.edges)
    assert not placement.tiered
    assert min(math.dist(a, b) for a, b in combinations(placement.points, 2)) > 0.05
    assert max(math.dist(placement.points[a], placement.points[b]) for a, b in graph.edges) < 0.5


@pytest.mark.parametrize(
    ("is_host", "links"),
    [([], []), ([False], [(0, 0)]), ([True, True], [(0, 1)]), ([True, False, False], []), ([False] * 3, [(1, 2)])],
)
def test_every_node_of_an_odd_network_gets_a_place_of_its_own(is_host, links):
    points = place_nodes(is_host, links).points
    assert len(set(points)) == len(is_host)
    assert all(0 <= x <= 1 and 0 <= y <= 1 for x, y in points)
