"""Coflows from files, requests and Python values."""

import os
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any, Literal

from pydantic import ValidationError

from corba.coflow import UNKNOWN, Coflow, Flow, coflow_from_json, coflow_to_json, flow_to_json
from corba.reading.matrix import parse_matrix
from corba.reading.ns3 import parse_ns3_flows
from corba.reading.schema import FLOW_FIELDS, CoflowInput
from topology.errors import InputError, UnknownFormatError
from topology.limits import MAX_FLOWS, MAX_REQUEST_FLOWS
from topology.text.decoding import decode, name_of, read_bytes
from topology.text.documents import parse_json, parse_yaml
from topology.text.fields import squashed
from topology.text.foreign import naming_foreign
from topology.text.formats import format_of
from topology.text.frames import frame_records
from topology.text.places import field_of, in_file, listing_formats, naming_file
from topology.text.rows import TableKind
from topology.text.tables import TableRecord, parse_table

CoflowSource = str | os.PathLike[str] | Mapping[str, Any] | Sequence[Any] | Coflow

_FORMATS = (
    "A coflow is JSON or YAML with a list of flows, a table of flows (CSV, TSV, pandas' JSON or JSON Lines), "
    "a traffic matrix with the nodes' names along its top and left, or an ns-3 flow file (HPCC or ConWeave)"
)


def read_coflow(source: CoflowSource) -> Coflow:
    """Read a coflow from a file, from standard input ("-"), or from a dict or a list of flows.

    >>> read_coflow([{"src": "h1", "dst": "h2", "size": "2 kB"}]).flows[0].size_bytes
    2000
    """
    if isinstance(source, str | os.PathLike):
        return parse_coflow(read_bytes(source), name_of(source), most_flows=MAX_FLOWS)
    return _coflow(coflow_to_json(source) if isinstance(source, Coflow) else source, MAX_FLOWS)


def parse_coflow(
    data: bytes,
    source: str = "",
    format: Literal["json", "yaml", "csv"] | None = None,
    most_flows: int = MAX_REQUEST_FLOWS,
) -> Coflow:
    """Read a coflow from the bytes of a file or a request. `source` is the name that errors give it."""
    with naming_file(source), listing_formats(_FORMATS), naming_foreign(text := decode(data)):
        match format or format_of(text, source):
            case "json":
                return _coflow(parse_json(text), most_flows, source)
            case "yaml":
                return _coflow(parse_yaml(text), most_flows, source)
            case "csv":
                rows = _table_or_matrix(text, _flow_table(most_flows))
            case "ns3-flows":
                rows = parse_ns3_flows(text, most_flows)
            case _:
                raise UnknownFormatError("", "this looks like a network")
        return _coflow([cells for _, cells in rows], most_flows, source, [place for place, _ in rows])


def _flow_table(most_flows: int) -> TableKind:
    return TableKind("flows", most_flows, FLOW_FIELDS, ("src", "dst", "size"), (UNKNOWN,))


def _table_or_matrix(text: str, kind: TableKind) -> list[TableRecord]:
    try:
        return parse_table(text, kind)
    except UnknownFormatError:
        if (flows := parse_matrix(text, kind)) is None:
            raise
        return flows


def _coflow(document: object, most_flows: int, source: str = "", lines: Sequence[str] = ()) -> Coflow:
    if (records := frame_records(document, _flow_table(most_flows))) is not None:
        document = records
    elif isinstance(document, Mapping) and "src" in (FLOW_FIELDS.field(str(key)) for key in islice(document, 10)):
        document = [document]  # one flow, so that the error names what it lacks
    if isinstance(document, list | tuple):
        document = {"flows": [flow_to_json(flow) if isinstance(flow, Flow) else flow for flow in document]}
    try:
        valid = CoflowInput.model_validate(document, context=most_flows)
    except ValidationError as error:
        fault = _first_fault(error, lines)
        has_flows = isinstance(document, Mapping) and "flows" in (squashed(str(key)) for key in document)
        raise (fault if has_flows else UnknownFormatError(fault.place, fault.cause)) from None
    places = [in_file(source, _place(number, lines)) for number in range(len(valid.flows))]
    return coflow_from_json(vars(valid), places)


def _place(flow: int, lines: Sequence[str]) -> str:
    return lines[flow] if lines else f"flows[{flow}]"


def _first_fault(error: ValidationError, lines: Sequence[str]) -> InputError:
    fault = error.errors(include_url=False, include_input=False)[0]
    place = ""
    for step in fault["loc"]:
        place = _place(step, lines) if isinstance(step, int) else field_of(place, step)
    if isinstance(raised := fault.get("ctx", {}).get("error"), InputError):
        return type(raised)(field_of(place, raised.place), raised.cause)
    if fault["type"] != "missing":
        return InputError(place, fault["msg"])
    needs = "a coflow needs a list of flows" if place == "flows" else "every flow needs src, dst and size"
    return InputError(place, f"missing; {needs}")
