import json

import networkx as nx
import pytest

from topology.errors import InputError
from topology.reading import parse_network, read_network
from topology.writing import network_to_json


def links_of(network):
    return [(network.nodes[link.source].id, network.nodes[link.target].id, link.capacity_bps) for link in network.links]


def parse(text, capacity_bps=None):
    return parse_network(text.encode(), capacity_bps=capacity_bps)


def graphml(body, keys='<key id="c" for="edge" attr.name="capacity"/>'):
    return f'<graphml>{keys}<graph edgedefault="undirected">{body}</graph></graphml>'


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
@pytest.mark.parametrize(
    "write",
    [
        lambda graph: json.dumps(nx.node_link_data(graph, edges="edges")),
        lambda graph: json.dumps(nx.node_link_data(graph, edges="links")),
        lambda graph: "\n".join(nx.generate_graphml(graph)),
        lambda graph: "\n".join(nx.generate_gml(graph)),
    ],
    ids=["edges", "links", "graphml", "gml"],
)
def test_whatever_networkx_writes_reads_as_its_graph_does(kind, write):
    graph = kind(duplex=False)
    graph.add_node("Zürich & co", kind="host")
    graph.add_edge("Zürich & co", "s", capacity=10**10, available=4e9)
    graph.add_edges_from([("s", "t"), ("s", "t"), ("t", "t")], capacity="1 Gbps")
    expected, network = read_network(graph), parse(write(graph))
    assert (network.links, network.directed, network.duplex) == (expected.links, graph.is_directed(), False)
    assert network.hosts == (network.position_of("Zürich & co"),)
    assert [link.available_bps for link in network.links] == [4e9] + [1e9] * (graph.number_of_edges() - 1)


@pytest.mark.parametrize(
    "text",
    [
        '{"edges": [{"source": "a", "target": "b", "capacity_gbps": 2.5, "capacity_source": "tc", "src": 9}]}',
        '{"nodes": ["a", "b"], "Links": [["a", "b", "2.5G"]]}',
        '{"nodes": [{"name": "a"}, {"name": "b"}], "links": {"from": "a", "to": "b", "bandwidth": 2.5e9}}',
        '{"graph": {"capacity_unit": "Mbps"}, "edges": [{"source": "a", "target": "b", "capacity": 2500}]}',
        "edges:\n  - {source: a, target: b, capacity: 2.5e9}",
        "\ufeffLinks, as built\nTo;From;Cable;Speed (Gbit/s)\nb;a;blue;2,5\n;;;",
        "a b 2.5Gbps",
        'graph [ capacity_unit "Mbps" edge [ source "a" target "b" LinkSpeedRaw 2.5E9 ] ]',
        '<g:graphml xmlns:g="x"><g:graph><g:edge source="a" target="b" capacity="2.5G"/></g:graph></g:graphml>',
        '# a note\nCreator "x"\ngraph\n[ edge [ source "a" target "b" LinkSpeed "2.5" LinkSpeedUnits "G" x [ y 1 ] ] ]',
        graphml('<edge source="a" target="b"/>', '<key id="c" attr.name="capacity"><default>2.5G</default></key>'),
        '<!DOCTYPE graphml SYSTEM "graphml.dtd">' + graphml('<edge source="a" target="b" capacity="2.5G"/>'),
    ],
)
def test_other_tools_spellings_give_the_same_link(text):
    network = parse(text, capacity_bps=1)
    assert (links_of(network), network.directed) == ([("a", "b", 2.5e9)], False)


ZOO = """graph [
  Creator "Topology Zoo Toolset"
  node [ id 0 label "Oslo" ]
  node [ id 1 label "None" hyperedge 1 ]
  node [ id 2 label "None" ]
  node [ id 3 label "1" ]
  edge [ source 0 target 1 LinkSpeed "10" LinkSpeedUnits "G" LinkSpeedRaw 10000000000.0 ]
  edge [ source 0 target 1 id "e1" LinkLabel "100-155 Mbit/s" ]
  edge [ source 2 target 2 ]
  edge [ source 1 target 2 LinkSpeed "64" LinkSpeedUnits "K" LinkSpeedRaw 64000.0 ]
]"""


def test_a_zoo_file_keeps_its_parallel_links_loops_and_lone_nodes():
    network = parse(ZOO, capacity_bps=1e8)
    assert links_of(network) == [(0, 1, 1e10), (0, 1, 1e8), (2, 2, 1e8), (1, 2, 64e3)]
    assert [network.position_of(name) for name in ("Oslo", "1", 3)] == [0, 1, 3]
    with pytest.raises(InputError, match=r'2 nodes are labelled "None"; name one by its id: 1, 2'):
        network.position_of("None")


def test_links_with_no_speed_are_named():
    with pytest.raises(InputError, match=r'1 of 4 links: "Oslo" to "None" \(line 8\).*--capacity'):
        parse(ZOO)


def test_numbered_nodes_keep_their_numbers_through_networkx_gml():
    graph = nx.Graph([(2, 1), (1, 3)])
    assert links_of(parse("\n".join(nx.generate_gml(graph)), 5)) == [(2, 1, 5), (1, 3, 5)]


def test_links_may_count_positions_when_nodes_have_no_ids():
    network = parse('{"nodes": [{"name": "a"}, {"name": "b"}], "links": [{"source": 1, "target": 0}]}', 5)
    assert network.links[0].source == network.position_of("b") == 1


@pytest.mark.parametrize(
    "text",
    [
        "source,target,capacity\n0000000000000010,1000000000000e01,1G\ns1,10.0.0.1,1G",
        "edges:\n- [0000000000000010, 1000000000000e01, 1G]\n- [s1, 10.0.0.1, 1G]",
    ],
)
def test_datapath_ids_and_addresses_stay_text(text):
    assert [node.id for node in parse(text).nodes] == ["0000000000000010", "1000000000000e01", "s1", "10.0.0.1"]


def test_a_table_that_lists_both_directions_does_not_double_its_links():
    assert parse("source,target,capacity\na,b,1G\nb,a,2G").directed
    assert not parse("source,target,capacity\na,b,1G\nb,a,2G\nb,c,1G").directed


def test_gephis_type_column_says_whether_links_are_directed():
    assert parse("Source,Target,Type\na,b,Directed", 1).directed
    assert not parse("Source,Target,Type\na,b,Undirected\nb,a,Undirected", 1).directed


def test_what_is_written_reads_back_here_and_in_networkx():
    graph = nx.grid_2d_graph(2, 2)
    graph.add_edge(7, "7a", capacity=2.5, available=0)
    for network in (read_network(graph, "1G"), parse(ZOO, 1e8), read_network("leafspine:duplex=no")):
        text = json.dumps(network_to_json(network))
        assert parse(text) == network
        assert nx.node_link_graph(json.loads(text), edges="edges").number_of_edges() == len(network.links)


def edge(**attributes):
    return json.dumps({"nodes": ["h1", "h2"], "edges": [{"source": "h1", "target": "h2"} | attributes]})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (edge(target="h22"), r'edges\[0\]\.target: no node "h22"; perhaps you meant "h2"'),
        (edge(target=None), r"edges\[0\]\.target: missing"),
        (edge(capacity="1 GB"), r"edges\[0\]\.capacity: .* is a size"),
        (edge(capacity="1G", available="2G"), "2 Gbps is more than the link's capacity"),
        (edge(capcity="1G"), 'perhaps you meant "capacity"'),
        (edge(availble="1G"), 'perhaps you meant "available"'),
        (edge(capacity="10 Gbps", available=7), "available: 7 has no unit"),
        ("source,target,Available now (Gbps)\na,b,1", 'perhaps you meant "available"'),
        ("source,target\nh1,s1\nh2,S1", 'line 3, target: "S1" and "s1" differ only in letter case'),
        (edge(bw=100), r"edges\[0\]\.bw: 100 has no unit"),
        ('{"nodes": [{"id": 1}, {"id": "1"}], "edges": []}', r"nodes\[1\]: .* already .* nodes\[0\]"),
        ('{"nodes": [{"id": 1, "kind": "hots"}], "edges": []}', 'perhaps you meant "host"'),
        ('{"graph": {"duplex": "half"}, "edges": [[1, 2]]}', "graph.duplex: .* not true or false"),
        ('{"flows": []}', "the network comes first"),
        ("source,target\n", "no nodes and no links"),
        ("source target capacity (Gbps)\na b 10", "needs a header"),
        ("graph [\nedge [ source 1 target 2", "line 2: .*nothing closes"),
        ("graph [\nedge [ source 1 target 2 target 3 ] ]", 'line 2: "target" is given twice'),
        (graphml('\n<edge source="a" target="b"><data key="c">x</data></edge>'), "line 2, capacity"),
        (graphml('<edge source="a" target="b"/><edge source="a" target="b" directed="true"/>'), "some are not"),
        (graphml("<hyperedge/>"), "hyperedge"),
        (graphml("</graph><graph>"), "a second graph"),
        ('<!DOCTYPE g [<!ENTITY e SYSTEM "other.txt">]>' + graphml("&e;"), "entities"),
        ("<gexf/>", "not GraphML"),
        ("<graphml>\n<graph>", "line 2: not valid XML"),
    ],
)
def test_a_wrong_network_is_refused_with_the_place_and_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        parse(text, capacity_bps=1e9)
