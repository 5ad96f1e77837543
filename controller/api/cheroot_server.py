"""Cheroot, with a thread for each connection and with its refusals in the app's form.

Its threads are native under os-ken, and green under ryu-manager.
"""

import _thread
import logging
import socket
import ssl
import struct
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from urllib.parse import unquote_to_bytes
from wsgiref.types import WSGIApplication

from cheroot import wsgi
from cheroot.errors import FatalSSLAlert
from cheroot.server import HeaderReader, HTTPConnection, HTTPRequest

from controller.api.bodies import PIECE_BYTES, Spool, chunk_lengths
from controller.api.problems import problem_response
from controller.api.routes import LANES
from controller.api.service import ON_UPGRADE, RefusalError, caller_has_gone
from controller.api.tls import TlsAdapter
from controller.notices import Alarm

log = logging.getLogger(__name__)

# Connections past the lasting ones are brief: they get one answer, and may keep us waiting only a little.
# There are more of those than the routes' lanes hold, so some are always left for a request that has no lane.
MAX_LASTING_CONNECTIONS = 512
MAX_CONNECTIONS = MAX_LASTING_CONNECTIONS + sum(lane.size for lane in LANES) + 256
IDLE_TIMEOUT_S = 30
BRIEF_TIMEOUT_S = 5
_POLL_S = 0.1  # how soon the thread that accepts sees a stop
_ALARM_S = 30.0
_ESTABLISHED, _CLOSE_WAIT = 1, 8  # Linux's states of a TCP socket


class CherootServer(wsgi.Server):
    """Serves `app` on a socket that is already bound."""

    max_request_header_size = 2**18
    expiration_interval = _POLL_S
    _connections: Any  # cheroot's manager of them, which its stubs leave out

    def __init__(self, listener: socket.socket, app: WSGIApplication, tls: TlsAdapter | None, alarm: Alarm) -> None:
        super().__init__(
            listener.getsockname()[:2],
            app,
            server_name="corba",
            request_queue_size=2 * MAX_CONNECTIONS,
            timeout=IDLE_TIMEOUT_S,
            shutdown_timeout=1,
        )
        self._listener = listener
        self.alarm = alarm
        self.ssl_adapter = tls
        self.gateway = _Gateway
        self.ConnectionClass = _Connection
        self.requests: Any = _ConnectionThreads(self)

    def bind(self, *_: Any, **__: Any) -> socket.socket:
        self._listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # Or the kernel would keep the end of an answer, long after we had closed, for a client that never reads it.
        self._listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, round(IDLE_TIMEOUT_S * 1200))
        self.socket = self._listener
        return self._listener

    def prepare(self) -> None:
        super().prepare()
        self._listener.settimeout(_POLL_S)

    def process_conn(self, conn: HTTPConnection | None) -> None:
        """Take every client that waits. Cheroot takes one and polls again, which lets all green threads run first."""
        while conn:
            self.requests.put(conn)
            conn = self._connections._from_server_socket(self._listener) if self.ready else None

    def error_log(self, msg: str = "", level: int = logging.INFO, traceback: bool = False) -> None:
        # A client that leaves, or speaks no TLS, is no fault of ours.
        if isinstance(sys.exception(), ConnectionError | TimeoutError | ssl.SSLError | FatalSSLAlert):
            log.debug("%s", msg)
        else:
            log.log(level, "%s", msg, exc_info=traceback)


class _ConnectionThreads:
    """Stands in for cheroot's pool, whose fixed number of threads slow clients and waiting requests would use up."""

    def __init__(self, server: CherootServer) -> None:
        self._server = server
        self._changed = threading.Condition()
        self._open: set[HTTPConnection] = set()
        self._lasting: set[HTTPConnection] = set()
        self._answering: set[HTTPConnection] = set()

    def start(self) -> None:
        """Threads start with their connections."""

    def put(self, connection: "_Connection") -> None:
        with self._changed:
            while len(self._open) >= MAX_CONNECTIONS and self._server.ready:
                self._changed.wait(_POLL_S)  # later clients wait in the listener's backlog
            # Thread.start would wait for the thread to run, so clients would come in only as fast as they are served.
            _thread.start_new_thread(self._serve, (connection,))
            self._open.add(connection)
            if len(self._lasting) < MAX_LASTING_CONNECTIONS:
                self._lasting.add(connection)

    def stop(self, timeout_s: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._answering, timeout_s)
            for connection in self._open:
                with suppress(OSError):
                    connection.socket.shutdown(socket.SHUT_RDWR)

    def _serve(self, connection: "_Connection") -> None:
        with self._changed:
            connection.is_brief = connection not in self._lasting
        try:
            with suppress(OSError):
                connection.socket.settimeout(connection.timeout_s)
                # Waiting here closes an idle connection in silence. Cheroot's 408 would pass for the next answer.
                while connection.rfile.peek(1) and self._answer(connection):
                    pass
        finally:
            self._remove(connection, self._open, self._lasting)
            connection.linger = connection.adopt is not None  # which leaves the socket open
            with suppress(OSError):
                connection.close()
            connection.wfile.raw.close()  # beneath its buffer, or Python 3.13 would report a failure to flush that
            if connection.adopt:
                connection.adopt(connection.socket)

    def _answer(self, connection: HTTPConnection) -> bool:
        """Answer one request, and say whether another may follow."""
        with self._changed:
            self._answering.add(connection)
        try:
            return connection.communicate()
        finally:
            self._remove(connection, self._answering)

    def _remove(self, connection: HTTPConnection, *groups: set[HTTPConnection]) -> None:
        with self._changed:
            for group in groups:
                group.discard(connection)
            self._changed.notify_all()


class _HeaderReader(HeaderReader):
    def _allow_header(self, key_name: bytes) -> bool:
        return b"_" not in key_name  # WSGI cannot tell Sec_Fetch_Site from Sec-Fetch-Site


class _Request(HTTPRequest):
    header_reader = _HeaderReader()
    _is_probed = False

    def has_lost_client(self) -> bool:
        """A client that has only stopped sending still waits. An interim answer tells: one that has gone resets."""
        if self._state() == _CLOSE_WAIT and self.response_protocol == "HTTP/1.1" and not self._is_probed:
            self._is_probed = True
            with suppress(OSError):
                self.conn.wfile.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        return self._state() not in (_ESTABLISHED, _CLOSE_WAIT)

    def _state(self) -> int:
        return self.conn.socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 1)[0]

    def parse_request(self) -> None:
        self.strict_mode = False  # which refuses a whole URL, and a path that starts with two slashes
        try:
            super().parse_request()
        except (ValueError, UnboundLocalError):  # cheroot's, at a broken URL and at an indented first header
            self.refuse(RefusalError(400, "the request's URL or headers are malformed"))
        if self.ready and self.uri.startswith(b"//"):  # cheroot takes the "v1" of //v1/coflows for a host
            self.path = b"/" + unquote_to_bytes(self.uri.partition(b"?")[0]).lstrip(b"/")

    def simple_response(self, status: str, msg: str = "") -> None:
        code, _, phrase = status.partition(" ")
        self.refuse(RefusalError(int(code), msg or phrase))

    def refuse(self, refusal: RefusalError) -> None:
        """Answer without the app, and close the connection, as the next request's start is unknown."""
        response = problem_response(refusal)
        self.close_connection = self.sent_headers = True
        head = f"HTTP/1.1 {response.status}\r\nConnection: close\r\n{response.headers}"
        self.conn.wfile.write(head.encode() + response.data)


class _Connection(HTTPConnection):
    RequestHandlerClass = _Request
    is_brief = False
    adopt: Callable[[socket.socket], None] | None = None  # takes the socket, once it has been upgraded

    @property
    def timeout_s(self) -> float:
        return BRIEF_TIMEOUT_S if self.is_brief else IDLE_TIMEOUT_S


class _Gateway(wsgi.Gateway_10):
    def respond(self) -> None:
        request = self.req
        source = request.conn.rfile if request.chunked_read else request.rfile
        lengths = chunk_lengths(source) if request.chunked_read else [request.rfile.remaining]
        with Spool() as body:
            try:
                for length in lengths:
                    body.take(source, length)
                self.env |= {"CONTENT_LENGTH": str(body.size), "wsgi.input": body.rewound()}
            except RefusalError as refusal:
                if refusal.status == 503:
                    request.server.alarm("spool", refusal.cause, _ALARM_S)
                request.refuse(refusal)
                return
            self.env.pop("HTTP_TRANSFER_ENCODING", None)
            request.close_connection |= request.conn.is_brief
            caller_has_gone.set(request.has_lost_client)
            try:
                super().respond()
            except TimeoutError:
                self._reset()
            else:
                request.conn.adopt = self.env.get(ON_UPGRADE)
                request.close_connection |= ON_UPGRADE in self.env

    def _reset(self) -> None:
        request = self.req
        request.close_connection = request.sent_headers = True
        request.chunked_write = False
        request.conn.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        text = f"a client at {request.conn.remote_addr} read nothing for {request.conn.timeout_s} s, and was closed"
        request.server.alarm("reader", text, _ALARM_S)

    def write(self, chunk: bytes) -> None:
        """Write in pieces, as cheroot copies all that is left after each send, and TLS sends 16 kB at a time."""
        for start in range(0, len(chunk), PIECE_BYTES):
            super().write(chunk[start : start + PIECE_BYTES])
