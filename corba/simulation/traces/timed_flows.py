"""Reading a trace from a table with a row for each flow, which names its coflow and when that arrives."""

import unicodedata
from collections.abc import Callable, Container
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from corba.coflow import UNKNOWN
from corba.reading.ns3 import parse_timed_ns3_flows
from corba.reading.schema import FLOW_SPELLINGS
from corba.reading.terms import is_time_unit, parse_after, parse_deadline_s, parse_time_s, parse_weight
from corba.simulation.engine.arrivals import Arrival, with_dependencies
from corba.simulation.traces.model import Trace
from topology.errors import InputError
from topology.limits import MAX_FLOWS
from topology.text.fields import UNIT, Fields, with_unit
from topology.text.names import parse_simple_name
from topology.text.places import field_of, in_file, quoted, warn
from topology.text.rows import TableKind
from topology.text.tables import TableRecord, parse_table
from topology.units import measure_of, parse_size

_IN_MS = {"arrival_ms": "arrival_s", "deadline_ms": "deadline_s"}
_FIELDS = Fields(
    {
        "coflow": ["coflow id", "coflow name"],
        "arrival_s": ["arrival", "arrival time", "arrival time s"],
        **FLOW_SPELLINGS,
        "weight": [],
        "deadline_s": ["deadline"],
        "after": [],
        "measured_cct_s": ["measured cct"],
        **dict.fromkeys(_IN_MS, ()),
    },
    quantities=["size", "weight", "measured_cct_s", *_IN_MS, *_IN_MS.values()],
    measure="size",
    closed=True,
)
_KIND = TableKind(
    *("flows", MAX_FLOWS, _FIELDS, ("src", "dst", "size"), (UNKNOWN,), "coflow,arrival_s,src,dst,size"),
    is_unit=lambda word: measure_of(word) or is_time_unit(word),
)
_TERMS: dict[str, Callable[[object], float]] = {
    "arrival_s": parse_time_s,
    "weight": parse_weight,
    "deadline_s": parse_deadline_s,
    "measured_cct_s": parse_time_s,
}


@dataclass
class _Rows:
    """One coflow's, so far. Its terms may stand in any of them, or in all."""

    place: str
    flows: list[tuple[int, int, int]] = field(default_factory=list)
    terms: dict[str, tuple[float, str]] = field(default_factory=dict)  # each with the place that first gave it
    after: dict[str, str] = field(default_factory=dict)  # each cell, with its first place


def parse_timed_flows(text: str, source: str = "") -> Trace:
    """The coflows in the order in which they first appear. `source` is the name that later errors give the table."""
    return _trace(parse_table(text, _KIND), source)


def parse_ns3_trace(text: str, source: str = "") -> Trace:
    """Each flow is a coflow, named by its number from 1."""
    records = enumerate(parse_timed_ns3_flows(text, MAX_FLOWS), 1)
    return _trace([(place, cells | {"coflow": str(number)}) for number, (place, cells) in records], source)


def _trace(records: list[TableRecord], source: str) -> Trace:
    coflows: dict[str, _Rows] = {}
    ports: dict[str, tuple[int, str]] = {}
    for place, record in records:
        cells = _by_field(record, place)
        name = _cell(cells, "coflow", _name, place)
        rows, ends = coflows.get(name) or coflows.setdefault(name, _Rows(place)), []
        for end in "src", "dst":
            if (node := _cell(cells, end, _name, place)) not in ports:
                ports[node] = len(ports), in_file(source, field_of(place, end))
            ends.append(ports[node][0])
        rows.flows.append((ends[0], ends[1], _cell(cells, "size", _size, place)))
        _note_terms(rows, name, cells, place)
    if not coflows:
        raise InputError("", "no flows in it; give a row for each under the header")
    _doubt_lookalikes(coflows)
    arrivals = [_arrival(name, rows) for name, rows in coflows.items()]
    places = [field_of(next(iter(rows.after.values()), rows.place), "after") for rows in coflows.values()]
    arrivals = with_dependencies(arrivals, [_names_after(rows, coflows) for rows in coflows.values()], places)
    nodes = tuple((node, place) for node, (_, place) in ports.items())
    measured_s = {name: term[0] for name, rows in coflows.items() if (term := rows.terms.get("measured_cct_s"))}
    return Trace(len(ports), tuple(arrivals), nodes=nodes, measured_s=measured_s)


def _doubt_lookalikes(coflows: dict[str, _Rows]) -> None:
    """A slip in one row's name would split a coflow in two."""
    first_spellings: dict[str, str] = {}
    for name, rows in coflows.items():
        if (
            twin := first_spellings.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
        ) != name:
            cause = f"{quoted(name)} was taken for another coflow than {quoted(twin)} on {coflows[twin].place}"
            warn(field_of(rows.place, "coflow"), f"{cause}; if they are one, spell it one way")
            return


def _by_field(record: dict[str, str], place: str) -> dict[str, Any]:
    """A row's cells under their own field names, each with its unit. A column of units speaks of the sizes alone."""
    unit = next((record.pop(key) for key in record if _FIELDS.field(key) == UNIT), "")
    cells = _FIELDS.read(record, place)
    if unit and "size" in cells:
        cells["size"] = with_unit(cells["size"], unit)
    for in_ms in _IN_MS.keys() & cells.keys():
        if _IN_MS[in_ms] in cells:
            raise _FIELDS.given_twice(_IN_MS[in_ms], in_ms, place)
        cells[_IN_MS[in_ms]] = with_unit(cells[in_ms], "ms")
    return cells


def _cell(cells: dict[str, Any], name: str, parse: Callable[[Any], Any], place: str) -> Any:
    if name not in cells:
        raise InputError(field_of(place, name), "missing; every row needs coflow, src, dst and size")
    try:
        return _parsed(parse, cells[name])
    except InputError as error:
        raise type(error)(field_of(place, name), error.cause) from None


@lru_cache(maxsize=4096)
def _parsed(parse: Callable[[Any], Any], cell: str) -> Any:
    """Most cells repeat one that stood a few rows before."""
    return parse(cell)


def _name(cell: str) -> str:
    return str(parse_simple_name(cell))


def _size(cell: str) -> int:
    if _KIND.is_word(cell):
        raise InputError("", f'is "{UNKNOWN}", but a simulation needs the true size; give it, and use --hide-sizes')
    return parse_size(cell)


def _note_terms(rows: _Rows, name: str, cells: dict[str, Any], place: str) -> None:
    for term, parse in _TERMS.items():
        if term in cells:
            value = _cell(cells, term, parse, place)
            earlier, where = rows.terms.setdefault(term, (value, place))
            if value != earlier:
                cause = f"{quoted(cells[term])}, but {where} gives coflow {quoted(name)} {earlier:.15g}"
                raise InputError(field_of(place, term), f"{cause}; all the flows of a coflow share one")
    if "after" in cells:
        _cell(cells, "after", parse_after, place)
        rows.after.setdefault(cells["after"], place)


def _arrival(name: str, rows: _Rows) -> Arrival:
    terms = {term: value for term, (value, _) in rows.terms.items()}
    if "arrival_s" not in terms:
        raise InputError(field_of(rows.place, "arrival_s"), f"missing; say when coflow {quoted(name)} arrives")
    src, dst, size_bytes = zip(*rows.flows, strict=True)
    flows = np.array(src, np.int32), np.array(dst, np.int32), 8 * np.array(size_bytes, np.float64)
    return Arrival(name, terms["arrival_s"], *flows, terms.get("weight", 1.0), terms.get("deadline_s"))


def _names_after(rows: _Rows, names: Container[str]) -> list[str]:
    after = [each for cell in rows.after for each in ([_name(cell)] if cell in names else parse_after(cell))]
    after = [each if each in names else each.removesuffix(".0") for each in after]  # pandas writes 7.0 among gaps
    return list(dict.fromkeys(after))
