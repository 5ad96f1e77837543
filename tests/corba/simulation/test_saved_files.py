"""The simulator's inputs as people save them, and other simulators' files."""

import pytest

from corba.reading import read_coflow
from corba.simulation import simulate_jobs
from corba.simulation.traces import read_trace
from topology.errors import InputError, InputWarning
from topology.reading import read_network

JOB = "jobs:\n  - kind: all-reduce\n    hosts: h[1-2]\n    size: 125 MB\n    compute_s: 250 ms\n"
NBSP = "\u00a0"


@pytest.fixture
def saved(tmp_path):
    def save(text, name="input.txt"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


def step_s(path, network="switch:ports=3"):
    return simulate_jobs(network, path, runs=1)[0].step_s


def rows(trace):
    return [(each.name, each.arrival_s, each.bits.sum() / 8) for each in trace.coflows]


@pytest.mark.parametrize("port", ["100 ", ""], ids=["HPCC", "ConWeave"])
def test_each_ns3_flow_is_a_coflow_that_arrives_at_its_start(saved, port):
    trace = read_trace(saved(f"2\n4 7 3 {port}5000 2.000\n7 5 3 {port}600 1e-3\n"))
    assert rows(trace) == [("1", 2, 5000), ("2", 0.001, 600)]
    assert [node for node, _ in trace.nodes] == ["4", "7", "5"]


@pytest.mark.parametrize(
    ("units", "row"), [(",ms,,,", ("a", 0.002, 5)), (",[us],,,-", ("a", 2e-6, 5)), (",,,,kB", ("a", 2, 5000))]
)
def test_a_row_of_units_may_have_blanks(saved, units, row):
    assert rows(read_trace(saved(f"coflow,arrival,src,dst,size\n{units}\na,2,h1,h2,5\n"))) == [row]


def test_a_row_of_unknown_units_is_named(saved):
    with pytest.raises(InputError, match='line 2: this looks like a row of units, but "ticks" is not a unit'):
        read_trace(saved("coflow,arrival,src,dst,size\n,ticks,,,\na,2,h1,h2,5\n"))


@pytest.mark.parametrize("title", ["Flows:\n", "Links:\n------\n\n", "flows:  # last night's\nSaved: on Monday\n"])
def test_any_table_may_have_a_title_that_looks_like_yaml(saved, title):
    assert [flow.size_bytes for flow in read_coflow(saved(f"{title}src,dst,size\nh1,h2,5\n")).flows] == [5]
    assert [link.capacity_bps for link in read_network(saved(f"{title}from,to,capacity\na,b,1 Gbps\n")).links] == [1e9]
    assert rows(read_trace(saved(f"{title}coflow,arrival_s,src,dst,size\na,2,h1,h2,5\n"))) == [("a", 2, 5)]


@pytest.mark.parametrize(
    "flows",
    [
        "  # one\n\n  -\n    src: a\n    dst: b\n    size: 5",
        "  [{src: a, dst: b, size: 5}]",
        "- &first {src: a, dst: b, size: 5}",
    ],
)
def test_yaml_is_still_known_by_what_follows_its_key(saved, flows):
    assert [flow.size_bytes for flow in read_coflow(saved(f"flows:\n{flows}\n")).flows] == [5]


@pytest.mark.parametrize("slip", ["LOAD", "load.", "\uff4c\uff4f\uff41\uff44"])
def test_a_coflow_that_is_spelt_two_ways_is_warned_of(saved, slip):
    with pytest.warns(
        InputWarning, match=f'line 3, coflow: "{slip}" was taken for another coflow than "load" on line 2'
    ):
        trace = read_trace(saved(f"coflow,arrival_s,src,dst,size\nload,0,h1,h2,5\n{slip},0,h1,h3,7\n"))
    assert rows(trace) == [("load", 0, 5), (slip, 0, 7)]


def test_a_trace_of_ports_may_have_comments(saved):
    assert rows(read_trace(saved("# a made-up trace of one shuffle\n3 1\n#7 0 1 0 1 2:1\n"))) == [("#7", 0, 2**20)]


@pytest.mark.parametrize(
    "text",
    [
        JOB.replace("250 ms", "250000000 ns"),
        JOB.replace(" ", NBSP),
        JOB.replace("  ", NBSP + " "),
        f"\n```yaml\n{JOB}```\n",
        '```json\n{"kind": "all-reduce", "hosts": "h[1-2]", "size": "125 MB", "compute_s": 0.25}\n```',
    ],
    ids=["nanoseconds", "no-break spaces", "some of those", "a fence", "JSON in a fence"],
)
def test_jobs_are_read_as_they_were_pasted(saved, text):
    assert step_s(saved(text)) == pytest.approx(1.25)


@pytest.mark.parametrize(
    ("hosts", "expected_s"), [("[0-2]", 0.25 + 4 / 3), ("[0-1, 2]", 0.25 + 4 / 3), ("[0, 3-4]", 1.25)]
)
def test_a_range_needs_no_quotes_unless_a_node_has_that_name(saved, hosts, expected_s):
    network = {"edges": [{"source": host, "target": "s", "capacity": "1 Gbps"} for host in (0, 1, 2, "3-4")]}
    assert step_s(saved(JOB.replace("h[1-2]", hosts)), network) == pytest.approx(expected_s)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (JOB.replace("\n  ", "\n\t"), "line 2: not valid YAML: it is indented with a tab"),
        ("```\n" + JOB.replace("    size", "\tsize"), "line 5: not valid YAML: it is indented with a tab"),
        ("jobs:\n  - {kind: all-reduce, hosts: h[1-2]}", "line 2: not valid YAML: put quotes round a range"),
        (f'{{"jobs":{NBSP}[]}}', "line 1, column 9: not valid JSON: there is a no-break space"),
        ("src,dst,size\nh1,h2,5", "there are no jobs in it. A job is written"),
    ],
)
def test_a_slip_is_named(saved, text, message):
    with pytest.raises(InputError, match=message):
        step_s(saved(text))


FOREIGN = {
    "a workload of ASTRA-sim or SimAI": "HYBRID_TRANSFORMER model_parallel_NPU_group: 2\n1\nfirst\t-1\t9\tNONE\t0\n",
    "a topology of ASTRA-sim": "topology: [ Ring ]\nnpus_count: [ 4 ]\n",
    "a topology of htsim": "Nodes 16\nTiers 2\nPodsize 16\n",
    "a connection matrix of htsim": "Nodes 2\nConnections 1\n0->1 start 0 size 900\n",
    "a topology of NetBench": "# Details\n|V|=2\n|E|=2\n\n0 1\n1 0\n",
    "a distribution of flow sizes": "0 0\n300 0.4\n7000 0.9\n1e+06 1\n",
}
READERS = {"A trace has": read_trace, "A job is": step_s, "A coflow is": read_coflow, "A network is": read_network}


@pytest.mark.parametrize("name", FOREIGN)
@pytest.mark.parametrize("formats", READERS)
def test_a_file_that_is_not_read_is_named_with_what_is(saved, name, formats):
    with pytest.raises(InputError, match=f"this looks like {name}.*{formats}"):
        READERS[formats](saved(FOREIGN[name]))


def test_a_list_of_links_is_not_taken_for_a_distribution(saved):
    with pytest.raises(InputError, match="no capacity"):
        read_network(saved("".join(f"{node} {node + 1}\n" for node in range(100))))
