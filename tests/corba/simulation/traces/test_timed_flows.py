import pytest

from corba.simulation.engine.network import Settings
from corba.simulation.traces import read_trace
from corba.simulation.traces.replay import replay
from topology.errors import InputError
from topology.generators import switch

HEADER = "coflow,arrival_s,src,dst,size,weight,deadline_s,after\n"
STAR = switch(4, capacity_bps=8.0)  # a byte a second


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "flows.csv").write_bytes(text.encode(encoding))
        return read_trace(tmp_path / "flows.csv")

    return read


def terms(trace):
    return [(c.name, c.arrival_s, (c.bits / 8).tolist(), c.weight, c.deadline_s, c.after) for c in trace.coflows]


def test_a_coflows_rows_may_be_apart_and_its_terms_may_stand_in_any_of_them(read):
    trace = read(HEADER + 'a,0,h1,h2,1 kB,,,\nb,2,h2,h3,5,,2 min,"a, c"\na,,h1,h3,7,3,,\nc,1,h4,h1,0,,,\n')
    assert terms(trace) == [
        ("a", 0, [1000, 7], 3, None, ()),
        ("b", 2, [5], 1, 120, (0, 2)),
        ("c", 1, [0], 1, None, ()),
    ]
    assert [node for node, _ in trace.nodes] == ["h1", "h2", "h3", "h4"]


@pytest.mark.parametrize(
    "text",
    [
        "Coflow ID;Arrival (ms);From;To;Size (kB);Deadline\r\n7;1500;h1;h2;2,5;0,5\r\n",
        "coflow\tarrival_ms\tsrc\tdst\tsize\tunit\tdeadline_ms\n7\t1500\th1\th2\t2.5\tkB\t500\n",
        "coflow,arrival,src,dst,size,deadline\n,ms,,,kB,s\n7,1500,h1,h2,2.5,0.5\n",
        "coflow arrival_s src dst size deadline_s\n7 1.5 h1 h2 2500 0.5\n",
    ],
)
def test_headings_and_units_as_spreadsheets_have_them(read, text):
    assert terms(read(text, "utf-16")) == [("7", 1.5, [2500], 1, 0.5, ())]


def test_after_may_name_an_id_with_a_space_or_one_that_pandas_made_a_float(read):
    trace = read(HEADER + "stage 1,0,h1,h2,1,,,\n7,0,h1,h2,1,,,stage 1\n8,0,h1,h2,1,,,7.0\n")
    assert [coflow.after for coflow in trace.coflows] == [(), (0,), (1,)]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("b,0,h1,h2,1,,,mapp", 'line 3, after: no coflow "mapp" to come after; perhaps you meant "map"'),
        ("b,0,h1,h2,1,,,b", 'line 3, after: a cycle, so none could start: "b" after "b"'),
        ("b,0,h1,h2,1,,,c\nc,0,h1,h2,1,,,d\nd,0,h1,h2,1,,,b", 'line 3, after: .*"b" after "c" after "d" after "b"'),
        ("map,1,h1,h2,1", 'line 3, arrival_s: "1", but line 2 gives coflow "map" 0'),
        ("b,,h1,h2,1", 'line 3, arrival_s: missing; say when coflow "b" arrives'),
        ("b,-1,h1,h2,1", "line 3, arrival_s: .* negative"),
        (",0,h1,h2,1", "line 3, coflow: missing"),
        ("b,0,h1,h2,", "line 3, size: missing"),
        ("b,0,h1,h2,unknown", "line 3, size: .* --hide-sizes"),
        ("b,0,h1,h2,1 Gbps", "line 3, size: .* is a rate"),
        ("b,0,h1,h2,1,0", "line 3, weight: .* not a weight"),
        ("b,0,h1,h2,1,,soon", "line 3, deadline_s: .* not a time"),
        ("b,0,h1,h9,1", 'line 3, dst: no node "h9"'),
    ],
)
def test_a_fault_is_named_by_its_line_and_column(read, rows, message):
    with pytest.raises(InputError, match=f"flows.csv: {message}"):
        replay(read(f"{HEADER}map,0,h1,h2,1,,,\n{rows}\n"), STAR, Settings())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER, "no flows"),
        ("a,0,h1,h2,5\n", 'a header such as "coflow,arrival_s,src,dst,size"'),
        ("coflow,arrival_s,src,dst,size,wieght\na,0,h1,h2,5,1\n", 'perhaps you meant "weight"'),
    ],
)
def test_a_table_needs_its_header_and_a_row(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_slice_does_not_wait_for_what_it_leaves_out(read):
    trace = read(HEADER + "a,0,h1,h2,5,,,\nb,0,h3,h4,2,,,a\nc,0,h1,h2,1,,,b\n")
    assert [outcome.cct_s for outcome in replay(trace, STAR, Settings())] == [5, 7, 8]
    assert [outcome.cct_s for outcome in replay(trace.slice(1), STAR, Settings())] == [2, 3]


def test_a_slice_does_not_wait_for_a_later_coflow_that_it_leaves_out(read):
    trace = read(HEADER + "a,0,h1,h2,5,,,\nb,0,h3,h4,2,,,c\nc,0,h1,h2,1,,,d\nd,0,h1,h2,9,,,\n")
    assert [outcome.cct_s for outcome in replay(trace.slice(1, 2), STAR, Settings())] == [3, 1]
