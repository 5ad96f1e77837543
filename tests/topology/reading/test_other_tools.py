import json

import networkx as nx
import numpy as np
import pytest

from tests.topology.reading.test_networks import links_of, parse
from topology.errors import InputError, InputWarning, TooLargeError
from topology.reading import parse_network, read_network

pytestmark = pytest.mark.filterwarnings("error::topology.errors.InputWarning")

NS3_LINKS = "0 2 25Gbps 1000ns 0.000000\n2 3 1GB/s 0.001ms 0\n3\t1\t25Gbps\t1us\t0 \n"


def hosts_of(network):
    return [network.nodes[host].id for host in network.hosts]


@pytest.mark.parametrize(
    "start", ["4 2 3\n2 3\n", "\n4 2 3 \n3\n2\n\n", "4 2 1 1 3 A100\n2 3 \n", "# mine\n4 2 3\n2 3\n"]
)
def test_an_ns3_topology_lists_its_switches_and_the_rest_are_hosts(start):
    network = parse(f"{start}{NS3_LINKS}\nFirst line: the counts")
    assert links_of(network) == [(0, 2, 25e9), (2, 3, 8e9), (3, 1, 25e9)]
    assert (hosts_of(network), network.directed) == ([0, 1], False)


def test_an_ns3_topology_may_have_no_switch_and_ends_at_its_count():
    with pytest.warns(InputWarning, match="line 4: not read from here on"):
        assert links_of(parse("2 0 1\n\n0 1 1Gbps 1us 0\n0 7 1Gbps 1us 0")) == [(0, 1, 1e9)]


def test_a_table_of_three_numbers_is_not_taken_for_ns3():
    assert [link.capacity_bps for link in parse("4 2 3000000\n2 3 1Gbps\n0 2 25Gbps").links] == [3e6, 1e9, 25e9]


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize("data", [True, False, ["capacity"]])
def test_networkx_edge_lists_read_as_their_graph_does(delimiter, data):
    graph = nx.Graph([("a", "Zürich", {"capacity": np.float64(2e9), "path": [1, "{"], "note": "it's, ok"})])
    graph.add_edge("Zürich", 3, capacity=10**9, cost=float("inf"))
    text = "\n".join(nx.generate_edgelist(graph, delimiter, data))
    assert links_of(parse(text, 1e9)) == [("a", "Zürich", 2e9 if data else 1e9), ("Zürich", "3", 1e9)]


def test_an_edge_list_keeps_a_grids_names_and_a_digraphs_directions():
    graph = nx.grid_2d_graph(2, 2).to_directed()
    network = parse("\n".join(nx.generate_edgelist(graph)), 1e9)
    assert (network.directed, len(network.links), network.position_of((0, 0))) == (True, 8, 0)


def test_miniedits_bandwidths_are_megabits_and_its_hosts_are_hosts():
    hosts = [{"number": "1", "opts": {"hostname": "web"}, "x": "1.0"}, {"number": "2", "opts": {}}]
    links = [{"src": "web", "dest": "s1", "opts": {"bw": 5, "delay": "1ms"}}, {"src": "s1", "dest": "h2", "opts": {}}]
    switches = [{"number": "1", "opts": {"hostname": "s1", "controllers": ["c0"]}}]
    network = parse(json.dumps({"hosts": hosts, "switches": switches, "links": links}), 1e9)
    assert (links_of(network), hosts_of(network)) == ([("web", "s1", 5e6), ("s1", "h2", 1e9)], ["web", "h2"])


def test_each_of_ryus_links_is_one_direction():
    one, two = ({"dpid": f"{number:016x}", "port_no": "00000001", "name": "eth1"} for number in (1, 16))
    network = parse(json.dumps([{"src": one, "dst": two}]), 1e9)
    assert (links_of(network), network.directed) == ([("0000000000000001", "0000000000000010", 1e9)], True)


@pytest.mark.parametrize(
    "text",
    [
        '{"source": {"0": "a", "1": "b"}, "target": {"1": "c", "0": "b"}, "Gbps": {"0": 1, "1": 2}}',
        '{"source": "a", "target": "b", "capacity": 1e9}\n{"source": "b", "target": "c", "capacity": 2e9}\n',
    ],
)
def test_links_may_come_from_pandas(text):
    assert links_of(parse(text)) == [("a", "b", 1e9), ("b", "c", 2e9)]


def test_a_host_is_marked_by_kind_then_type_then_role_or_by_its_name():
    marks = [
        {"Type": "Server"},
        {"type": "VM", "role": "host"},
        {"kind": "switch", "type": "host"},
        {"type": 7},
        {},
        {},
    ]
    document = {"nodes": [{"id": at} | mark for at, mark in enumerate(marks)], "edges": [], "hosts": [4]}
    assert hosts_of(read_network(document)) == [0, 1, 4]
    assert hosts_of(read_network(document, hosts=["5"])) == [0, 1, 4, 5]
    with pytest.raises(InputError, match='hosts: no node "6"'):
        read_network(document, hosts=[6])


def test_links_that_all_have_their_reverse_are_directions_unless_the_file_says():
    edges = [["a", "b", "1G"], ["b", "a", "1G"]]
    assert read_network({"edges": edges}).directed
    assert not read_network({"edges": edges, "directed": False}).directed
    assert not read_network({"edges": edges, "duplex": False}).directed
    assert not parse("graph [ edge [ source 1 target 2 ] edge [ source 2 target 1 ] ]", 1e9).directed


@pytest.mark.parametrize(
    ("text", "capacity_bps", "message"),
    [
        ('{"edges": [["a", "b", 800]]}', 800, r"^f: edges\[0\]\.capacity: .* 800 bit/s is unlikely.*--capacity-unit"),
        ("a b 3\nb c 7", 3, '^f: line 1, capacity: .*"source target weight"'),
        ("source,target,Max bandwidth\na,b,40", 1e9, '^f: line 2: "Max bandwidth" was not used'),
        ('[{"src": 1, "dst": 2, "properties": {"bw": 5}}]', 1e9, '"bw" was not used'),
        ("a,c,2G\nb,c,1G\nc,a,2G", 2e9, '^f: line 3: "a" to "c" .* two links.* "b" to "c" has no reverse'),
    ],
)
def test_an_unlikely_reading_stands_but_gets_one_warning(text, capacity_bps, message):
    with pytest.warns(InputWarning, match=message) as given:
        assert parse_network(text.encode(), "f", 1e9).links[0].capacity_bps == capacity_bps
    assert len(given) == 1


def test_saying_what_was_meant_ends_the_warning():
    edges = {"edges": [["a", "b", 800], ["b", "c", "1 kbps"]]}
    assert links_of(read_network(edges, capacity_unit="Mbps")) == [("a", "b", 8e8), ("b", "c", 1e3)]
    assert read_network(edges | {"graph": {"capacity_unit": "bps"}}, capacity_unit="Mbps").links[0].capacity_bps == 800
    assert links_of(parse("source target weight\na b 3", 1e9)) == [("a", "b", 1e9)]
    with pytest.raises(InputError, match='"fast" is not a unit'):
        read_network(edges, capacity_unit="fast")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"4 2 4\n2 3\n{NS3_LINKS}", "counts 4 links, but the file ends after 3"),
        (f"4 1 3\n2 3\n{NS3_LINKS}", 'line 2: "3" does not fit'),
        (f"4 3 3\n2 3\n{NS3_LINKS}", 'line 3: "2" does not fit'),
        (f"3 1 3\n2\n{NS3_LINKS}", 'line 4, target: no node "3"'),
        ("3 1 2\n2\n0 2 1Gbps 1us 0\n1 2 100 Gbps 1us 0", "line 4: .* is not a link"),
        ("a b {}\nb c {'capacity': 1", "line 2: .* is not an edge"),
        ("a b c {}", "line 1: .* is not an edge"),
        ("a b {'capacity': 10**9}", r'line 1, capacity: "10\*\*9" is not a number'),
        ("a b\nb c d e", "not a known format"),
        ("0 5 5\n5 0 5\n5 5 0", "could be a matrix or three links"),
        ('[{"src": {"dpid": 1}, "dst": {"dpid": 2}}, {"src": 1}]', r"links\[1\]: .*dpid"),
        ('{"hosts": [{"opts": 3}], "switches": [], "links": []}', r"hosts\[0\]: expected an object"),
        *((text, "A network is .*MiniEdit") for text in ("digraph g {\na -> b;\n}", "<gexf/>", "{}", '[{"dpid": 1}]')),
        ("1\n0 1 3 100 5000 2", "the network comes first"),
    ],
)
def test_a_wrong_file_is_refused_with_the_place_and_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        parse(text, 1e9)


@pytest.mark.parametrize("text", [f"999999999 2 3\n2 3\n{NS3_LINKS}", f"a b {{'x': {'[' * 10_000}}}"])
def test_the_limits_hold_before_anything_is_built(text):
    with pytest.raises(TooLargeError, match="line 1"):
        parse(text)
