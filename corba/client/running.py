"""A coflow while its sender runs: its paces, and the sockets that follow them."""

import logging
import socket
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from weakref import WeakKeyDictionary

from corba.documents import LIVE_STATES, CoflowStatus
from corba.errors import CorbaError
from corba.pacing import pace, socket_pace_bps

_SHORTEST_POLL_S = 0.1
_SILENCE_S = 5.0  # after this long without word of the coflow, nobody will say when a pause ends
_UNSENT_BYTES = 65536
_TCP_NOTSENT_LOWAT = 25 if sys.platform == "linux" else getattr(socket, "TCP_NOTSENT_LOWAT", None)  # conda's lacks it

log = logging.getLogger(__name__)


def poll_interval_s(asked_s: float) -> float:
    """How long to rest after a poll begun at `asked_s`. Watching a wide coflow must not keep the controller busy."""
    return min(2.0, max(_SHORTEST_POLL_S, 4 * (time.monotonic() - asked_s)))


class RunningCoflow:
    """What `with client.coflow(...)` gives. `registration` is the future of the controller's answer."""

    def __init__(
        self,
        status: CoflowStatus | Future[CoflowStatus],
        fetch: Callable[[], CoflowStatus],
        flow_count: int | None = None,
    ) -> None:
        if isinstance(status, Future):
            self.registration = status
        else:
            self.registration = Future()
            self.registration.set_result(status)
        self._latest: CoflowStatus | None = None  # heard since the answer
        self._flow_count = flow_count or len(self.status["flows"])
        self._fetch = fetch
        self._heard_s = time.monotonic()
        self._flow_of: WeakKeyDictionary[socket.socket, int] = WeakKeyDictionary()
        self._lock = threading.Lock()
        self._closed = threading.Event()
        threading.Thread(target=self._follow, name="corba-follow", daemon=True).start()

    @property
    def status(self) -> CoflowStatus:
        """The latest that was heard of the coflow. It waits for the answer, and raises if registration failed."""
        return self._latest or self.registration.result()

    @property
    def id(self) -> str:
        """It waits and raises as `status` does."""
        return self.status["id"]

    def pace_bps(self, flow: int) -> float | None:
        """The pace of the flow at this position: 0 while it is paused, and None while nothing holds it back."""
        if not -self._flow_count <= flow < self._flow_count and self.registration.done():
            self._look_for_gains()
        if not -self._flow_count <= flow < self._flow_count:
            raise IndexError(f"the coflow has no flow {flow}; its flows are 0 to {self._flow_count - 1}")
        if not self.registration.done() or self.registration.exception():
            return None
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
        if _TCP_NOTSENT_LOWAT:
            with suppress(OSError):
                sock.setsockopt(socket.IPPROTO_TCP, _TCP_NOTSENT_LOWAT, _UNSENT_BYTES)

    def _look_for_gains(self) -> None:
        with suppress(CorbaError):
            self._latest = status = self._fetch()
            self._flow_count = len(status["flows"])

    def _socket_pace_bps(self, flow: int) -> float | None:
        return None if self.pace_bps(flow) is None else socket_pace_bps(self.status["flows"][flow])

    def _close(self, end: Callable[[str], CoflowStatus]) -> None:
        """Let the sockets go, and `end` the coflow once it is registered, even if this call is interrupted first."""
        ended = threading.Event()

        def end_registered(registration: Future[CoflowStatus]) -> None:
            try:
                if not registration.exception():
                    self._latest = end(self.id)
            except CorbaError as error:  # this must neither fail a job whose data is sent, nor hide the block's error
                log.warning("could not %s coflow %s: %s", end.__name__, self.id, error)
            finally:
                ended.set()

        with self._lock:
            self._closed.set()
            self._pace_sockets()
        self.registration.add_done_callback(end_registered)
        ended.wait()

    def _follow(self) -> None:
        if self.registration.exception():
            return
        with self._lock:
            self._heard_s = time.monotonic()
            self._pace_sockets()
        rest_s = _SHORTEST_POLL_S
        while self.status["state"] in LIVE_STATES and not self._closed.wait(rest_s):
            asked_s = time.monotonic()
            try:
                status = self._fetch()
            except CorbaError:
                status = None
            with self._lock:
                if status and not self._closed.is_set():
                    self._latest, self._heard_s = status, time.monotonic()
                self._pace_sockets()
            rest_s = poll_interval_s(asked_s)

    def _pace_sockets(self) -> None:
        for sock, flow in self._flow_of.items():
            with suppress(OSError):  # its owner has closed it
                pace(sock, self._socket_pace_bps(flow))
