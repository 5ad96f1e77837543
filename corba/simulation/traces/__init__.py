"""Traces: coflows that were recorded or drawn in advance. `read_trace` reads one, and `replay` runs it."""

import os
import re

from corba.simulation.traces.model import Trace
from corba.simulation.traces.port_lines import parse_port_lines
from topology.errors import InputError, UnknownFormatError
from topology.text.decoding import decode, name_of, read_bytes
from topology.text.foreign import naming_foreign
from topology.text.formats import format_of
from topology.text.places import listing_formats, naming_file

_OPENING_LENGTH = 10_000
_FORMATS = (
    'A trace has lines of "id arrival_ms M mapper... R reducer:MB..." (coflow-benchmark) or of '
    '"id arrival_ms FLOWS SOURCES DESTINATIONS (src dst MB)..." (Sincronia), or is a table headed '
    '"coflow,arrival_s,src,dst,size", which may also have a weight, or is an ns-3 flow file (HPCC or ConWeave)'
)


def read_trace(path: str | os.PathLike[str]) -> Trace:
    """Read a trace in any of the formats, from a file or from "-"."""
    data, name = read_bytes(path), name_of(path)
    with naming_file(name), listing_formats(_FORMATS), naming_foreign(text := decode(data)):
        format = format_of(text, name)
        if format == "csv" and not _has_headings(text):
            try:
                return parse_port_lines(text)
            except InputError as error:
                raise type(error)(error.place, f"{error.cause}. {_FORMATS}") from None
        if format not in ("csv", "ns3-flows"):
            raise UnknownFormatError("", "this is not a trace")
        from corba.simulation.traces.timed_flows import parse_ns3_trace, parse_timed_flows  # imports pydantic

        return (parse_timed_flows if format == "csv" else parse_ns3_trace)(text, name)


def _has_headings(text: str) -> bool:
    """A table's header has four words or more, where a line of the other formats has only numbers after its id."""
    lines = (line.strip() for line in text[:_OPENING_LENGTH].split("\n"))
    headings = (line for line in lines if not line.startswith("# ") or re.search("[,;\t|]", line))
    return any(len(re.findall(r"[\s,;|]\W?[^\W\d]", line)) >= 2 for line in headings)
