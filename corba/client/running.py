"""A coflow while its sender runs: its paces, and the sockets that follow them."""

import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from weakref import WeakKeyDictionary

from corba.documents import LIVE_STATES, CoflowStatus
from corba.errors import CorbaError
from corba.pacing import pace, socket_pace_bps

_SHORTEST_POLL_S = 0.1
_SILENCE_S = 5.0  # after this long without word of the coflow, nobody will say when a pause ends
_UNSENT_BYTES = 65536


def poll_interval_s(asked_s: float) -> float:
    """How long to rest after a poll begun at `asked_s`. Watching a wide coflow must not keep the controller busy."""
    return min(2.0, max(_SHORTEST_POLL_S, 4 * (time.monotonic() - asked_s)))


class RunningCoflow:
    """What `with client.coflow(...)` gives. `status` is the latest that was heard of the coflow."""

    def __init__(self, status: CoflowStatus, fetch: Callable[[], CoflowStatus]) -> None:
        self.id = status["id"]
        self.status = status
        self._fetch = fetch
        self._heard_s = time.monotonic()
        self._flow_of: WeakKeyDictionary[socket.socket, int] = WeakKeyDictionary()
        self._lock = threading.Lock()
        self._closed = threading.Event()
        threading.Thread(target=self._follow, name=f"corba-{self.id}", daemon=True).start()

    def pace_bps(self, flow: int) -> float | None:
        """The pace of the flow at this position: 0 while it is paused, and None once nothing holds it back."""
        status = self.status
        found = status["flows"][flow]
        unheard = self._closed.is_set() or time.monotonic() - self._heard_s > _SILENCE_S
        return None if unheard or found["done"] or status["state"] not in LIVE_STATES else found["pace_bps"]

    def pace(self, sock: socket.socket, flow: int) -> None:
        """Hold a socket to the pace of the flow at this position, through every change, until the block ends."""
        with self._lock:
            pace(sock, self._socket_pace_bps(flow))
            self._flow_of[sock] = flow
        # What is buffered when a socket closes keeps its last pace, and would outlast the block: buffer little.
        with suppress(OSError, AttributeError):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _UNSENT_BYTES)

    def _socket_pace_bps(self, flow: int) -> float | None:
        return None if self.pace_bps(flow) is None else socket_pace_bps(self.status["flows"][flow])

    def _close(self) -> None:
        with self._lock:
            self._closed.set()
            self._pace_sockets()

    def _follow(self) -> None:
        rest_s = _SHORTEST_POLL_S
        while self.status["state"] in LIVE_STATES and not self._closed.wait(rest_s):
            asked_s = time.monotonic()
            try:
                status = self._fetch()
            except CorbaError:
                status = None
            with self._lock:
                if status and not self._closed.is_set():
                    self.status, self._heard_s = status, time.monotonic()
                self._pace_sockets()
            rest_s = poll_interval_s(asked_s)

    def _pace_sockets(self) -> None:
        for sock, flow in self._flow_of.items():
            with suppress(OSError):  # its owner has closed it
                pace(sock, self._socket_pace_bps(flow))
