"""The manners of an attachment to a job framework: it works beside the job, and a fault costs one warning."""

import atexit
import logging
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from multiprocessing.util import Finalize
from typing import Protocol

from corba.client import Client
from corba.errors import CorbaError
from corba.heir import Heir
from topology.errors import InputError

_ANSWER_S = 10.0
_PARTING_S = 2.0  # the longest that a silent controller can delay the job's exit


class HoldsCoflow(Protocol):
    @property
    def coflow_id(self) -> str | None: ...

    def end(self) -> None: ...


class Companion:
    """Threads that run until `detach` or the program's exit. `unscheduled` starts the warning."""

    def __init__(self, log: logging.Logger, unscheduled: str) -> None:
        self._log = log
        self._unscheduled = unscheduled
        self._has_warned = False
        self._detached = threading.Event()
        self._threads: list[threading.Thread] = []
        atexit.register(self.detach)
        Finalize(None, self.detach, exitpriority=0)  # a forked child of multiprocessing runs no atexit functions

    def detach(self) -> None:
        """Register nothing more, and end the coflow that is live."""
        atexit.unregister(self.detach)
        self._detached.set()
        deadline_s = time.monotonic() + _PARTING_S
        for thread in self._threads:
            thread.join(max(deadline_s - time.monotonic(), 0.0))

    def _start(self, work: Callable[[], None]) -> None:
        def run() -> None:
            try:
                work()
            except Exception as error:
                self._warn(error)

        thread = threading.Thread(target=run, name="corba", daemon=True)
        thread.start()
        self._threads.append(thread)

    def _keep_registered(
        self, client: Client, registrar: HoldsCoflow, moments: Iterable[float], step: Callable[[float], None]
    ) -> None:
        """Take a step at each moment, and see that the coflow ends however the job does."""
        with Heir(client) as heir:
            try:
                for now_s in moments:
                    try:
                        step(now_s)
                    except (CorbaError, InputError) as error:
                        self._warn(error)
                    heir.leave(registrar.coflow_id)
            finally:
                with suppress(CorbaError):  # the controller drops an idle coflow by itself
                    registrar.end()

    def _warn(self, error: Exception) -> None:
        level, self._has_warned = logging.DEBUG if self._has_warned else logging.WARNING, True
        self._log.log(level, "%s: %s", self._unscheduled, str(error).partition("\n")[0] or repr(error))


def client_or_default(client: Client | None) -> Client:
    return client or Client(timeout_s=_ANSWER_S)
