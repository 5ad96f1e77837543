"""A coflow as its user describes it, and as a JSON document.

A field is declared here, and `corba.reading.schema` says which values it takes. Files, the client, the controller's
database and its idempotency check all go by this declaration.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields
from itertools import repeat
from typing import Any, Final, Literal

from topology.errors import InputError
from topology.text.places import field_of

UNKNOWN: Final = "unknown"  # in place of a size: the scheduler learns it as the flow goes


@dataclass(frozen=True, slots=True)
class Flow:
    """One transfer. The protocol and the ports matter only to the controller."""

    src: Hashable
    dst: Hashable
    size_bytes: int | Literal["unknown"] = field(metadata={"key": "size"})
    id: str | int | None = None
    protocol: Literal["tcp", "udp"] = "tcp"
    src_port: int | None = None
    dst_port: int | None = None
    place: str = field(default="", compare=False, repr=False)  # where it stood in its file, such as "line 3"


@dataclass(frozen=True)
class Coflow:
    """The transfers between two stages of a job, and the terms on which they share the network with others."""

    flows: tuple[Flow, ...]
    name: str | None = None
    weight: float = 1.0  # how much its time counts in the mean
    deadline_s: float | None = None  # it must end this long after it arrives
    after: tuple[str, ...] = ()  # the ids of coflows that must complete before it gets bandwidth
    repeats: bool = False  # the sizes are those of one round, which is sent again and again
    head_start: bool = False  # its senders do not wait for the controller's answer

    def place_of(self, flow: int) -> str:
        """Where an error says that the flow at this position stood."""
        return self.flows[flow].place or f"flows[{flow}]"

    def known_sizes_bytes(self, why: str) -> list[int]:
        """The flows' sizes. Raises InputError at the first that is unknown, saying `why` it is needed."""
        sizes_bytes = []
        for number, flow in enumerate(self.flows):
            if flow.size_bytes == UNKNOWN:
                raise InputError(field_of(self.place_of(number), "size"), f'is "{UNKNOWN}", but {why}')
            sizes_bytes.append(flow.size_bytes)
        return sizes_bytes


# By their keys in a document, which are released and never change.
FLOW_KEYS = {each.metadata.get("key", each.name): each for each in fields(Flow) if each.compare}
COFLOW_KEYS = {each.metadata.get("key", each.name): each for each in fields(Coflow) if each.compare}


def flow_to_json(flow: Flow) -> dict[str, Any]:
    """A flow's document. Defaults are left out, so that an older controller takes whatever uses nothing new."""
    return _given(flow, FLOW_KEYS)


def coflow_to_json(coflow: Coflow) -> dict[str, Any]:
    """A coflow as the document that `read_coflow` takes.

    >>> coflow_to_json(Coflow((Flow("h1", "h2", 5, dst_port=80),)))
    {'flows': [{'src': 'h1', 'dst': 'h2', 'size': 5, 'dst_port': 80}]}
    """
    return _given(coflow, COFLOW_KEYS) | {"flows": [flow_to_json(flow) for flow in coflow.flows]}


def coflow_from_json(document: Mapping[str, Any], places: Sequence[str] = ()) -> Coflow:
    """The coflow of a document that is known to be valid. `places` say where its flows stood."""
    flows = tuple(
        Flow(**{FLOW_KEYS[key].name: value for key, value in flow.items()}, place=place)
        for flow, place in zip(document["flows"], places or repeat(""), strict=False)
    )
    others = {COFLOW_KEYS[key].name: value for key, value in document.items() if key not in ("flows", "after")}
    return Coflow(flows, after=tuple(document.get("after", ())), **others)


def _given(value: Flow | Coflow, keys: Mapping[str, Any]) -> dict[str, Any]:
    found = ((key, getattr(value, each.name), each.default) for key, each in keys.items())
    return {key: given for key, given, default in found if default is MISSING or given != default}
