"""All of the controller's state. Only the event loop touches it, and each call is handed the time."""

from collections.abc import Mapping
from typing import Protocol

from controller.api.metrics import Metrics
from controller.coflows.lifecycle import Lifecycle
from controller.coflows.solver import Solver
from controller.coflows.store import Store
from controller.config import Config
from controller.fabric.fabric import Fabric
from controller.openflow.reconciler import Reconciler
from controller.ports.messages import FactsLearned, Interface, PortQueues, QueuesApplied
from topology.links import Port

TICK_S = 0.025


class Keeper(Protocol):
    """Reads ports' rates and makes their queues, elsewhere, and reports to `Core.take_report`."""

    def watch(self, ports: Mapping[Port, Interface], /) -> None: ...

    def want(self, revision: int, queues: Mapping[Port, PortQueues], /) -> None: ...


class Core:
    """Data runs one way: request, ledger, desired entries, difference, switch."""

    def __init__(self, config: Config, store: Store, keeper: Keeper, solvers: tuple[Solver, Solver]) -> None:
        self.metrics = Metrics()
        self.reconciler = Reconciler()
        self.fabric = Fabric(config, self.reconciler, keeper.watch)
        self.coflows = Lifecycle(config, self.fabric, self.reconciler, store, solvers, keeper.want, self.metrics)
        self._ticked_s = 0.0

    def step(self, now_s: float) -> None:
        """Act on what has happened. Call it after each batch of events, and at least every TICK_S."""
        if now_s - self._ticked_s >= TICK_S * 0.9:
            self._ticked_s = now_s
            self.coflows.tick(now_s)
            self.fabric.tick(now_s)
        self.coflows.schedule(now_s)
        self.coflows.enforce(now_s)
        self.program(now_s)
        self.coflows.confirmations.settle(now_s)

    def program(self, now_s: float) -> None:
        self.reconciler.step(now_s)
        self.fabric.fleet.flush()

    def take_report(self, report: FactsLearned | QueuesApplied, _now_s: float) -> None:
        if isinstance(report, FactsLearned):
            self.fabric.learn_facts(report)
        else:
            self.fabric.learn_refusals(report)
            self.coflows.enforcer.queues_applied(report)
