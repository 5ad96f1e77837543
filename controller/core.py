"""All of the controller's state. Only the event loop touches it, and each call is handed the time."""

import logging
import math
import traceback
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import Protocol

from controller.api.metrics import Metrics
from controller.coflows.ledger.store import Store
from controller.coflows.lifecycle import Lifecycle
from controller.coflows.scheduling.solver import Solver
from controller.config import Config
from controller.fabric.fabric import Fabric
from controller.notices import Notices
from controller.openflow.reconciler import Reconciler
from controller.ports.messages import FactsLearned, Interface, PortQueues, QueuesApplied
from controller.workers import Worker
from topology.links import Port

log = logging.getLogger(__name__)

TICK_S = 0.025
_CHORES_WAIT_S = 0.15
_STALL_S, _LONG_STALL_S = 1.0, 10.0
_STALL_NOTICE_S = 30.0
_LOOP = "the event loop"
_FAULT_NOTICE_S = 300.0


class Keeper(Protocol):
    """Reads ports' rates and makes their queues, elsewhere, and reports to `Core.take_report`."""

    def watch(self, ports: Mapping[Port, Interface], /) -> None: ...

    def want(self, revision: int, queues: Mapping[Port, PortQueues], /) -> None: ...


class Core:
    """Data runs one way: request, ledger, desired entries, difference, switch."""

    def __init__(
        self, config: Config, store: Store, writer: Worker, keeper: Keeper, solvers: tuple[Solver, Solver], now_s: float
    ) -> None:
        self.faults = Notices()  # the controller's own, which make it degraded
        self.metrics = Metrics()
        self.reconciler = Reconciler()
        self.fabric = Fabric(config, self.reconciler, keeper.watch)
        self.coflows = Lifecycle(
            config, self.fabric, self.reconciler, store, writer, solvers, keeper.want, self.metrics, self.faults, now_s
        )
        self._ticked_s = self._chores_s = 0.0
        self._called_s = math.inf

    def call(self, function: Callable[[float], None], now_s: float) -> None:
        """Run one piece of the loop's work. Its failure is reported, and stops no other."""
        stalled_s, self._called_s = now_s - self._called_s, now_s
        if stalled_s > _STALL_S:
            self.fabric.excuse_stall(now_s)
        if stalled_s > _LONG_STALL_S:
            self.alarm("stall", f"the event loop stood still for {stalled_s:.0f} s", _STALL_NOTICE_S, now_s)
        try:
            function(now_s)
        except Exception as error:
            self.report(error, _LOOP, now_s)

    def step(self, now_s: float) -> None:
        """Act on what has happened. Call it after each batch of events, and at least every TICK_S."""
        coflows = self.coflows
        if now_s - self._ticked_s >= TICK_S * 0.9:
            self._ticked_s = now_s
            for stage in self.faults.tick, coflows.tick, self.fabric.tick, self._do_chores:
                self.call(stage, now_s)
        save = coflows.ledger.backlog.save
        for stage in coflows.schedule, coflows.enforce, self.program, coflows.confirmations.settle, save:
            self.call(stage, now_s)

    def program(self, now_s: float) -> None:
        self.reconciler.step(now_s)
        self.fabric.fleet.flush()

    def _do_chores(self, now_s: float) -> None:
        """They give way for a moment to a registration."""
        if not self.coflows.confirmations.is_registering or now_s - self._chores_s > _CHORES_WAIT_S:
            self._chores_s = now_s
            self.fabric.chores.tick(now_s)

    def alarm(self, subject: Hashable, text: str, for_s: float, now_s: float) -> None:
        self.metrics.faults.inc()
        self.faults.note(subject, text, now_s + for_s)

    def report(self, error: BaseException, part: str, now_s: float) -> None:
        """Other threads log their own exceptions. One of the loop's is not logged again while it recurs."""
        frame = traceback.extract_tb(error.__traceback__)[-1]
        place = f"{Path(frame.filename).name}:{frame.lineno}"
        if part == _LOOP and place not in self.faults:
            log.error("a fault in %s", part, exc_info=error)
        text = f"a fault in {part}: {type(error).__name__} at {place}; the log has its traceback"
        self.alarm(place, text, _FAULT_NOTICE_S, now_s)

    def take_report(self, report: FactsLearned | QueuesApplied, _now_s: float) -> None:
        if isinstance(report, FactsLearned):
            self.fabric.learn_facts(report)
        else:
            self.fabric.learn_refusals(report)
            self.coflows.queues.take_applied(report)
