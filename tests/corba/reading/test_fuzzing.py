"""Whatever the readers are given, they return something sound or raise InputError. CORBA_FUZZ_RUNS makes it longer."""

import json
import os
import random
import re
from contextlib import suppress
from functools import partial
from pathlib import Path

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from corba.coflow import coflow_to_json
from corba.reading import parse_coflow, read_coflow
from topology.errors import InputError
from topology.reading import parse_network, read_network
from topology.writing import network_to_json

pytestmark = pytest.mark.filterwarnings("ignore::topology.errors.InputWarning")

RUNS = int(os.environ.get("CORBA_FUZZ_RUNS", 500))
EXAMPLES = Path(__file__).parents[3] / "examples"
GRAPH = nx.MultiGraph([(1, 2, {"capacity": "1G"}), (2, 0, {"bw": 1e9, "available": 5})], duplex=False)
SAMPLES = {
    **{path.name: path.read_bytes() for path in sorted(EXAMPLES.glob("*")) if path.stem in ("network", "coflow")},
    "coflow.tsv": b"Title\nid\tsrc\tdst\tsize\tunit\tdport\n1\ta\tb\t1,250\tMB\t80\n2\tb\ta\t0,5\tGB\t\nTotal",
    "coflow.yml": b"- &a {src: a, dst: [0, 1], size: 1}\n- <<: *a\n  protocol: udp\n",
    "network.yaml": b"graph: {capacity_unit: Mbps}\nnodes: [{name: a}, {name: b}]\nlinks:\n- [0, 1, 5]\n",
    "network.gml": "\n".join(nx.generate_gml(GRAPH)).encode(),
    "network.graphml": b'<?xml version="1.0" encoding="utf-8"?>' + "\n".join(nx.generate_graphml(GRAPH)).encode(),
    "network.edgelist": "\n".join(nx.generate_edgelist(GRAPH)).encode(),
    "network-pairs.txt": b"# ends\n1 2\n2 3\n3 2\n",
    "network-hpcc.txt": b"3 1 2\n2\n0 2 25Gbps 1us 0\n1 2 1Gb/s 0.001ms 0\n2 9 1Gbps 1us 0\n\nNotes",
    "network-simai.txt": b"4 2 1 1 2 H100\n2 3\n0 2 900Gbps 25ns 0\n1 3 400Gbps 1us 0\n",
    "network.mn": b'{"hosts": [{"number": "1", "opts": {}}], "switches": [{"opts": {"hostname": "s"}}],'
    b' "links": [{"src": "h1", "dest": "s", "opts": {"bw": 10}}]}',
    "network-ryu.json": b'[{"src": {"dpid": "01"}, "dst": {"dpid": "02"}}, {"src": {"dpid": 2}, "dst": {"dpid": 1}}]',
    "network-split.json": b'{"columns": ["source", "target", "max_bw"], "index": [0], "data": [[1, 2, 5]]}',
    "coflow-columns.json": b'{"src": {"0": "a", "1": "b"}, "dst": {"0": "b", "1": 2}, "size": {"0": 1, "1": 2.0}}',
    "coflow-values.json": b"[[1, 2, 30], [2, 1, 0], [0, 1, 7]]",
    "coflow.jsonl": b'{"src": "a", "dst": "b", "size": 1}\n{"src": "b", "dst": "a", "size": "2 kB"}\n',
    "coflow-ns3.txt": b"2\n0 1 3 100 5000 2\n1 0 3 100 7000 2.5\n1 0 3 100 1 3\n",
    "coflow-matrix.csv": b"Title\nsrc/dst (MB);a;b (kB);Total\na;-;1,5;9\nb;2 GB;;9\nc;0;1.250\n",
    "coflow-bare-matrix.txt": b"0 1 2 3\n4 0 5 6\n7 8 0 9\n1 2 3 0\n",
}
PIECES = [
    *(bytes([byte]) for byte in b"\"'[]{}<>,;:|#&*!-.= \t\n\r\\\0\x1b\x81\xe9\xff"),
    *rb"null true NaN 1e999 -1 0 1.000 [] {} \ud800 &#0; &#xD800; &#99999999; \U99999999 %YAML --- <<: !!x".split(),
    *b"graph node edge id label key default data size unit hex utf-16 <default/> <graph/> \xef\xbb\xbf".split(),
    "\u0130\u017f\u212a\u0663\u00b2\uff0c".encode(),
    b"9" * 5000,
]


def mutated(data, rng):
    tokens = re.findall(rb"\w+|\W", data)
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(tokens) + 1)
        tokens[at : at + rng.choice([0, 1, 1, 1, 3, 20])] = rng.choice(
            [[], [rng.choice(PIECES)], rng.choices(tokens or PIECES)]
        )
    return b"".join(tokens)


def check_network(network):
    assert all(0 <= link.available_bps <= link.capacity_bps <= 1e18 for link in network.links)
    assert parse_network(json.dumps(network_to_json(network), ensure_ascii=False).encode()) == network


def check_coflow(coflow):
    assert all(0 <= flow.size_bytes <= 1e15 for flow in coflow.flows)
    assert parse_coflow(json.dumps(coflow_to_json(coflow), ensure_ascii=False).encode()) == coflow


@pytest.mark.parametrize("name", SAMPLES)
def test_a_damaged_file_is_read_soundly_or_refused(name):
    parse, check = (parse_network, check_network) if name.startswith("network") else (parse_coflow, check_coflow)
    if name in ("network-pairs.txt", "network-ryu.json", "network-split.json"):
        parse = partial(parse_network, capacity_bps=1e9)
    check(parse(SAMPLES[name], name))
    rng = random.Random(name)
    for _ in range(RUNS):
        try:
            result = parse(mutated(SAMPLES[name], rng), name)
        except InputError as error:
            assert error.place.startswith(name)
            assert error.cause.encode()
        else:
            check(result)


KEYS = "flows src dst size size_GB unit id name dport protocol nodes edges graph source target capacity bw kind duplex"
KEYS += " type hosts switches opts columns data"
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8) | st.just("1 GB"),
    lambda values: st.lists(values, max_size=3) | st.dictionaries(st.sampled_from(KEYS.split()), values, max_size=3),
    max_leaves=6,
)


@settings(max_examples=RUNS // 3)
@given(st.dictionaries(st.sampled_from(KEYS.split()), VALUES, min_size=1, max_size=2))
def test_any_value_in_any_field_is_read_or_refused(fields):
    flow, link = {"src": 1, "dst": 2, "size": 3}, {"source": 1, "target": 2, "capacity": 3}
    for coflow in ({"flows": [flow]} | fields, [flow | fields]):
        with suppress(InputError):
            assert read_coflow(coflow).flows
    for parts in (fields, {"edges": [link | fields]}, {"nodes": [{"id": 1} | fields, {"id": 2}]}, {"graph": fields}):
        with suppress(InputError):
            assert read_network({"edges": [link]} | parts).nodes
