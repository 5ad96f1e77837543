"""Serves all switches on one thread under os-ken.

os-ken gives each switch three threads. With a few hundred switches they spend more time contending for the
interpreter than working. The handshake, the parsing and the events are still the library's.
"""

import asyncio
import logging
import socket
import ssl
import struct
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from controller.openflow.backend import CONF, app_manager, events, ofp, parse_message, parser, server

log = logging.getLogger(__name__)

_HEADER = struct.Struct(ofp.OFP_HEADER_PACK_STR)
_READ_BYTES = 1 << 18


class Multiplexer:
    """Stands in for the library's stream server."""

    def __init__(self, sockets: list[socket.socket], context: ssl.SSLContext | None) -> None:
        self._sockets = sockets
        self._context = context
        self._loop = asyncio.new_event_loop()
        self._buffer = memoryview(bytearray(_READ_BYTES))  # for all switches, as asyncio would make one for each read

    def serve_forever(self) -> None:
        for listening in self._sockets:
            serving = self._loop.create_server(
                lambda: _Reader(self._buffer, is_plain=self._context is None),
                sock=listening,
                ssl=self._context,
                backlog=socket.SOMAXCONN,
            )
            self._loop.run_until_complete(serving)
        self._loop.run_forever()


class _Writer:
    """Any thread may write. Bytes go out at once if they can, so that one switch works while we write to the next."""

    def __init__(self, transport: asyncio.Transport, *, is_plain: bool) -> None:
        self._transport = transport
        self._loop = asyncio.get_running_loop()
        self._socket: socket.socket | None = transport.get_extra_info("socket").dup() if is_plain else None
        self._lock = threading.Lock()
        self._waiting: list[bytes] = []  # for the transport, which only its own thread may use

    def write(self, data: bytes) -> None:
        with self._lock:
            if self._socket and not (self._waiting or self._transport.get_write_buffer_size()):
                with suppress(OSError):  # it is full or has failed, and the transport deals with both
                    data = data[self._socket.send(data) :]
            if data:
                self._waiting.append(data)
                if len(self._waiting) == 1:
                    self._loop.call_soon_threadsafe(self._hand_over)

    def hang_up(self) -> None:
        self._loop.call_soon_threadsafe(self._transport.abort)

    def release(self) -> None:
        with self._lock:
            if self._socket:
                self._socket.close()
            self._socket = None

    def _hand_over(self) -> None:
        with self._lock:
            if not self._transport.is_closing():
                self._transport.write(b"".join(self._waiting))
            self._waiting = []


class _NoSocket:
    """The library's datapath sets options on its socket, which is asyncio's business here."""

    def setsockopt(self, *_: object) -> None: ...

    def settimeout(self, *_: object) -> None: ...


class _Datapath(server.Datapath):
    def __init__(self, writer: _Writer, address: Any) -> None:
        super().__init__(_NoSocket(), address)
        self.send_q = None
        self._writer = writer

    def send(self, buf: bytes, close_socket: bool = False) -> bool:
        self._writer.write(bytes(buf))
        if close_socket:
            self._close_write()
        return True

    def _close_write(self) -> None:
        self._writer.hang_up()


class _Reader(asyncio.BufferedProtocol):
    def __init__(self, buffer: memoryview, *, is_plain: bool) -> None:
        self._buffer = buffer
        self._is_plain = is_plain
        self._unread = b""
        self._handlers: dict[tuple[type, str], list[Callable[[Any], None]]] = {}  # by the event's type and our state

    def connection_made(self, transport: Any) -> None:
        self._writer = _Writer(transport, is_plain=self._is_plain)
        self._datapath = _Datapath(self._writer, transport.get_extra_info("peername"))
        self._datapath.send_msg(parser.OFPHello(self._datapath))
        self._timer = asyncio.get_running_loop().call_later(CONF.echo_request_interval, self._echo)

    def connection_lost(self, _error: Exception | None) -> None:
        self._timer.cancel()
        self._writer.release()
        self._datapath.close()

    def get_buffer(self, _hint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, count: int) -> None:
        """Parse only once all switches that are ready have been read, so that the event loop wakes once for all."""
        self._unread += self._buffer[:count]
        asyncio.get_running_loop().call_soon(self._parse)

    def _parse(self) -> None:
        data, start = self._unread, 0
        self._datapath.unreplied_echo_requests.clear()  # a switch that says anything is alive
        try:
            while len(data) - start >= _HEADER.size:
                version, kind, length, xid = _HEADER.unpack_from(data, start)
                if length < _HEADER.size:
                    raise ValueError("it does not speak OpenFlow")
                if len(data) - start < length:
                    break
                if message := parse_message(self._datapath, version, kind, length, xid, data[start : start + length]):
                    self._dispatch(events.ofp_msg_to_ev(message))
                start += length
        except Exception as error:  # whatever a stranger sends must not print a traceback
            log.warning("dropped the connection from %s: %s", self._datapath.address[0], error)
            self._datapath.close()
        self._unread = data[start:]

    def _dispatch(self, event: Any) -> None:
        """Call the apps' handlers here and now. They only queue the event, so a thread for each app would be waste."""
        kind = type(event), self._datapath.state
        if kind not in self._handlers:
            apps = app_manager.SERVICE_BRICKS.values()
            self._handlers[kind] = [handle for app in apps for handle in app.get_handlers(event, kind[1])]
        for handle in self._handlers[kind]:
            handle(event)

    def _echo(self) -> None:
        datapath = self._datapath
        if 0 < datapath.max_unreplied_echo_requests < len(datapath.unreplied_echo_requests):
            datapath.close()
        elif datapath.max_unreplied_echo_requests:
            request = parser.OFPEchoRequest(datapath)
            datapath.unreplied_echo_requests.append(datapath.set_xid(request))
            datapath.send_msg(request)
            self._timer = asyncio.get_running_loop().call_later(datapath.echo_request_interval, self._echo)
