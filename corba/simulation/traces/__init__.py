"""Traces: coflows that were recorded or drawn in advance. `read_trace` reads one, and `replay` runs it."""

import os
import re

from corba.simulation.traces.model import Trace
from corba.simulation.traces.port_lines import parse_port_lines
from topology.errors import InputError
from topology.text.decoding import decode, name_of, read_bytes
from topology.text.places import naming_file

_OPENING_LENGTH = 10_000
_FORMATS = (
    'A trace has lines of "id arrival_ms M mapper... R reducer:MB..." (coflow-benchmark) or of '
    '"id arrival_ms FLOWS SOURCES DESTINATIONS (src dst MB)..." (Sincronia), or is a table headed '
    '"coflow,arrival_s,src,dst,size", which may also have a weight'
)


def read_trace(path: str | os.PathLike[str]) -> Trace:
    """Read a trace in any of the formats, from a file or from "-"."""
    data = read_bytes(path)
    with naming_file(name_of(path)):
        if not _has_headings(text := decode(data)):
            try:
                return parse_port_lines(text)
            except InputError as error:
                raise type(error)(error.place, f"{error.cause}. {_FORMATS}") from None
        from corba.simulation.traces.timed_flows import parse_timed_flows  # imports pydantic

        return parse_timed_flows(text, name_of(path))


def _has_headings(text: str) -> bool:
    """A table's header has four words or more, where a line of the other formats has only numbers after its id."""
    lines = (line.strip() for line in text[:_OPENING_LENGTH].split("\n"))
    return any(len(re.findall(r"[\s,;|]\W?[^\W\d]", line)) >= 2 for line in lines)
