"""TLS in front of waitress, which has none."""

import selectors
import socket
import socketserver
import ssl
import threading
from contextlib import suppress
from os import PathLike
from typing import Any

from topology.errors import InputError

Certificate = tuple[str | PathLike[str], str | PathLike[str]]  # the PEM files of the chain and of its key

_HANDSHAKE_TIMEOUT_S = 10
_SEND_TIMEOUT_S = 60
_CHUNK_BYTES = 65536  # more than a TLS record, so none stays decrypted where select cannot see it


def load_certificate(certificate: Certificate) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)  # TLS 1.2 or later
    try:
        context.load_cert_chain(*certificate, password="")  # never prompt for one
    except OSError as error:
        cause = f"cannot be loaded as a PEM certificate and its unencrypted key ({error.strerror})"
        raise InputError(" and ".join(map(str, certificate)), cause) from None
    return context


class TlsRelay(socketserver.ThreadingTCPServer):
    """Passes each TLS connection to `listener` on to a plain server.

    Each has a thread from before its handshake, so a silent client delays nobody.
    """

    daemon_threads = True

    def __init__(self, listener: socket.socket, context: ssl.SSLContext, plain: tuple[str, int], limit: int) -> None:
        socketserver.BaseServer.__init__(self, listener.getsockname(), socketserver.BaseRequestHandler)
        self.socket = listener
        self._context = context
        self._plain = plain
        self._room = threading.Semaphore(limit)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._room.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            with suppress(OSError):  # a client that leaves, or speaks no TLS, is no fault of ours
                self._relay(request)
        finally:
            self._room.release()

    def _relay(self, connection: socket.socket) -> None:
        connection.settimeout(_HANDSHAKE_TIMEOUT_S)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with (
            self._context.wrap_socket(connection, server_side=True) as client,
            socket.create_connection(self._plain, _SEND_TIMEOUT_S) as server,
        ):
            client.settimeout(_SEND_TIMEOUT_S)
            server.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with selectors.DefaultSelector() as selector:
                selector.register(client, selectors.EVENT_READ, (client, server))
                selector.register(server, selectors.EVENT_READ, (server, client))
                while True:  # until an end closes, as waitress does with an idle connection
                    for key, _ in selector.select():
                        sender, receiver = key.data
                        if not (chunk := sender.recv(_CHUNK_BYTES)):
                            return
                        receiver.sendall(chunk)
