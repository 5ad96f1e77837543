"""What the REST threads may ask of the controller."""

import socket
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Protocol

from controller.api.tokens import OPERATOR, Caller
from corba.coflow import Coflow

Document = dict[str, Any]

# The server sets it for each request, so that a service that waits long can ask.
caller_has_gone: ContextVar[Callable[[], bool]] = ContextVar("caller_has_gone", default=lambda: False)
current_caller: ContextVar[Caller] = ContextVar("current_caller", default=OPERATOR)  # likewise, by its token
# A route that answers 101 puts a function in the request's environ, under this key. The server gives it the socket.
ON_UPGRADE = "corba.on_upgrade"


class RefusalError(Exception):
    """A request that the controller turns down, with its HTTP status and the field at fault, if one is."""

    def __init__(self, status: int, cause: str, field: str = "", earliest_deadline_s: float | None = None) -> None:
        super().__init__(f"{field}: {cause}" if field else cause)
        self.status = status
        self.cause = cause
        self.field = field
        self.earliest_deadline_s = earliest_deadline_s


class BusyError(RefusalError):
    """A request that was not begun, only because too many others were under way."""

    def __init__(self, cause: str) -> None:
        super().__init__(503, cause)


@dataclass(frozen=True)
class Page:
    """Coflows, newest first and without their flows. `next` is the `before` that gives the following page."""

    coflows: list[Document]
    next: str | None


class Service(Protocol):
    """Any thread may call these. Each blocks until it has its answer, or raises RefusalError."""

    def register(self, coflow: Coflow, algorithm: str | None, idempotency_key: str | None) -> Document: ...

    def plan(self, coflow: Coflow, algorithm: str | None) -> Document: ...

    def coflow(self, coflow_id: str) -> Document: ...

    def coflows(self, state: str | None, before: str | None, limit: int, name: str | None) -> Page: ...

    def live_coflows(self) -> list[Document]:
        """All at one moment. Two listings by state would miss those that change state in between."""

    def renew(self, coflow_id: str, coflow: Coflow | None) -> Document: ...

    def add_flows(self, coflow_id: str, coflow: Coflow) -> Document: ...

    def reweight(self, coflow_id: str, weight: float) -> Document: ...

    def complete(self, coflow_id: str) -> Document: ...

    def cancel(self, coflow_id: str) -> Document: ...

    def topology(self) -> Document: ...

    def topology_and_outages(self) -> Document:
        """The topology, with what is `down` at the same moment, `now_unix_s`."""

    def drains(self) -> Document: ...

    def drain(self, node: str, other: str | None) -> Document: ...

    def undrain(self, node: str | None, other: str | None) -> Document: ...

    def jobs(self) -> Document: ...

    def welcome(self, address: str, peer: str) -> Document:
        """Refuse unless a connection from `peer` may be the agent of the host at `address`."""

    def adopt(self, address: str, peer: str, is_allowed: Callable[[], bool], sock: socket.socket) -> None:
        """Take over such a connection, for as long as its token `is_allowed`."""

    def health(self) -> Document: ...

    def metrics(self) -> bytes:
        """The Prometheus exposition."""
