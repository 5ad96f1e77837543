"""A client for the controller's REST API. Importing it loads nothing heavy."""

import logging
import math
import os
import secrets
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any
from urllib.parse import quote, urlencode

from corba.client.endpoint import Endpoint, FilePath, find_token, find_url, may_pass
from corba.client.errors import NoControllerError, RefusedError
from corba.client.running import RunningCoflow, poll_interval_s
from corba.coflow import Coflow, coflow_to_json
from corba.documents import LIVE_STATES, CoflowStatus, CoflowSummary, Drains, Health, Jobs, LivePlan, State, Topology
from corba.errors import CorbaError
from topology.errors import InputError

if TYPE_CHECKING:
    from corba.reading import CoflowSource

__all__ = ["Client", "NoControllerError", "RefusedError", "RunningCoflow"]

_FOLLOWING_TIMEOUT_S = 5.0

log = logging.getLogger(__name__)


class Client:
    """Asks the controller at `url`. What is not given comes from CORBA_URL, CORBA_TOKEN(_FILE) and CORBA_CA_FILE.

    A call waits `timeout_s` for its answer, retries included, and raises NoControllerError or RefusedError.
    """

    def __init__(
        self,
        url: str | None = None,
        token: str | None = None,
        *,
        token_file: FilePath | None = None,
        ca_file: FilePath | None = None,
        timeout_s: float = 60.0,
        retries: int = 3,
    ) -> None:
        if not 0 < timeout_s < math.inf:
            raise InputError("timeout_s", f"is {timeout_s}; give a number of seconds above 0")
        ca_file = ca_file or os.environ.get("CORBA_CA_FILE") or None
        self._endpoint = Endpoint(find_url(url), find_token(token, token_file), ca_file, timeout_s, retries)

    @property
    def url(self) -> str:
        return self._endpoint.url

    def submit(
        self, coflow: "CoflowSource", algorithm: str | None = None, *, idempotency_key: str | None = None
    ) -> CoflowStatus:
        """Register a coflow, once however often the request is retried. Give a key to repeat the call safely too."""
        return self._register(_read(coflow), algorithm, idempotency_key)

    def submit_nowait(
        self, coflow: "CoflowSource", algorithm: str | None = None, *, idempotency_key: str | None = None
    ) -> Future[CoflowStatus]:
        """Register a coflow in the background, with a `head_start`, so that its senders can begin at once.

        Only a malformed coflow raises here. The future holds the answer, or the error, which is also logged.
        """
        return self._register_nowait(_read(coflow), algorithm, idempotency_key)

    def plan(self, coflow: "CoflowSource", algorithm: str | None = None) -> LivePlan:
        """Plan a coflow on the live network, and install nothing."""
        return self._endpoint.ask("POST", "/v1/plans" + _query(algorithm=algorithm), _body(coflow))

    def status(self, coflow_id: str) -> CoflowStatus:
        return self._endpoint.ask("GET", _path(coflow_id))

    def coflows(self, state: State | None = None, *, name: str | None = None) -> Iterator[CoflowSummary]:
        """The coflows that the controller remembers, newest first, or those whose name contains `name`."""
        before = None
        while True:
            page = self._endpoint.ask("GET", "/v1/coflows" + _query(state=state, name=name, before=before))
            yield from page["coflows"]
            if not (before := page["next"]):
                return

    def watch(self, coflow_id: str, timeout_s: float = math.inf) -> Iterator[CoflowStatus]:
        """Yield a coflow's status again and again, until it has ended. Rides out a restart of the controller."""
        asked_s = heard_s = time.monotonic()
        deadline_s = asked_s + timeout_s
        status = self.status(coflow_id)
        yield status
        while status["state"] in LIVE_STATES:
            if (left_s := deadline_s - time.monotonic()) <= 0:
                raise TimeoutError(f"coflow {coflow_id} is still {status['state']} after {timeout_s:g} s")
            time.sleep(min(left_s, poll_interval_s(asked_s)))
            asked_s = time.monotonic()
            try:
                status, heard_s = self._poll(coflow_id), asked_s
            except CorbaError as error:
                if not may_pass(error) or time.monotonic() - heard_s > self._endpoint.timeout_s:
                    raise
            else:
                yield status

    def wait(self, coflow_id: str, timeout_s: float = math.inf) -> CoflowStatus:
        """The coflow once it is completed, cancelled or failed. Raises TimeoutError after `timeout_s`."""
        return next(status for status in self.watch(coflow_id, timeout_s) if status["state"] not in LIVE_STATES)

    def renew(self, coflow_id: str, coflow: "CoflowSource | None" = None) -> CoflowStatus:
        """Let a coflow that repeats outlast a long pause. To change its sizes, give it again with the new ones."""
        if coflow is None:
            return self._endpoint.ask("POST", _path(coflow_id) + "/renew")
        return self._endpoint.ask("PUT", _path(coflow_id), _body(coflow))

    def add_flows(self, coflow_id: str, flows: "CoflowSource") -> CoflowStatus:
        """Add flows to a live coflow. They are given as for `submit`, and come after those that it has."""
        return self._endpoint.ask("POST", _path(coflow_id) + "/flows", _body(flows))

    def set(self, coflow_id: str, *, weight: float) -> CoflowStatus:
        """Give a live coflow another weight. The answer has its new place."""
        return self._endpoint.ask("PATCH", _path(coflow_id), {"weight": weight})

    def complete(self, coflow_id: str) -> CoflowStatus:
        """Say that a coflow is sent, so that its bandwidth goes to others."""
        return self._endpoint.ask("POST", _path(coflow_id) + "/complete")

    def cancel(self, coflow_id: str) -> CoflowStatus:
        return self._endpoint.ask("DELETE", _path(coflow_id))

    def topology(self) -> Topology:
        return self._endpoint.ask("GET", "/v1/topology")

    def drains(self) -> Drains:
        return self._endpoint.ask("GET", "/v1/drains")

    def drain(self, node: str, other: str | None = None) -> Drains:
        """Move all traffic that can go elsewhere off a switch, or off the link between two. Read the warnings."""
        return self._endpoint.ask("POST", "/v1/drains" + _query(node=node, other=other))

    def undrain(self, node: str | None = None, other: str | None = None) -> Drains:
        """Undo a drain, or with no node all of them."""
        return self._endpoint.ask("DELETE", "/v1/drains" + _query(node=node, other=other))

    def jobs(self) -> Jobs:
        """The jobs that agents see by their CORBA_JOB, and why any is not scheduled."""
        return self._endpoint.ask("GET", "/v1/jobs")

    def health(self) -> Health:
        health = self._endpoint.ask("GET", "/healthz")
        if "version" not in health:
            raise RefusedError(
                f"{self.url} tells its health only to a client with a token that may read", 401, "Authorization"
            )
        return health

    @contextmanager
    def coflow(
        self, coflow: "CoflowSource", algorithm: str | None = None, *, wait: bool = True
    ) -> Iterator[RunningCoflow]:
        """Register a coflow for a `with` block, which renews it if it repeats.

        Leaving completes it, or cancels it if the block raised. With `wait=False` the block begins at once, and runs
        whatever the answer is; it is leaving that waits for it.
        """
        request = _read(coflow)
        running: RunningCoflow = RunningCoflow(
            (self._register if wait else self._register_nowait)(request, algorithm, None),
            lambda: self._poll(running.id, renews=request.repeats),
            len(request.flows),
        )
        end = self.cancel
        try:
            yield running
            end = self.complete
        finally:
            running._close(end)

    def _register(self, coflow: Coflow, algorithm: str | None, idempotency_key: str | None) -> CoflowStatus:
        key = quote(idempotency_key or secrets.token_hex(16), safe="/:")
        target = "/v1/coflows" + _query(algorithm=algorithm)
        return self._endpoint.ask("POST", target, coflow_to_json(coflow), {"Idempotency-Key": key})

    def _register_nowait(
        self, coflow: Coflow, algorithm: str | None, idempotency_key: str | None
    ) -> Future[CoflowStatus]:
        request = coflow if coflow.repeats else replace(coflow, head_start=True)  # it only serves to notice an end
        answer = Future[CoflowStatus]()

        def register() -> None:
            try:
                answer.set_result(self._register(request, algorithm, idempotency_key))
            except Exception as error:
                log.warning("could not register a coflow, so it goes as ordinary traffic: %s", error)
                answer.set_exception(error)

        answer.set_running_or_notify_cancel()  # to cancel the future would not withdraw the request
        threading.Thread(target=register, name="corba-register", daemon=False).start()
        return answer

    def _poll(self, coflow_id: str, *, renews: bool = False) -> CoflowStatus:
        """One brief try, for callers that will ask again."""
        endpoint = replace(self._endpoint, timeout_s=min(self._endpoint.timeout_s, _FOLLOWING_TIMEOUT_S), retries=0)
        if renews:
            with suppress(RefusedError):  # it has ended, and its status says how
                return endpoint.ask("POST", _path(coflow_id) + "/renew")
        return endpoint.ask("GET", _path(coflow_id))


def _read(coflow: "CoflowSource") -> Coflow:
    from corba.reading import read_coflow  # imports pydantic

    return read_coflow(coflow)


def _body(coflow: "CoflowSource") -> dict[str, Any]:
    return coflow_to_json(_read(coflow))


def _path(coflow_id: str) -> str:
    return "/v1/coflows/" + quote(str(coflow_id), safe="", errors="replace")


def _query(**values: str | None) -> str:
    query = urlencode({name: value for name, value in values.items() if value is not None}, errors="replace")
    return f"?{query}" if query else ""
