"""Serves all switches on one thread under os-ken.

os-ken gives each switch three threads. With a few hundred switches they spend more time contending for the
interpreter than working. The handshake, the parsing and the events are still the library's.
"""

import asyncio
import logging
import socket
import ssl
import struct
from collections import deque
from typing import Any

from controller.openflow.backend import CONF, app_manager, events, ofp, parse_message, parser, server

log = logging.getLogger(__name__)

_HEADER = struct.Struct(ofp.OFP_HEADER_PACK_STR)


class Multiplexer:
    """Stands in for the library's stream server."""

    def __init__(self, sockets: list[socket.socket], context: ssl.SSLContext | None) -> None:
        self._sockets = sockets
        self._context = context
        self._loop = asyncio.new_event_loop()
        self._outbox: deque[tuple[asyncio.Transport, bytes | None]] = deque()
        self._is_woken = False

    def serve_forever(self) -> None:
        for listening in self._sockets:
            serving = self._loop.create_server(
                lambda: _Reader(self), sock=listening, ssl=self._context, backlog=socket.SOMAXCONN
            )
            self._loop.run_until_complete(serving)
        self._loop.run_forever()

    def write(self, transport: asyncio.Transport, data: bytes | None) -> None:
        """Send bytes, or hang up if None. Any thread may, and a batch wakes ours only once."""
        self._outbox.append((transport, data))
        if not self._is_woken:
            self._is_woken = True
            self._loop.call_soon_threadsafe(self._drain)

    def _drain(self) -> None:
        self._is_woken = False
        while self._outbox:
            transport, data = self._outbox.popleft()
            if data is None:
                transport.abort()
            elif not transport.is_closing():
                transport.write(data)


class _NoSocket:
    """The library's datapath sets options on its socket, which is asyncio's business here."""

    def setsockopt(self, *_: object) -> None: ...

    def settimeout(self, *_: object) -> None: ...


class _Datapath(server.Datapath):
    def __init__(self, multiplexer: Multiplexer, transport: asyncio.Transport) -> None:
        super().__init__(_NoSocket(), transport.get_extra_info("peername"))
        self.send_q = None
        self._multiplexer = multiplexer
        self._transport = transport

    def send(self, buf: bytes, close_socket: bool = False) -> bool:
        self._multiplexer.write(self._transport, bytes(buf))
        if close_socket:
            self._close_write()
        return True

    def _close_write(self) -> None:
        self._multiplexer.write(self._transport, None)


class _Reader(asyncio.Protocol):
    def __init__(self, multiplexer: Multiplexer) -> None:
        self._multiplexer = multiplexer
        self._unread = b""

    def connection_made(self, transport: Any) -> None:
        self._datapath = _Datapath(self._multiplexer, transport)
        self._datapath.send_msg(parser.OFPHello(self._datapath))
        self._timer = asyncio.get_running_loop().call_later(CONF.echo_request_interval, self._echo)

    def connection_lost(self, _error: Exception | None) -> None:
        self._timer.cancel()
        self._datapath.close()

    def data_received(self, data: bytes) -> None:
        data, start = self._unread + data, 0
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
        state = self._datapath.state
        for app in app_manager.SERVICE_BRICKS.values():
            for handle in app.get_handlers(event, state):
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
