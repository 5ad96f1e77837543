"""The OpenFlow listener, which stands in for the library's.

Ryu 4.34's gives its TLS context to the first switch alone, and shares its port with a second controller
in silence. Both libraries bind in the background, where a port in use is a traceback and no more.
"""

import logging
import socket
import ssl
import threading
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from controller.openflow.backend import CONF, IS_RYU, server
from controller.openflow.multiplexer import Multiplexer
from topology.errors import InputError

log = logging.getLogger(__name__)

_PORT, _OLD_PORT = 6653, 6633
_HANDSHAKE_S = 10


def listen() -> None:
    """Bind the ports that Ryu's own settings name, and have the library accept switches on them."""
    context = _tls_context()
    chosen = CONF.ofp_ssl_listen_port if context else CONF.ofp_tcp_listen_port
    ports = [chosen or _PORT]
    if not CONF.ofp_tcp_listen_port and not CONF.ofp_ssl_listen_port:
        ports.append(_OLD_PORT)
    CONF.set_override("ofp_ssl_listen_port" if context else "ofp_tcp_listen_port", ports[0])
    sockets = [_bind(CONF.ofp_listen_host, port) for port in ports]
    if IS_RYU:
        server.StreamServer = lambda _address, serve, **_tls: _Listener(sockets, context, serve)
    else:
        server.StreamServer = lambda *_, **_tls: Multiplexer(sockets, context)
    log.info("OpenFlow 1.3 on %s:%d%s", CONF.ofp_listen_host, ports[0], " (TLS)" * bool(context))


def listen_nowhere() -> None:
    """For a network without OpenFlow. The library would otherwise bind ports of its own."""
    server.StreamServer = lambda *_, **_tls: SimpleNamespace(serve_forever=threading.Event().wait)


def _bind(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=socket.SOMAXCONN
        )
    except OSError as error:
        raise OSError(
            f"cannot listen for switches on {host}:{port}: {error.strerror}; set ofp_tcp_listen_port under [DEFAULT]"
        ) from None


def _tls_context() -> ssl.SSLContext | None:
    if not (CONF.ctl_cert or CONF.ctl_privkey or CONF.ca_certs):
        return None
    if not (CONF.ctl_cert and CONF.ctl_privkey):
        raise InputError("[DEFAULT]", "TLS for OpenFlow needs both ctl_cert and ctl_privkey")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(CONF.ctl_cert, CONF.ctl_privkey)
        if CONF.ca_certs:
            context.verify_mode = ssl.CERT_REQUIRED
            context.load_verify_locations(CONF.ca_certs)
        if ciphers := getattr(CONF, "ciphers", None):
            context.set_ciphers(ciphers)
    except OSError as error:
        raise InputError("[DEFAULT]", f"cannot load ctl_cert, ctl_privkey or ca_certs: {error}") from None
    return context


class _Listener:
    """Gives each switch a green thread, in which Ryu serves it."""

    def __init__(
        self, sockets: list[socket.socket], context: ssl.SSLContext | None, serve: Callable[[Any, Any], None]
    ) -> None:
        self._sockets = sockets
        self._context = context
        self._serve = serve

    def serve_forever(self) -> None:
        for other in self._sockets[1:]:
            threading.Thread(target=self._accept, args=(other,), daemon=True).start()
        self._accept(self._sockets[0])

    def _accept(self, listening: socket.socket) -> None:
        while True:
            try:
                threading.Thread(target=self._greet, args=listening.accept(), daemon=True).start()
            except OSError as error:
                log.warning("cannot accept a switch: %s", error)
                threading.Event().wait(1)

    def _greet(self, connection: socket.socket, address: Any) -> None:
        try:
            if self._context:
                connection.settimeout(_HANDSHAKE_S)
                connection = self._context.wrap_socket(connection, server_side=True)
            self._serve(connection, address)
        except Exception as error:  # whatever a stranger sends must not print a traceback
            log.warning("dropped the connection from %s: %s", address[0], error)
            connection.close()
