"""TLS for REST."""

import socket
import ssl
from os import PathLike, fspath

from cheroot.errors import FatalSSLAlert
from cheroot.ssl.builtin import BuiltinSSLAdapter

from controller.green_tls import isolate_failures
from topology.errors import InputError

Certificate = tuple[str | PathLike[str], str | PathLike[str]]  # the PEM files of the chain and of its key


class TlsAdapter(BuiltinSSLAdapter):
    """Leaves the handshake to a connection's first read. Cheroot's own makes it in the one thread that accepts."""

    def __init__(self, certificate: Certificate) -> None:
        isolate_failures()
        chain, key = (fspath(path) for path in certificate)
        try:
            super().__init__(chain, key, private_key_password="")  # never prompt for one
        except OSError as error:
            cause = f"cannot be loaded as a PEM certificate and its unencrypted key ({error.strerror})"
            raise InputError(f"{chain} and {key}", cause) from None

    def wrap(self, sock: socket.socket) -> tuple[ssl.SSLSocket, dict[str, str]]:
        try:
            return self.context.wrap_socket(sock, server_side=True, do_handshake_on_connect=False), {}
        except OSError as error:  # the client has already left
            raise FatalSSLAlert(*error.args) from error
