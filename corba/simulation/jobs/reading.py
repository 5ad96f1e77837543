"""Reading a list of repeating jobs, from a JSON or YAML file or from Python values."""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from corba.coflow import Coflow
from corba.collectives import collective
from corba.planning import find_ends
from corba.reading import read_coflow
from corba.reading.terms import parse_time_s, parse_weight
from corba.simulation.engine.arrivals import Arrival
from corba.simulation.jobs.rounds import MAX_ROUNDS, Job
from topology.errors import InputError, UnknownFormatError
from topology.limits import MAX_FLOWS, check_limit
from topology.model import Network
from topology.text.decoding import decode, name_of, read_bytes
from topology.text.documents import parse_json, parse_yaml
from topology.text.fields import Fields
from topology.text.foreign import naming_foreign
from topology.text.formats import format_of
from topology.text.names import parse_simple_name
from topology.text.numbers import integer_or_text, whole_number
from topology.text.places import field_of, listing_formats, naming_file, quoted

JobsSource = str | os.PathLike[str] | Mapping[str, Any] | Sequence[Mapping[str, Any]]

DEFAULT_ROUNDS = 20
MAX_JOBS = 200
_MAX_TIME_S = 1e6  # beyond it, adding a short round to the clock would lose digits

_FORMATS = 'A job is written as in {"kind": "all-reduce", "hosts": "h[1-8]", "size": "1 GB", "compute_s": 0.5}'
_BARE_RANGE = re.compile(r"[0-9]++ *+- *+[0-9]++(?: *+/ *+[0-9]++)?")
_OF_A_COLLECTIVE = ("kind", "hosts", "size", "method", "root")
_FILE_FIELDS = Fields({"jobs": ()}, closed=True)
_JOB_FIELDS = Fields(
    {
        **dict.fromkeys(("name", *_OF_A_COLLECTIVE, "flows", "weight", "rounds"), ()),
        "kind": ["collective"],
        "compute_s": ["compute", "compute time"],
        "start_s": ["start", "start time"],
    },
    quantities=["size"],
    closed=True,
)
_Value = TypeVar("_Value")


def read_jobs(source: JobsSource, network: Network) -> list[Job]:
    """The jobs, with their ends found in the network."""
    if not isinstance(source, str | os.PathLike):
        return _jobs(source, network)
    data, name = read_bytes(source), name_of(source)
    with naming_file(name), listing_formats(_FORMATS), naming_foreign(text := decode(data)):
        format = format_of(text, name)
        if format not in ("json", "yaml") and not re.search("jobs|compute", text, re.IGNORECASE):
            raise UnknownFormatError("", "there are no jobs in it")
        return _jobs(parse_json(text) if format == "json" else parse_yaml(text), network)


def _jobs(document: object, network: Network) -> list[Job]:
    if isinstance(document, Mapping) and "compute_s" not in (_JOB_FIELDS.field(str(key)) for key in document):
        try:
            document = _FILE_FIELDS.read(document).get("jobs")
        except InputError as error:
            raise UnknownFormatError(error.place, error.cause) from None
    records = [document] if isinstance(document, Mapping) else document  # PowerShell unwraps a list of one
    if not isinstance(records, list | tuple) or not records:
        raise UnknownFormatError("", 'expected JSON or YAML with a list of one job or more under "jobs"')
    check_limit(len(records), MAX_JOBS, "jobs")
    jobs: list[Job] = []
    for number, record in enumerate(records):
        with _inside(f"jobs[{number}]"):
            jobs.append(_job(_JOB_FIELDS.read(record), number, network))
        check_limit(sum(len(job.round.bits) for job in jobs), MAX_FLOWS, "flows")
    return jobs


def _job(fields: Mapping[str, Any], number: int, network: Network) -> Job:
    def read(key: str, parse: Callable[[Any], _Value], default: Any = None) -> _Value:
        with _inside(key):
            return parse(fields[key]) if key in fields else default

    if "compute_s" not in fields:
        raise InputError("compute_s", 'missing; give the time between two rounds, such as "200 ms", or 0')
    name = str(read("name", parse_simple_name, number))
    coflow, ends = _listed_flows(fields, network) if "flows" in fields else _collective(fields, network)
    bits = 8 * np.array(coflow.known_sizes_bytes("a simulation needs the true size"), np.float64)
    src, dst = np.array(ends, np.int32)
    if not len(sent := Arrival(name, 0.0, src, dst, bits).sent_flows()):
        raise InputError("flows", "none sends anything across the network; leave the job out")
    arrival = Arrival(name, 0.0, src[sent], dst[sent], bits[sent], read("weight", parse_weight, 1.0))
    return Job(arrival, read("compute_s", _time_s), read("start_s", _time_s), read("rounds", _rounds, DEFAULT_ROUNDS))


def _listed_flows(fields: Mapping[str, Any], network: Network) -> tuple[Coflow, Sequence[list[int]]]:
    if extra := next((key for key in _OF_A_COLLECTIVE if key in fields), None):
        raise InputError(extra, "is for a collective, and this job lists its flows; give one or the other")
    flows = fields["flows"]
    coflow = read_coflow(flows if isinstance(flows, list | tuple) else {"flows": flows})
    return coflow, find_ends(network, coflow)


def _collective(fields: Mapping[str, Any], network: Network) -> tuple[Coflow, Sequence[list[int]]]:
    if missing := next((key for key in _OF_A_COLLECTIVE[:3] if key not in fields), None):
        raise InputError(missing, "missing; a job needs kind, hosts and size, or else flows")
    given = {key: fields[key] for key in _OF_A_COLLECTIVE if key in fields}
    if isinstance(given["hosts"], list):
        given["hosts"] = [f"[{host}]" if _is_bare_range(host, network) else host for host in given["hosts"]]
    coflow = collective(**given)
    src = [network.position_of(flow.src, "hosts") for flow in coflow.flows]
    return coflow, (src, [network.position_of(flow.dst, "hosts") for flow in coflow.flows])


def _is_bare_range(host: object, network: Network) -> bool:
    """YAML takes [0-3] for a list of one name, and so drops the brackets."""
    if not (isinstance(host, str) and _BARE_RANGE.fullmatch(host)):
        return False
    return all(host not in (node.id, node.label) for node in network.nodes)


def _time_s(value: object) -> float:
    if (time_s := parse_time_s(value)) > _MAX_TIME_S:
        raise InputError("", f"{quoted(value)} is more than {_MAX_TIME_S:,.0f} s; give a duration, not a date")
    return time_s


def _rounds(value: object) -> int:
    rounds = whole_number(integer_or_text(value.strip()) if isinstance(value, str) else value)
    if rounds is None or not 1 <= rounds <= MAX_ROUNDS:
        raise InputError("", f"{quoted(value)} is not a number of rounds; give a whole number from 1 to {MAX_ROUNDS:,}")
    return rounds


@contextmanager
def _inside(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(field_of(place, error.place), error.cause) from None
