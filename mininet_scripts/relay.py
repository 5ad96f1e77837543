"""A way from the machine's loopback, or a host's, to a server inside the emulation's network namespace."""

import os
import socket
import threading
from contextlib import suppress

from corba.errors import CorbaError

_CHUNK_BYTES = 65536


class Relay:
    """Listens in the namespace where it is made, and connects in the one where it is started."""

    def __init__(self, port: int) -> None:
        try:
            self._listener = socket.create_server(("127.0.0.1", port))
        except OSError as error:
            cause = os.strerror(error.errno or 0).lower()
            raise CorbaError(f"can't listen on 127.0.0.1:{port}: {cause}; choose another port with --port") from error
        self.port: int = self._listener.getsockname()[1]
        self.url = f"http://127.0.0.1:{self.port}"

    def start(self, target: tuple[str, int]) -> None:
        """Pass each connection on to `target`, for as long as the process lives."""
        threading.Thread(target=self._accept, args=[target], daemon=True).start()

    def _accept(self, target: tuple[str, int]) -> None:
        while True:
            threading.Thread(target=_join, args=[self._listener.accept()[0], target], daemon=True).start()


def _join(outside: socket.socket, target: tuple[str, int]) -> None:
    with outside, suppress(OSError), socket.create_connection(target) as inside:
        answers = threading.Thread(target=_copy, args=[inside, outside], daemon=True)
        answers.start()
        _copy(outside, inside)
        answers.join()


def _copy(source: socket.socket, sink: socket.socket) -> None:
    with suppress(OSError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while data := source.recv(_CHUNK_BYTES):
            sink.sendall(data)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_WR)
