"""The Flask app: the REST routes, the OpenAPI document and the dashboard's files."""

import operator
import socket
import threading
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, partial
from typing import Any

from flask import Flask, Response, g, request, send_from_directory
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic_core import to_json

from controller.api.access import Access
from controller.api.dashboard.fabric_map import fabric_map
from controller.api.inputs import parse_body, read_body, read_parameters, read_terms
from controller.api.openapi import openapi_document
from controller.api.problems import answer_error
from controller.api.routes import COFLOW_PATH, LANES, OTHER, ROUTES, Lane, Route
from controller.api.service import ON_UPGRADE, BusyError, RefusalError, Service, current_caller
from controller.api.tokens import Right
from controller.workers import Offload
from corba.agent.protocol import PROTOCOL

_SMALL_BODY_BYTES = 2**13  # parsed in less time than it takes to hand it to another thread and back
_LARGE_BODY_BYTES = 2**20
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


def create_app(service: Service, access: Access, offload: Offload = operator.call) -> Flask:
    app = Flask(__name__, static_folder=None)
    app.url_map.merge_slashes = False
    app.register_error_handler(Exception, answer_error)
    large_body = threading.Lock()  # parsing takes many times a body's size, so the others wait in temporary files
    room = {lane: threading.Semaphore(lane.size) for lane in LANES}

    def in_lane(lane: Lane | None, view: Callable[..., Response], **arguments: Any) -> Response:
        if lane is None:
            return view(**arguments)
        if not room[lane].acquire(blocking=False):
            raise BusyError(f"{lane.size} {lane.name} are already waiting; try again")
        try:
            return view(**arguments)
        finally:
            room[lane].release()

    def fabric() -> Response:
        return _json_response(fabric_map(service.topology_and_outages(), offload))

    def live_coflows() -> Response:
        return _json_response({"coflows": service.live_coflows()})

    def answer(route: Route, **arguments: Any) -> Response:
        if route.anonymous and not current_caller.get().may(route.right):
            return _json_response(route.anonymous(service))
        arguments |= read_parameters(request, route.parameters).model_dump()
        if route.upgrades:
            arguments["peer"] = (request.remote_addr or "").removeprefix("::ffff:")
        if route.takes_coflow:
            size_bytes = request.content_length or 0
            run = offload if size_bytes > _SMALL_BODY_BYTES else operator.call
            with large_body if size_bytes > _LARGE_BODY_BYTES else nullcontext():
                arguments["coflow"] = run(parse_body, read_body(request), request.mimetype)
        if route.takes_terms:
            arguments |= read_terms(request).model_dump()
        document = route.answer(service, **arguments)
        if route.upgrades and (wanted := request.headers.get("Upgrade", "")).startswith("corba"):
            is_allowed = partial(access.allows, request.headers.get("Authorization"), route.right)
            return _upgrade(wanted, partial(service.adopt, arguments["id"], arguments["peer"], is_allowed))
        if isinstance(document, bytes):
            return Response(document, content_type=CONTENT_TYPE_LATEST)
        response = _json_response(document, route.status)
        if route.status == 201:
            response.location = COFLOW_PATH.format(id=document["id"])
        return response

    for route in ROUTES:
        view = partial(in_lane, route.lane, partial(answer, route))
        app.add_url_rule(route.path.format(id="<id>"), route.name, view, methods=[route.method])
    describe = cache(openapi_document)
    app.add_url_rule("/openapi.json", "openapi", lambda: _json_response(describe(needs_token=bool(access.tokens))))
    app.add_url_rule("/", "page", lambda: _dashboard_file("index", "html"))
    app.add_url_rule("/dashboard/<stem>.<any(css, js, svg):suffix>", "asset", _dashboard_file)
    app.add_url_rule("/dashboard/fabric", "fabric", partial(in_lane, OTHER, fabric))
    app.add_url_rule("/dashboard/coflows", "live", partial(in_lane, OTHER, live_coflows))
    rights: dict[str | None, Right | None] = {route.name: None if route.anonymous else route.right for route in ROUTES}
    rights |= dict.fromkeys(("openapi", "page", "asset"))

    @app.before_request
    def guard() -> None:
        g.caller_token = current_caller.set(access.admit(request, rights.get(request.endpoint, "read")))

    @app.teardown_request
    def forget_caller(_error: BaseException | None) -> None:
        if token := g.pop("caller_token", None):
            current_caller.reset(token)

    @app.after_request
    def add_headers(response: Response) -> Response:
        response.headers.update(_HEADERS)
        return response

    return app


def _upgrade(wanted: str, adopt: Callable[[socket.socket], None]) -> Response:
    if PROTOCOL not in map(str.strip, wanted.split(",")):
        raise RefusalError(426, f"the controller speaks only {PROTOCOL}; install the same release on both", "Upgrade")
    request.environ[ON_UPGRADE] = adopt
    return Response(status=101, headers={"Connection": "Upgrade", "Upgrade": PROTOCOL})


def _dashboard_file(stem: str, suffix: str) -> Response:
    return send_from_directory("dashboard", f"{stem}.{suffix}")


def _json_response(document: object, status: int = 200) -> Response:
    return Response(to_json(document, inf_nan_mode="null") + b"\n", status, mimetype="application/json")
