"""The HTTP server. Its threads come from `threading`: native under os-ken, and green under ryu-manager."""

import logging
import operator
import select
import socket
import threading
from collections.abc import Iterable
from ipaddress import ip_address
from typing import Any
from wsgiref.types import StartResponse, WSGIEnvironment

from waitress import wasyncore
from waitress.channel import HTTPChannel
from waitress.server import create_server
from waitress.task import ErrorTask

from controller.api.access import SAFE_METHODS, Access
from controller.api.flask_app import create_app
from controller.api.inputs import TOO_LARGE
from controller.api.problems import MEDIA_TYPE, problem_response
from controller.api.service import Offload, RefusalError, Service
from controller.api.tls import Certificate, TlsRelay, load_certificate
from topology.errors import InputError
from topology.limits import MAX_FILE_BYTES

MAX_PENDING_CHANGES = 256
_MAX_CONNECTIONS = 512
_READING_THREADS = 8


class ApiServer:
    """Serves REST and the dashboard. It binds at once, and raises OSError if the port is taken.

    `offload(function, *arguments)` runs parsing and layout, which on green threads would stall the others.
    """

    def __init__(
        self,
        service: Service,
        host: str,
        port: int,
        token: str | None = None,
        tls: Certificate | None = None,
        *,
        offload: Offload = operator.call,
    ) -> None:
        context = load_certificate(tls) if tls else None
        listener = _listen(host, port, loopback_only=not token)
        self.port: int = listener.getsockname()[1]
        plain = socket.create_server(("127.0.0.1", 0)) if context else listener
        self._relay = TlsRelay(listener, context, plain.getsockname(), _MAX_CONNECTIONS) if context else None
        self._app = create_app(service, Access(host, token), offload)
        self._counting = threading.Lock()
        self._pending_changes = self._most_pending_changes = 0
        self._waking = threading.Lock()
        self._stopped = False
        self._threads: list[threading.Thread] = []
        self._channels: dict[int, Any] = {}
        self._waitress: Any = create_server(
            self._serve,
            self._channels,
            sockets=[plain],
            threads=_READING_THREADS,
            connection_limit=_MAX_CONNECTIONS,
            # Take in a body somewhat over the limit: a client that is cut off while sending never reads the 413.
            max_request_body_size=2 * MAX_FILE_BYTES,
            channel_timeout=30,
            cleanup_interval=5,
            recv_bytes=65536,
            log_socket_errors=False,
            ident="corba",
        )
        self._waitress.channel_class = _ProblemChannel  # type: ignore[union-attr]
        self._waitress.pull_trigger = self._wake  # type: ignore[union-attr, method-assign]
        logging.getLogger("waitress.queue").setLevel(logging.ERROR)  # it warns at every burst

    def start(self) -> None:
        self._threads = [threading.Thread(target=self._run, name="rest", daemon=True)]
        if self._relay:
            self._threads.append(threading.Thread(target=self._relay.serve_forever, args=[0.1], daemon=True))
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        """Give requests under way a second to finish, and free the port."""
        if self._relay:
            if self._threads:
                self._relay.shutdown()
            self._relay.server_close()
        self._waitress.task_dispatcher.shutdown(timeout=1)
        self._wake(stopping=True)
        while self._threads:
            self._threads.pop().join()
        wasyncore.close_all(self._channels)

    def _run(self) -> None:
        use_poll = hasattr(select, "poll")  # eventlet removes it
        while not self._stopped:
            wasyncore.loop(timeout=1, use_poll=use_poll, map=self._channels, count=1)

    def _wake(self, *, stopping: bool = False) -> None:
        """Wake the loop through its pipe: one writer at a time, as eventlet demands, and none once it may be closed."""
        with self._waking:
            if not self._stopped:
                self._stopped = stopping
                self._waitress.trigger.pull_trigger()

    def _serve(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        """Add a thread for each request that may wait on the solver, so that reads always find one free."""
        if environ["REQUEST_METHOD"] in SAFE_METHODS:
            return self._app(environ, start_response)
        with self._counting:
            if self._pending_changes == MAX_PENDING_CHANGES:
                busy = RefusalError(503, f"{MAX_PENDING_CHANGES} requests are already waiting; try again")
                return problem_response(busy)(environ, start_response)
            self._pending_changes += 1
            if self._pending_changes > self._most_pending_changes:
                self._most_pending_changes += 1
                self._waitress.task_dispatcher.set_thread_count(_READING_THREADS + self._pending_changes)
        try:
            return self._app(environ, start_response)
        finally:
            with self._counting:
                self._pending_changes -= 1


def _listen(host: str, port: int, *, loopback_only: bool) -> socket.socket:
    try:
        found = socket.getaddrinfo(host or "0.0.0.0", port, type=socket.SOCK_STREAM)
    except (socket.gaierror, UnicodeError):
        raise InputError("api_listen", f'"{host}" is not an address or a known host name') from None
    family, *_, address = min(found)  # IPv4, if the name has both
    if loopback_only and not ip_address(address[0]).is_loopback:
        raise InputError("api_listen", f"{address[0]} is not a loopback address, so set api_token_file too")
    return socket.create_server(address, family=family)


class _ProblemTask(ErrorTask):
    """Gives waitress's own refusals, of broken HTTP and huge bodies, the form of the app's."""

    request: Any

    def execute(self) -> None:
        error = self.request.error
        refusal = RefusalError(413, TOO_LARGE, "body") if error.code == 413 else RefusalError(error.code, error.body)
        response = problem_response(refusal)
        self.status = response.status
        self.response_headers = [("Content-Type", MEDIA_TYPE)]
        self.set_close_on_finish()
        self.content_length = len(response.data)
        self.write(response.data)


class _ProblemChannel(HTTPChannel):
    error_task_class = _ProblemTask
