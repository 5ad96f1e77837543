"""Every error as application/problem+json."""

import json
import logging
from http import HTTPStatus

from flask import Response, current_app, request
from werkzeug.exceptions import HTTPException, MethodNotAllowed, NotFound

from controller.api.service import BusyError, RefusalError
from corba.documents import ProblemDetails
from topology.errors import InputError, TooLargeError, did_you_mean
from topology.text.places import quoted

MEDIA_TYPE = "application/problem+json"
_RETRY_AFTER_S = 1
_EXTRA_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": str(_RETRY_AFTER_S)}}

log = logging.getLogger(__name__)


def problem_response(refusal: RefusalError) -> Response:
    problem = ProblemDetails(
        type="about:blank",
        title=HTTPStatus(refusal.status).phrase,
        status=refusal.status,
        detail=str(refusal),
        field=refusal.field or None,
    )
    if refusal.earliest_deadline_s is not None:
        problem["earliest_deadline_s"] = refusal.earliest_deadline_s
    if isinstance(refusal, BusyError):
        problem["retry_after_s"] = _RETRY_AFTER_S
    return Response(json.dumps(problem) + "\n", refusal.status, _EXTRA_HEADERS.get(refusal.status), MEDIA_TYPE)


def answer_error(error: Exception) -> Response:
    """Flask's handler for whatever a request raises."""
    response = problem_response(_as_refusal(error))
    if isinstance(error, MethodNotAllowed):
        response.allow.update(sorted(error.valid_methods or ()))
    return response


def _as_refusal(error: Exception) -> RefusalError:
    match error:
        case RefusalError():
            return error
        case InputError():
            return RefusalError(413 if isinstance(error, TooLargeError) else 400, error.cause, error.place or "body")
        case NotFound():
            paths = (rule.rule for rule in current_app.url_map.iter_rules() if not rule.arguments)
            return RefusalError(404, f"nothing is at {quoted(request.path)}{did_you_mean(request.path, paths)}", "path")
        case MethodNotAllowed():
            allowed = ", ".join(sorted(error.valid_methods or ()))
            return RefusalError(405, f"{request.path} takes {allowed}, not {request.method}", "method")
        case HTTPException():
            return RefusalError(error.code or 500, str(error.description))
    log.error("%s %r failed", request.method, request.path, exc_info=error)
    return RefusalError(500, "the controller failed on this request; its log says why")
