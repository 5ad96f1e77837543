"""The models that validate a coflow, and from which the OpenAPI document takes its request schema."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)

from corba.coflow import COFLOW_KEYS, FLOW_KEYS, UNKNOWN
from corba.reading.terms import (
    MAX_AFTER,
    MAX_DEADLINE_S,
    MAX_WEIGHT,
    MIN_WEIGHT,
    parse_after,
    parse_deadline_s,
    parse_weight,
)
from topology.errors import InputError, did_you_mean
from topology.limits import MAX_NAME_LENGTH, MAX_REQUEST_FLOWS, check_limit
from topology.text.choices import parse_flag
from topology.text.fields import UNIT, Fields, squashed
from topology.text.names import parse_name, parse_simple_name
from topology.text.numbers import narrow, whole_number
from topology.text.places import quoted
from topology.units import MAX_SIZE_BYTES, parse_size

FLOW_SPELLINGS: dict[str, Iterable[str]] = {
    **dict.fromkeys(FLOW_KEYS, ()),
    "src": ["source", "from", "sender", "src host", "source host", "src ip", "source ip", "source node"],
    "dst": [
        *("destination", "dest", "target", "to", "receiver"),
        *("dst host", "destination host", "dst ip", "destination ip", "destination node"),
    ],
    "size": ["volume", "flow size", "data size", "transfer size"],
    "id": ["flow", "flow id"],
    "protocol": ["proto"],
    "src_port": ["source port", "sport"],
    "dst_port": ["destination port", "dest port", "dport"],
    UNIT: ["units", "size unit"],
}
FLOW_FIELDS = Fields(FLOW_SPELLINGS, quantities=["size"], measure="size", closed=True)
_COFLOW_FIELDS = Fields({**dict.fromkeys(COFLOW_KEYS, ()), "deadline_s": ["deadline"]}, closed=True)
_PROTOCOLS = ("tcp", "udp")
_MAX_PORT = 65535


def _size(value: object) -> int | str:
    word = narrow(value).strip().casefold() if isinstance(value, str) and len(value) < 20 else ""
    if word == UNKNOWN:
        return UNKNOWN
    if word[:1].isalpha() and (hint := did_you_mean(word, [UNKNOWN])):
        raise InputError("", f"{quoted(value)} is not a size{hint}")
    return parse_size(value)


def _port(value: object) -> int:
    number = whole_number(value)
    if isinstance(value, str) and len(value) < 20 and (digits := value.strip().removesuffix(".0")).isdecimal():
        number = int(digits)  # pandas writes 80.0 in a column that has gaps
    if number is None or not 1 <= number <= _MAX_PORT:
        raise InputError("", f"{quoted(value)} is not a port; give a whole number from 1 to {_MAX_PORT}")
    return number


def _protocol(value: object) -> str:
    name = squashed(value) if isinstance(value, str) else ""
    if name not in _PROTOCOLS:
        raise InputError("", f"{quoted(value)} is not tcp or udp{did_you_mean(name, _PROTOCOLS)}")
    return name


def _flow_list(value: object, info: ValidationInfo) -> object:
    """The validation's context is the most flows to take."""
    flows = [value] if isinstance(value, Mapping) else value  # PowerShell unwraps a list of one
    if not isinstance(flows, list | tuple):
        raise InputError("", f"expected a list of flows, not {quoted(value)}")
    if not flows:
        raise InputError("", "there are no flows; give at least one")
    check_limit(len(flows), info.context or MAX_REQUEST_FLOWS, "flows")
    return flows


_TEXT = {"type": "string", "minLength": 1, "maxLength": MAX_NAME_LENGTH}
_NAME_SCHEMA = WithJsonSchema({"anyOf": [_TEXT, {"type": "integer"}]})
_End = Annotated[Hashable, PlainValidator(lambda value: parse_name(value)), _NAME_SCHEMA]
_Id = Annotated[str | int, PlainValidator(lambda value: parse_simple_name(value)), _NAME_SCHEMA]
_Name = Annotated[str, PlainValidator(lambda value: str(parse_simple_name(value))), WithJsonSchema(_TEXT)]
_Port = Annotated[int, PlainValidator(_port), WithJsonSchema({"type": "integer", "minimum": 1, "maximum": _MAX_PORT})]
_Size = Annotated[
    int | Literal["unknown"],
    PlainValidator(_size),
    WithJsonSchema(
        {"anyOf": [{"type": "number", "minimum": 0, "maximum": MAX_SIZE_BYTES}, {"const": UNKNOWN}, {"type": "string"}]}
    ),
]
Weight = Annotated[
    float,
    PlainValidator(parse_weight),
    WithJsonSchema(
        {
            "anyOf": [
                {"type": "number", "minimum": MIN_WEIGHT, "maximum": MAX_WEIGHT},
                {"type": "string"},
                {"type": "null"},
            ]
        }
    ),
]
_Deadline = Annotated[
    float,
    PlainValidator(parse_deadline_s),
    WithJsonSchema(
        {"anyOf": [{"type": "number", "exclusiveMinimum": 0, "maximum": MAX_DEADLINE_S}, {"type": "string"}]}
    ),
]
_After = Annotated[
    tuple[str, ...],
    PlainValidator(parse_after),
    WithJsonSchema(
        {
            "anyOf": [
                {"type": "array", "items": _NAME_SCHEMA.json_schema, "maxItems": MAX_AFTER},
                {"type": ["string", "integer", "null"]},
            ]
        }
    ),
]
_Flag = Annotated[
    bool,
    PlainValidator(lambda value: parse_flag(value)),
    WithJsonSchema({"type": ["boolean", "string", "integer", "null"]}),
]
_Protocol = Annotated[Literal["tcp", "udp"], BeforeValidator(_protocol), WithJsonSchema({"enum": ["tcp", "udp", None]})]


class FlowInput(BaseModel):
    """One transfer."""

    model_config = ConfigDict(extra="forbid")

    src: _End = Field(description="The sender: a node, or for the controller an IPv4 address.", examples=["10.0.0.1"])
    dst: _End = Field(description="The receiver.", examples=["10.0.0.2"])
    size: _Size = Field(
        description='Bytes of payload, text with a unit, or "unknown".', examples=["125 MB", 125_000_000, UNKNOWN]
    )
    id: _Id | None = Field(None, description="Your own name for the flow.")
    protocol: _Protocol = "tcp"
    src_port: _Port | None = Field(None, description="Any port, if left out.")
    dst_port: _Port | None = Field(None, description="Any port, if left out.")

    @model_validator(mode="before")
    @classmethod
    def _own_field_names(cls, record: Any) -> Any:
        return FLOW_FIELDS.read(record)


# A model takes several times the memory of a plain dict, so each is dropped as soon as its flow is validated.
_FlowFields = Annotated[FlowInput, AfterValidator(lambda flow: {key: vars(flow)[key] for key in flow.model_fields_set})]


class CoflowInput(BaseModel):
    """The transfers between two stages of a job."""

    model_config = ConfigDict(extra="forbid")

    name: _Name | None = Field(None, description="Your own name for the coflow.", examples=["shuffle-7"])
    flows: Annotated[
        list[_FlowFields],
        Field(min_length=1, json_schema_extra={"maxItems": MAX_REQUEST_FLOWS}, fail_fast=True),
        BeforeValidator(_flow_list),
    ]
    weight: Weight = Field(1.0, description="How much its time counts in the mean.")
    deadline_s: _Deadline | None = Field(
        None, description="It must end this long after it arrives, or be refused.", examples=[30, "2 min"]
    )
    after: _After = Field((), description="The ids of coflows that must complete before it gets bandwidth.")
    repeats: _Flag = Field(False, description="The sizes are those of one round, which is sent again and again.")
    head_start: _Flag = Field(False, description="Its senders do not wait for the answer, and may have begun already.")

    @model_validator(mode="before")
    @classmethod
    def _own_field_names(cls, record: Any) -> Any:
        return _COFLOW_FIELDS.read(record)

    @model_validator(mode="after")
    def _has_an_end_if_it_is_due(self) -> Self:
        if self.repeats and self.deadline_s is not None:
            raise InputError("deadline_s", "a coflow that repeats has no end to promise; leave out one of the two")
        return self
