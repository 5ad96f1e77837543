"""The OpenAPI document, made from the routes and the models that validate their requests."""

from typing import Any

from pydantic import ConfigDict, TypeAdapter

from controller.api.inputs import Parameters, TermsInput
from controller.api.problems import MEDIA_TYPE
from controller.api.routes import COFLOW_PATH, ROUTES, Route
from controller.api.service import Document
from corba.agent.protocol import PROTOCOL, Orders, Report
from corba.documents import ProblemDetails
from corba.reading.schema import CoflowInput
from corba.version import VERSION

_ANY_ROUTE_REFUSALS = {
    400: "The request is malformed, or names an unknown host or coflow.",
    401: "The token is missing or wrong.",
    403: "The token does not allow it, or the request comes from another site's web page.",
    503: "The controller is too busy or is stopping, or a switch did not take its rules.",
}
_ID = {"name": "id", "in": "path", "required": True, "schema": {"type": "string", "minLength": 1}}
_TEXT = {"schema": {"type": "string"}}
_EXAMPLE = {"name": "shuffle-7", "flows": [{"src": "10.0.0.1", "dst": "10.0.0.9", "size": "125 MB", "dst_port": 5001}]}


def openapi_document(*, needs_token: bool) -> Document:
    schemas, definitions = _schemas(
        [CoflowInput, TermsInput, ProblemDetails, Report, Orders, *(each.document for each in ROUTES if each.document)]
    )
    paths: dict[str, Document] = {}
    for route in ROUTES:
        paths.setdefault(route.path, {})[route.method.lower()] = _operation(route, schemas)
    return {
        "openapi": "3.1.0",
        "info": {"title": "CoRBA", "version": VERSION, "description": "A coflow scheduler for OpenFlow networks."},
        "paths": paths,
        "security": [{"token": []}] if needs_token else [],
        "components": {"schemas": definitions, "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}},
    }


def _schemas(types: list[Any]) -> tuple[dict[Any, Document], Document]:
    """Each type's schema, and the definitions that these refer to."""
    # A TypedDict takes its configuration from the type that holds it.
    adapter = TypeAdapter(tuple[*types], config=ConfigDict(use_attribute_docstrings=True))  # type: ignore[valid-type]
    schema = adapter.json_schema(ref_template="#/components/schemas/{model}")
    return dict(zip(types, schema["prefixItems"], strict=True)), schema["$defs"]


def _operation(route: Route, schemas: dict[Any, Document]) -> Document:
    content = {"application/json": {"schema": schemas[route.document]}} if route.document else {"text/plain": _TEXT}
    success: Document = {"description": "Done.", "content": content}
    if route.status == 201:
        success["headers"] = {"Location": {"description": "The coflow's address.", "required": True, **_TEXT}}
        success["links"] = {
            other.name: {"operationId": other.name, "parameters": {"id": "$response.body#/id"}}
            for other in ROUTES
            if other.path.startswith(COFLOW_PATH)
        }
    refusals = {
        str(status): {"description": cause, "content": {MEDIA_TYPE: {"schema": schemas[ProblemDetails]}}}
        for status, cause in sorted((_ANY_ROUTE_REFUSALS | route.refusals).items())
    }
    operation: Document = {
        "operationId": route.name,
        "summary": route.summary,
        "parameters": ([_ID] if "{id}" in route.path else []) + _parameters(route.parameters),
        "responses": {str(route.status): success, **refusals},
    }
    if route.upgrades:
        lines = {"schema": {"oneOf": [schemas[Report], schemas[Orders]]}}
        text = f"The connection goes on in {PROTOCOL}, a line of JSON each: Reports from the agent, and Orders back."
        operation["responses"]["101"] = {"description": text, "content": {"application/x-ndjson": lines}}
    if route.anonymous:
        operation["security"] = []
    if route.takes_coflow:
        coflow = {"schema": schemas[CoflowInput], "example": _EXAMPLE}
        bodies = {"application/json": coflow, "application/yaml": coflow, "text/csv": _TEXT}
        operation["requestBody"] = {"required": True, "content": bodies}
    if route.takes_terms:
        operation["requestBody"] = {"required": True, "content": {"application/json": {"schema": schemas[TermsInput]}}}
    return operation


def _parameters(model: type[Parameters]) -> list[Document]:
    return [
        {
            "name": name,
            "in": "query" if name in model.model_fields else "header",
            "required": name in model.model_json_schema().get("required", ()),
            "description": schema.pop("description"),
            "schema": schema.get("anyOf", [schema])[0],  # a parameter is left out, never null
        }
        for name, schema in model.model_json_schema()["properties"].items()
    ]
