import json

import numpy as np
import pytest

from corba import Coflow, Flow, InputError, TooLargeError
from corba.coflow import UNKNOWN, coflow_to_json
from corba.reading import parse_coflow, read_coflow
from topology.limits import MAX_FLOWS, MAX_REQUEST_FLOWS

FLOW = {"src": "a", "dst": "b", "size": 5}


@pytest.mark.parametrize(
    "text",
    [
        '{"flows": [{"src": "a", "dst": "b", "size": 5, "dst_port": 80, "protocol": "udp", "id": null}]}',
        '[{"Source": "a", "Destination": "b", "Bytes": 5.0, "DstPort": "80", "Protocol": "UDP"}]',
        '{"Flows": {"Src": "a", "Dst": "b", "Size": "5 B", "dst_port": 80, "protocol": "udp"}}',
        "# a note\nflows:\n  - src: a\n    dst: b\n    size: 5e0\n    dst_port: 80\n    protocol: udp\n",
        '{"src": "a", "dst": "b", "size": 5, "dst_port": 80, "protocol": "udp"}',
        "- {src: a, dst: b, size: 40 bits, dport: 80, proto: udp}",
        "src,dst,size,src_port,dst_port,protocol\na,b,5,,80.0,udp",
    ],
)
def test_each_format_is_recognised_and_gives_the_same_coflow(text):
    assert parse_coflow(text.encode("utf-16")) == Coflow((Flow("a", "b", 5, protocol="udp", dst_port=80),))


@pytest.mark.parametrize(
    "text",
    [
        '[{"src": "a", "dst": "b", "size": "unknown"}, {"src": "a", "dst": "c", "size": 2000}]',
        "- {src: a, dst: b, size: Unknown}\n- {src: a, dst: c, size: 2 kB}",
        "From;To;Size (kB)\na;b; UNKNOWN \na;c;2",
        "src,dst,size,unit\na,b,unknown,kB\na,c,2,kB",
        "a,b,unknown\na,c,2 kB",
    ],
)
def test_a_size_may_be_unknown_in_each_format(text):
    coflow = parse_coflow(text.encode())
    assert coflow == Coflow((Flow("a", "b", UNKNOWN), Flow("a", "c", 2000)))
    assert read_coflow(coflow) == coflow


def test_a_flow_of_unknown_size_above_the_header_is_not_skipped_as_a_title():
    with pytest.raises(InputError, match="line 1: this looks like data"):
        parse_coflow(b"a,b,unknown\nsrc,dst,size\na,c,1")


def test_yaml_leaves_names_as_they_were_written():
    coflow = parse_coflow(b"flows: [{src: no, dst: 010, size: 1}, {src: 1.10, dst: 7, size: 1}]")
    assert [(flow.src, flow.dst) for flow in coflow.flows] == [("no", "010"), ("1.10", 7)]


def test_python_values_may_come_from_numpy_or_be_flows():
    coflow = read_coflow([{"src": np.int64(1), "dst": (0, 1), "size": np.float64(5e3)}, Flow("a", "b", 1)])
    assert coflow.flows == (Flow(1, (0, 1), 5000), Flow("a", "b", 1))
    assert type(coflow.flows[0].src) is int


def test_a_coflow_built_by_hand_is_checked_too():
    with pytest.raises(InputError, match=r"flows\[0\]\.size: -1 is negative"):
        read_coflow(Coflow((Flow("a", "b", -1),)))


def test_what_is_written_reads_back():
    coflow = Coflow((Flow("10.0.0.1", 2, 3, "f", "udp", 4, 5), Flow("a", "a", 0)), "shuffle")
    assert parse_coflow(json.dumps(coflow_to_json(coflow)).encode()) == coflow


@pytest.mark.parametrize(
    ("document", "place", "cause"),
    [
        ([FLOW, FLOW | {"size": "4 Gbps"}], "flows[1].size", "is a rate"),
        ([FLOW | {"size": float("nan")}], "flows[0].size", "not a finite number"),
        ([FLOW | {"size": "unkown"}], "flows[0].size", 'perhaps you meant "unknown"'),
        ([FLOW | {"size": ""}], "flows[0].size", "missing"),
        ([FLOW | {"size": None}], "flows[0].size", "missing"),
        ([FLOW | {"dst_prot": 80}], "flows[0].dst_prot", 'perhaps you meant "dst_port"'),
        ([FLOW | {"dst_port": 65536}], "flows[0].dst_port", "from 1 to 65535"),
        ([FLOW | {"src_port": True}], "flows[0].src_port", "not a port"),
        ([FLOW | {"protocol": "icmp"}], "flows[0].protocol", "not tcp or udp"),
        ([FLOW | {"src": 1.5}], "flows[0].src", "not a name"),
        ([FLOW | {"src": "\ud800"}], "flows[0].src", "unknown encoding"),
        ([FLOW | {"source": "c"}], "flows[0]", "both give the src"),
        ([{"src": "a", "size": 1}], "flows[0].dst", "missing"),
        ([FLOW, 7], "flows[1]", "expected an object"),
        ({"flow": [FLOW]}, "flow", 'perhaps you meant "flows"'),
        ({"flows": "all"}, "flows", "expected a list"),
        ({"flows": []}, "flows", "no flows"),
        ({"name": "x"}, "flows", "missing"),
        ({"name": "x" * 300, "flows": [FLOW]}, "name", "longer than"),
    ],
)
def test_a_fault_is_placed_by_its_field_path(document, place, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        parse_coflow(json.dumps(document).encode())
    assert refusal.value.place == place


def test_errors_and_flows_carry_the_name_of_their_file():
    assert parse_coflow(b"src,dst,size\n\na,b,1", "f.csv").flows[0].place == "f.csv: line 3"
    with pytest.raises(InputError, match=r"^f\.json: flows\[0\]\.dst: "):
        parse_coflow(b'[{"src": 1}]', "f.json")


def test_too_many_flows_is_its_own_kind_of_error():
    with pytest.raises(TooLargeError, match="1,000,000 flows"):
        read_coflow([FLOW] * (MAX_FLOWS + 1))


def test_a_plan_takes_more_flows_than_a_request(tmp_path):
    """The second flow is wrong, which shows without reading them all that their number was accepted."""
    flows = [FLOW, FLOW | {"size": "much"}, *[FLOW] * (MAX_REQUEST_FLOWS - 1)]
    (path := tmp_path / "flows.json").write_text(json.dumps(flows))
    with pytest.raises(TooLargeError, match="200,000 flows"):
        parse_coflow(path.read_bytes())
    with pytest.raises(InputError, match=r"flows\[1\]\.size"):
        read_coflow(path)
