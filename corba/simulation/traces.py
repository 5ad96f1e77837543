"""Reading traces in the coflow-benchmark and Sincronia formats, and as a table of timed flows."""

import os
import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from corba.coflow import Coflow, Flow
from topology.errors import InputError
from topology.limits import check_limit
from topology.text.decoding import decode, name_of, read_bytes
from topology.text.places import naming_file, quoted

MB = 2**20
MAX_TRACE_FLOWS = 5_000_000
MAX_LINES = 200_000
MAX_PORTS = 1_000_000
MAX_NUMBER = 1e15
_OPENING_LENGTH = 10_000
_FORMATS = (
    'A trace has lines of "id arrival_ms M mapper... R reducer:MB..." (coflow-benchmark) or of '
    '"id arrival_ms FLOWS SOURCES DESTINATIONS (src dst MB)..." (Sincronia), or is a table headed '
    '"coflow,arrival_s,src,dst,size", which may also have a weight'
)


@dataclass(frozen=True, eq=False)
class TracedCoflow:
    """One coflow of a trace, flow by flow."""

    id: str
    arrival_s: float
    src_port: NDArray[np.int32]
    dst_port: NDArray[np.int32]
    size_bytes: NDArray[np.float64]
    weight: float = 1.0
    deadline_s: float | None = None
    after: tuple[str, ...] = ()


@dataclass(frozen=True)
class Trace:
    """Coflows between ports that count from 0, in the file's order."""

    ports: int
    coflows: tuple[TracedCoflow, ...]
    missing: int = 0  # how many more coflows the header announced
    nodes: tuple[
        tuple[str, str], ...
    ] = ()  # in a table, for each port: the node that it is, and where that first stood

    def slice(self, skip: int = 0, count: int | None = None) -> "Trace":
        """`count` coflows after the first `skip`. None waits for one that is left out."""
        if not 0 <= skip < len(self.coflows):
            raise InputError("skip", f"cannot skip {skip} coflows of a trace that has {len(self.coflows)}")
        ids = {coflow.id for coflow in self.coflows[skip:][:count]}
        kept = (coflow for coflow in self.coflows if coflow.id in ids)
        return replace(self, coflows=tuple(replace(c, after=tuple(filter(ids.__contains__, c.after))) for c in kept))

    def host_of_port(self, host_count: int) -> NDArray[np.int64]:
        """Spread the ports evenly over the hosts, in order. With too few hosts, neighbouring ports share one."""
        return np.arange(self.ports, dtype=np.int64) * host_count // self.ports

    def on_hosts(self, hosts: Sequence[Hashable]) -> list[tuple[float, Coflow]]:
        """Each coflow with its arrival time and its ports turned into hosts, as `simulate` takes them."""
        if self.nodes:
            raise InputError("trace", "only the simulator runs a table of timed flows; give a trace that has ports")
        host = [hosts[number] for number in self.host_of_port(len(hosts))]
        arrivals = []
        for coflow in self.coflows:
            flows = zip(coflow.src_port.tolist(), coflow.dst_port.tolist(), coflow.size_bytes.tolist(), strict=True)
            placed = tuple(Flow(host[src], host[dst], round(size)) for src, dst, size in flows)
            arrivals.append((coflow.arrival_s, Coflow(placed, coflow.id)))
        return arrivals


def read_trace(path: str | os.PathLike[str]) -> Trace:
    """Read a trace in any of the formats, from a file or from "-"."""
    data = read_bytes(path)
    with naming_file(name_of(path)):
        if not _has_headings(text := decode(data)):
            try:
                return _parse(text)
            except InputError as error:
                raise type(error)(error.place, f"{error.cause}. {_FORMATS}") from None
        from corba.simulation.timed_flows import parse_timed_flows  # imports pydantic

        return parse_timed_flows(text, name_of(path))


def _has_headings(text: str) -> bool:
    """A table's header has four words or more, where a line of the other formats has only numbers after its id."""
    lines = (line.strip() for line in text[:_OPENING_LENGTH].split("\n"))
    return any(len(re.findall(r"[\s,;|]\W?[^\W\d]", line)) >= 2 for line in lines)


def _parse(text: str) -> Trace:
    check_limit(text.count("\n"), MAX_LINES, "lines")
    lines = [_Line(f"line {number}", line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    ports, announced = MAX_PORTS, None
    if len(lines[0].text.split()) == 2:
        header = lines.pop(0)
        ports = header.whole("the number of ports", MAX_PORTS)
        announced = header.whole("the number of coflows", MAX_TRACE_FLOWS)
    if not lines:
        raise InputError("", "no coflows in it; each line should start with an id and an arrival time in ms")
    # Most lines decide the format, so that one broken line is the one blamed.
    has_reducers = 2 * sum(":" in line.text for line in lines) >= len(lines)
    coflows: dict[str, TracedCoflow] = {}
    flows_before = 0
    for line in lines:
        name = line.word("the coflow's id")
        if name in coflows:
            raise InputError(line.place, f"an earlier coflow has the id {quoted(name)}; give each its own")
        arrival_s = line.number("the arrival time in ms") / 1000
        src, dst, size_mb = (_shuffle if has_reducers else _listed_flows)(line, ports, flows_before)
        line.end()
        flows_before += len(src)
        coflows[name] = TracedCoflow(name, arrival_s, src, dst, size_mb * MB)
    if announced is None:
        ports = 1 + max(int(np.append(c.src_port, c.dst_port).max(initial=0)) for c in coflows.values())
    return Trace(max(ports, 1), tuple(coflows.values()), max((announced or 0) - len(coflows), 0))


class _Line:
    """The words of one line, taken from the left."""

    def __init__(self, place: str, text: str) -> None:
        self.place = place
        self.text = text

    @cached_property
    def _words(self) -> Iterator[str]:
        return (match[0] for match in re.finditer(r"\S+", self.text))

    def word(self, what: str) -> str:
        if (word := next(self._words, None)) is None:
            raise InputError(self.place, f"the line ends where {what} should be; check the counts on it")
        return word

    def number(self, what: str, word: str | None = None) -> float:
        word = self.word(what) if word is None else word
        try:
            if 0 <= float(word) <= MAX_NUMBER:
                return float(word)
        except ValueError:
            pass
        raise InputError(self.place, f"{what} should be a number from 0 to {MAX_NUMBER:g}, not {quoted(word)}")

    def whole(self, what: str, most: int, word: str | None = None) -> int:
        word = self.word(what) if word is None else word
        if word.isdecimal() and len(word) < 20 and int(word) <= most:
            return int(word)
        raise InputError(self.place, f"{what} should be a whole number from 0 to {most}, not {quoted(word)}")

    def end(self) -> None:
        if extra := next(self._words, None):
            raise InputError(self.place, f"{quoted(extra)} comes after the last flow; check the counts on the line")


_Flows = tuple[NDArray[np.int32], NDArray[np.int32], NDArray[np.float64]]


def _shuffle(line: _Line, ports: int, flows_before: int) -> _Flows:
    """`M mapper... R reducer:MB...`, where each reducer's MB comes in equal parts from the mappers."""
    mapper_count = line.whole("the number of mappers", MAX_TRACE_FLOWS)
    mappers = [line.whole("a mapper's port", ports - 1) for _ in range(mapper_count)]
    reducers, size_mb = [], []
    for _ in range(line.whole("the number of reducers", MAX_TRACE_FLOWS)):
        port, _, size = line.word("a reducer:MB pair").partition(":")
        reducers.append(line.whole("a reducer's port", ports - 1, port))
        size_mb.append(line.number(f"the MB after reducer {port} and its colon", size))
    if reducers and not mappers:
        raise InputError(line.place, "there are reducers but no mapper to send to them")
    check_limit(flows_before + len(mappers) * len(reducers), MAX_TRACE_FLOWS, "flows", line.place)
    src = np.tile(np.array(mappers, np.int32), len(reducers))
    return src, np.repeat(np.array(reducers, np.int32), len(mappers)), np.repeat(size_mb, len(mappers)) / len(mappers)


def _listed_flows(line: _Line, ports: int, flows_before: int) -> _Flows:
    """`FLOWS SOURCES DESTINATIONS (src dst MB)...`"""
    count = line.whole("the number of flows", MAX_TRACE_FLOWS)
    check_limit(flows_before + count, MAX_TRACE_FLOWS, "flows", line.place)
    line.whole("the number of sources", MAX_TRACE_FLOWS)
    line.whole("the number of destinations", MAX_TRACE_FLOWS)
    src, dst, size_mb = [], [], []
    for _ in range(count):
        src.append(line.whole("a source port", ports - 1))
        dst.append(line.whole("a destination port", ports - 1))
        size_mb.append(line.number("a flow's MB"))
    return np.array(src, np.int32), np.array(dst, np.int32), np.array(size_mb, np.float64)
