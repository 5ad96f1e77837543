"""The event loop, and the threads and processes around it. Under `ryu-manager` the threads are eventlet's."""

import gc
import logging
import queue
import resource
import sys
import threading
import time
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial
from typing import Any

from controller.api.gateway import Gateway
from controller.api.server import ApiServer
from controller.api.tokens import read_tokens
from controller.coflows import tuning
from controller.coflows.ledger.store import Store
from controller.coflows.scheduling.solver import SolverProcess
from controller.coflows.scheduling.solver_main import SWITCH_INTERVAL_S
from controller.config import Config
from controller.core import TICK_S, Core
from controller.openflow import backend
from controller.ports.keeper import PortKeeper
from controller.reloading import Reloader
from controller.supervisor import Supervisor
from controller.workers import WorkerThread

log = logging.getLogger(__name__)

_MAX_BATCH = 2000  # events between two steps, so that a flood cannot keep the loop from its other work
_WIND_DOWN_S = 2.0
_BREATH_S = 0.001  # between two slices of long work, for the other threads


class _Witness(logging.Handler):
    """Hands on each exception that another thread logs."""

    def __init__(self, report: Callable[[BaseException, str], None]) -> None:
        super().__init__(logging.ERROR)
        self._report = report

    def emit(self, record: logging.LogRecord) -> None:
        if record.exc_info and record.exc_info[1] and record.name != Core.__module__:
            self._report(record.exc_info[1], record.name)


class Runtime:
    """Everything reaches the core as a call posted to one queue."""

    def __init__(self, config: Config, read_again: Callable[[], Config]) -> None:
        self.stopped = threading.Event()
        self._on_exit = backend.exit_function()
        self._stopping = self._is_reload_due = False
        self._calls: queue.Queue[tuple[Callable[..., None], tuple[Any, ...]]] = queue.Queue()
        # Stored times must mean something after a restart, and yet the clock must not jump.
        self._epoch_s = time.time() - time.monotonic()
        tokens = read_tokens(config)
        self._supervisor = Supervisor()
        self._store = Store(config.database, config.history, backend.offload)
        self._keeper = PortKeeper(config.ovsdb, lambda report: self.post(self.core.take_report, report))
        threads = tuning.MOST_ROUTINGS + 2  # with one that shares, and one that looks for better routes
        self._solvers = SolverProcess(self.post, self._alarm, threads), SolverProcess(self.post, self._alarm, 1)
        writer = WorkerThread("database's writer", self.post)
        self.core: Core = Core(config, self._store, writer, self._keeper, self._solvers, self._now_s())
        core = self.core
        logging.getLogger("controller").addHandler(_Witness(partial(self.post, core.report)))
        tls = (config.api_tls_cert, config.api_tls_key) if config.api_tls_cert and config.api_tls_key else None
        gateway = Gateway(config, core.fabric, core.coflows, self._store, core.metrics, core.faults, self.post)
        self._agent_links = gateway.agent_links
        host, port = config.api_listen
        try:
            self._api = ApiServer(gateway, host, port, tokens, tls, offload=backend.offload, alarm=self._alarm)
        except OSError as error:
            raise OSError(f"cannot serve REST on {host}:{port}: {error}; set api_listen under [corba]") from None
        parts = core.fabric, self._api.access, self._agent_links, core.coflows.plugins
        self._reloader = Reloader(config, read_again, *parts, self.post, backend.offload)
        log.info("REST on %s://%s:%d", "https" if tls else "http", host, self._api.port)

    @property
    def backlog(self) -> int:
        return self._calls.qsize()

    def post(self, function: Callable[..., None], *arguments: Any) -> None:
        """Have the event loop call `function(*arguments, now_s)`. Any thread may."""
        self._calls.put((function, arguments))

    def start(self) -> None:
        # A full collection walks every rule of every switch, so those are rare, and the others are short.
        gc.freeze()
        gc.set_threshold(5000, 3, 5000)
        sys.setswitchinterval(SWITCH_INTERVAL_S)
        with suppress(ValueError, OSError):  # a socket for each switch and each client can pass the usual 1,024
            most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
        self._keeper.start()
        self._api.start()
        threading.Thread(target=self._run, name="loop", daemon=True).start()

    def request_stop(self) -> None:
        """Safe in a signal handler."""
        self._stopping = True

    def request_reload(self) -> None:
        """Safe in a signal handler."""
        self._is_reload_due = True

    def _run(self) -> None:
        while not self._stopping:
            if self._is_reload_due:
                self._is_reload_due = False
                threading.Thread(target=self._reloader.reload, name="reload", daemon=True).start()
            self._turn(self._step)
        self._supervisor.stopping()
        log.info("stopping; the next controller on this database takes over the live coflows")
        try:
            self._wind_down()
        finally:
            self.stopped.set()
            self._on_exit()

    def _wind_down(self) -> None:
        self._call(self.core.coflows.wind_down)
        deadline_s = time.monotonic() + _WIND_DOWN_S
        backlog = self.core.coflows.ledger.backlog
        while not (self.core.reconciler.is_idle and backlog.is_empty) and time.monotonic() < deadline_s:
            self._call(backlog.save)
            self._turn(self.core.program)
        if unstored := backlog.unstored():
            log.error("the latest changes to these coflows are not stored: %s", ", ".join(unstored))
        self._api.stop()
        self._keeper.stop()
        for solver in self._solvers:
            solver.stop()
        self._store.close()

    def _step(self, now_s: float) -> None:
        self.core.step(now_s)
        self._supervisor.beat(is_ready=self.core.coflows.scheduler.is_ready, faults=self.core.faults.texts, now_s=now_s)

    def _turn(self, then: Callable[[float], None]) -> None:
        is_hurried = self.core.coflows.scheduler.is_busy or self.core.fabric.agents.is_awaited
        timeout_s = _BREATH_S if is_hurried else TICK_S
        with suppress(queue.Empty):
            for count in range(_MAX_BATCH):
                function, arguments = self._calls.get(block=not count, timeout=timeout_s)
                self._call(partial(function, *arguments))
        self._call(self._agent_links.pump)
        self._call(then)

    def _call(self, function: Callable[[float], None]) -> None:
        self.core.call(function, self._now_s())

    def _now_s(self) -> float:
        return self._epoch_s + time.monotonic()

    def _alarm(self, subject: Hashable, text: str, for_s: float) -> None:
        self.post(lambda now_s: self.core.alarm(subject, text, for_s, now_s))
