"""Reading the coflow-benchmark and Sincronia formats: a line for each coflow, between numbered ports."""

import re
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from corba.simulation.engine.arrivals import MAX_RUN_FLOWS, Arrival
from corba.simulation.traces.model import Trace
from topology.errors import InputError
from topology.limits import check_limit
from topology.text.places import quoted

MB = 2**20
MAX_LINES = 200_000
MAX_PORTS = 1_000_000
MAX_NUMBER = 1e15


def parse_port_lines(text: str) -> Trace:
    """The coflows in the order of their lines. A first line of two numbers counts the ports and the coflows."""
    check_limit(text.count("\n"), MAX_LINES, "lines")
    lines = [_Line(f"line {number}", line) for number, line in enumerate(text.split("\n"), 1) if _has_data(line)]
    ports, announced = MAX_PORTS, None
    if lines and len(lines[0].text.split()) == 2:
        header = lines.pop(0)
        ports = header.whole("the number of ports", MAX_PORTS)
        announced = header.whole("the number of coflows", MAX_RUN_FLOWS)
    if not lines:
        raise InputError("", "no coflows in it; each line should start with an id and an arrival time in ms")
    # Most lines decide the format, so that one broken line is the one blamed.
    has_reducers = 2 * sum(":" in line.text for line in lines) >= len(lines)
    coflows: dict[str, Arrival] = {}
    flows_before = 0
    for line in lines:
        name = line.word("the coflow's id")
        if name in coflows:
            raise InputError(line.place, f"an earlier coflow has the id {quoted(name)}; give each its own")
        arrival_s = line.number("the arrival time in ms") / 1000
        src, dst, size_mb = (_shuffle if has_reducers else _listed_flows)(line, ports, flows_before)
        line.end()
        flows_before += len(src)
        coflows[name] = Arrival(name, arrival_s, src, dst, 8 * MB * size_mb)
    if announced is None:
        ports = 1 + max(int(np.append(c.src, c.dst).max(initial=0)) for c in coflows.values())
    return Trace(max(ports, 1), tuple(coflows.values()), max((announced or 0) - len(coflows), 0))


def _has_data(line: str) -> bool:
    return line.split(maxsplit=1)[:1] not in ([], ["#"])  # but #7 may be an id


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
    mapper_count = line.whole("the number of mappers", MAX_RUN_FLOWS)
    mappers = [line.whole("a mapper's port", ports - 1) for _ in range(mapper_count)]
    reducers, size_mb = [], []
    for _ in range(line.whole("the number of reducers", MAX_RUN_FLOWS)):
        port, _, size = line.word("a reducer:MB pair").partition(":")
        reducers.append(line.whole("a reducer's port", ports - 1, port))
        size_mb.append(line.number(f"the MB after reducer {port} and its colon", size))
    if reducers and not mappers:
        raise InputError(line.place, "there are reducers but no mapper to send to them")
    check_limit(flows_before + len(mappers) * len(reducers), MAX_RUN_FLOWS, "flows", line.place)
    src = np.tile(np.array(mappers, np.int32), len(reducers))
    return src, np.repeat(np.array(reducers, np.int32), len(mappers)), np.repeat(size_mb, len(mappers)) / len(mappers)


def _listed_flows(line: _Line, ports: int, flows_before: int) -> _Flows:
    """`FLOWS SOURCES DESTINATIONS (src dst MB)...`"""
    count = line.whole("the number of flows", MAX_RUN_FLOWS)
    check_limit(flows_before + count, MAX_RUN_FLOWS, "flows", line.place)
    line.whole("the number of sources", MAX_RUN_FLOWS)
    line.whole("the number of destinations", MAX_RUN_FLOWS)
    src, dst, size_mb = [], [], []
    for _ in range(count):
        src.append(line.whole("a source port", ports - 1))
        dst.append(line.whole("a destination port", ports - 1))
        size_mb.append(line.number("a flow's MB"))
    return np.array(src, np.int32), np.array(dst, np.int32), np.array(size_mb, np.float64)
