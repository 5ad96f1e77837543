"""What a request brings: its parameters, as pydantic models, and its body."""

from typing import Annotated, Literal, TypeVar

from flask import Request
from pydantic import BaseModel, Field, ValidationError

from controller.api.service import RefusalError
from corba.coflow import Coflow
from corba.documents import State
from corba.reading import parse_coflow
from corba.reading.schema import Weight
from corba.scheduling.algorithms import ALGORITHMS
from corba.scheduling.plugins.finding import check_known
from topology.errors import InputError, TooLargeError, did_you_mean
from topology.limits import MAX_FILE_BYTES
from topology.text.places import printable, quoted

TOO_LARGE = f"is over the limit of {MAX_FILE_BYTES:,} bytes; split the coflow"

_MOST_TERMS_BYTES = 4096
_TERMS_FORM = 'send JSON such as {"weight": 4}'
_CURL_DEFAULT = "application/x-www-form-urlencoded"
# None stands for a type that says nothing, so the content decides.
_FORMATS: dict[str, Literal["json", "yaml", "csv"] | None] = {
    "application/json": "json",
    "application/yaml": "yaml",
    "application/x-yaml": "yaml",
    "text/yaml": "yaml",
    "text/csv": "csv",
    "text/tab-separated-values": "csv",
    "text/plain": None,
    "application/octet-stream": None,
    _CURL_DEFAULT: None,
    "": None,
}


class Parameters(BaseModel):
    """The query and headers of a route. A field with an alias is the header of that name."""


class Planning(Parameters):
    algorithm: Annotated[str, Field(examples=list(ALGORITHMS))] | None = Field(
        None, description="The routing algorithm: one of ours, or one that the operator has installed or configured."
    )


class Registering(Planning):
    idempotency_key: Annotated[str, Field(max_length=255)] | None = Field(
        None, alias="Idempotency-Key", description="A retry with the same key gets the same coflow, not a second one."
    )


class Listing(Parameters):
    state: State | None = Field(None, description="Only coflows in this state.")
    before: str | None = Field(None, description="The `next` of the previous page.")
    limit: int = Field(100, ge=1, le=1000, description="The most coflows on the page.")
    name: str | None = Field(None, description="Only coflows whose name contains this.")


_NODE = "A switch's id, or its bridge's name."
_OTHER = "The switch at the far end of a link. Without it, the whole of `node` is meant."


class Draining(Parameters):
    node: str = Field(description=_NODE)
    other: str | None = Field(None, description=_OTHER)


class Undraining(Parameters):
    node: str | None = Field(None, description=f"{_NODE} Without it, every drain is undone.")
    other: str | None = Field(None, description=_OTHER)


class TermsInput(BaseModel, extra="forbid"):
    """What can change in a live coflow."""

    weight: Weight = Field(description="How much its time counts in the mean.")


Model = TypeVar("Model", bound=Parameters)


def read_parameters(request: Request, model: type[Model]) -> Model:
    """Validate the query and headers. A mistyped name is refused, since ignoring it would change the answer."""
    names = [name for name, field in model.model_fields.items() if not field.alias]
    for name, values in request.args.lists():
        if name not in names:
            raise RefusalError(400, f"is not a parameter of this route{did_you_mean(name, names)}", name)
        if len(values) > 1:
            raise RefusalError(400, "is given more than once", name)
    aliases = (field.alias for field in model.model_fields.values() if field.alias)
    headers = {alias: request.headers.get(alias) or None for alias in aliases}
    try:
        parameters = model.model_validate(request.args.to_dict() | headers)
    except ValidationError as error:
        first = error.errors()[0]
        raise RefusalError(400, first["msg"].removeprefix("Input "), str(first["loc"][0])) from None
    if isinstance(parameters, Planning) and parameters.algorithm is not None and ":" not in parameters.algorithm:
        check_known("algorithm", parameters.algorithm, ALGORITHMS)  # only the service knows the configured ones
    return parameters


def read_terms(request: Request) -> TermsInput:
    if (request.content_length or 0) > _MOST_TERMS_BYTES:
        raise TooLargeError("body", f"is over {_MOST_TERMS_BYTES:,} bytes; {_TERMS_FORM}")
    try:
        return TermsInput.model_validate_json(read_body(request))
    except ValidationError as error:
        first = max(error.errors(), key=lambda each: each["type"] == "extra_forbidden")
    if isinstance(cause := first.get("ctx", {}).get("error"), InputError):
        raise InputError("weight", cause.cause)
    if first["type"] == "extra_forbidden":
        key = str(first["loc"][0])
        raise InputError(printable(key), f"only a coflow's weight can be changed{did_you_mean(key, ['weight'])}")
    raise InputError("body", _TERMS_FORM)


def read_body(request: Request) -> bytes:
    """The bytes of a body that could be a coflow."""
    if request.mimetype not in _FORMATS:
        cause = f"cannot read {quoted(request.mimetype)}; send application/json, application/yaml or text/csv"
        raise RefusalError(415, cause, "Content-Type")
    if request.headers.get("Content-Encoding", "identity").lower() != "identity":
        raise RefusalError(415, "send the body uncompressed", "Content-Encoding")
    if (request.content_length or 0) > MAX_FILE_BYTES:
        raise TooLargeError("body", TOO_LARGE)
    return request.get_data(cache=False)


def parse_body(body: bytes, media_type: str) -> Coflow:
    try:
        return parse_coflow(body, format=_FORMATS[media_type])
    except InputError as error:
        if media_type == _CURL_DEFAULT and body and b"\n" not in body and not body.rstrip().endswith((b"}", b"]")):
            mend = "curl -d drops line ends, so send YAML or CSV with --data-binary"
            raise type(error)(error.place, f"{error.cause} ({mend})") from None
        raise
