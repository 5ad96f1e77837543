import pytest

from corba.coflow import Coflow, Flow
from corba.simulation.traces import read_trace
from corba.simulation.traces.port_lines import MB
from topology.errors import InputError, TooLargeError


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "trace.txt").write_bytes(text.encode(encoding))
        return read_trace(tmp_path / "trace.txt")

    return read


def flows_mb(coflow):
    return list(zip(coflow.src, coflow.dst, coflow.bits / 8 / MB, strict=True))


def test_a_reducers_bytes_come_in_equal_parts_from_the_mappers(read):
    trace = read("9 1\n7 1500 2 0 1 2 2:3.0 1:8\n")
    [coflow] = trace.coflows
    assert (trace.ports, coflow.name, coflow.arrival_s) == (9, "7", 1.5)
    assert flows_mb(coflow) == [(0, 2, 1.5), (1, 2, 1.5), (0, 1, 4), (1, 1, 4)]


def test_a_sincronia_pair_may_repeat(read):
    assert flows_mb(read("4 1\n0 8 2 1 1 0 3 1 0 3 2.5\n").coflows[0]) == [(0, 3, 1), (0, 3, 2.5)]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_trace_saved_on_windows_without_its_header(read, encoding):
    trace = read("\r\n1\t0 1 0 1 5:1.0 \r\n\r\n2 9 1 2 1 3:1.0\r\n", encoding)
    assert (trace.ports, len(trace.coflows), trace.missing) == (6, 2, 0)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("2 0 2 0 1 2 3:1", "ends where a reducer:MB pair should be"),
        ("2 0 1 0 1 3:1 2:1", '"2:1" comes after the last flow'),
        ("2 0 1 0 1 3", "the MB after reducer 3"),
        ("2 0 1 4 1 3:1", "a mapper's port should be a whole number from 0 to 3"),
        ("2 0 1 0 1 -1:1", "a reducer's port"),
        ("2 0 1 0 1 3:nan", "the MB"),
        ("2 0 1 0 1 3:-2", "the MB"),
        ("2 soon 1 0 1 3:1", 'arrival time.*not "soon"'),
        ("2 0 0 1 3:1", "no mapper"),
        ("1 0 1 0 1 3:1", 'earlier coflow has the id "1"'),
    ],
)
def test_a_broken_line_is_named_by_its_number(read, line, cause):
    with pytest.raises(InputError, match=f"trace.txt: line 4: .*{cause}"):
        read(f"4 3\n1 0 1 0 1 2:1\n\n{line}\n3 0 1 0 1 2:1\n")


def test_a_stray_colon_does_not_change_the_format(read):
    with pytest.raises(InputError, match="line 2: a destination port"):
        read("0 0 1 1 1 0 1 5\n1 0 1 1 1 0 1:5\n2 0 1 1 1 0 1 5\n")


@pytest.mark.parametrize("text", ["", "150 526\n"])
def test_a_trace_needs_a_coflow(read, text):
    with pytest.raises(InputError, match=r"empty|no coflows"):
        read(text)


def test_a_short_line_cannot_ask_for_endless_flows(read):
    with pytest.raises(TooLargeError, match="line 1"):
        read(f"1 0 30000 {'0 ' * 30000} 30000 {'1:1 ' * 30000}")


def test_a_slice_with_its_ports_spread_over_hosts(read):
    trace = read("2 3\na 0 1 0 1 1:1\nb 250 1 1 1 0:2\nc 900 1 0 1 1:1\n")
    assert trace.slice(1, 1).on_hosts("wxyz") == [(0.25, Coflow((Flow("y", "w", 2 * MB),), "b"))]
    with pytest.raises(InputError, match="cannot skip 3"):
        trace.slice(3)


@pytest.mark.parametrize(
    ("name", "ports", "coflows"),
    [("FB2010-1Hr-150-0.txt", 150, 526), ("10-0.9-FB-UPWS.txt", 5, 10), ("50-0.9-FB-UPWS-CHUNKS.txt", 16, 50)],
)
def test_the_public_traces_are_read(shared, name, ports, coflows):
    trace = read_trace(shared / "data/traces" / name)
    assert (trace.ports, len(trace.coflows), trace.missing) == (ports, coflows, 0)
