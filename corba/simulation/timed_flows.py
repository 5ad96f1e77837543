"""Reading a table with a row for each flow, which names its coflow and when that arrives."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

from corba.coflow import UNKNOWN, Flow
from corba.reading.schema import FLOW_SPELLINGS
from corba.reading.terms import parse_after, parse_deadline_s, parse_time_s, parse_weight
from topology.errors import InputError
from topology.limits import MAX_FLOWS
from topology.text.fields import UNIT, Fields
from topology.text.names import parse_simple_name
from topology.text.places import field_of, quoted
from topology.text.rows import TableKind
from topology.text.tables import parse_table
from topology.units import parse_size

_FIELDS = Fields(
    {
        "coflow": ["coflow id", "coflow name"],
        "arrival_s": ["arrival", "arrival time", "arrival time s", "start", "start s", "time", "time s"],
        **FLOW_SPELLINGS,
        "weight": [],
        "deadline_s": ["deadline"],
        "after": ["depends on"],
    },
    quantities=["size", "arrival_s", "deadline_s", "weight"],
    measure="size",
    closed=True,
)
_KIND = TableKind("flows", MAX_FLOWS, _FIELDS, ("src", "dst", "size"), (UNKNOWN,))
_NEEDED = ("coflow", "src", "dst", "size")
_TERMS: dict[str, Callable[[object], Any]] = {
    "arrival_s": parse_time_s,
    "weight": parse_weight,
    "deadline_s": parse_deadline_s,
    "after": lambda value: tuple(sorted(parse_after(value))),
}
