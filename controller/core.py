"""All of the controller's state. Only the event loop touches it, and each call is handed the time."""

from collections.abc import Mapping
from concurrent.futures import Future
from typing import Protocol

from controller.api import documents
from controller.api.metrics import Metrics
from controller.api.service import Document, Page, RefusalError
from controller.coflows.admission import Admission
from controller.coflows.enforcer import Enforcer
from controller.coflows.ledger import Ledger
from controller.coflows.records import CoflowRecord
from controller.coflows.scheduler import Scheduler
from controller.coflows.solver import Solver
from controller.coflows.store import Store
from controller.coflows.tracker import Tracker
from controller.config import Config
from controller.fabric.fabric import Fabric
from controller.openflow.entries import MeterId, Role, Rule, split_cookie
from controller.openflow.reconciler import Reconciler
from controller.openflow.switch import Switch
from controller.openflow.table import Change
from controller.ports.messages import FactsLearned, Interface, PortQueues, QueuesApplied
from corba.documents import State
from topology.links import Port

TICK_S = 0.025


class Keeper(Protocol):
    """Reads ports' rates and makes their queues, elsewhere, and reports to `Core.take_report`."""

    def watch(self, ports: Mapping[Port, Interface], /) -> None: ...

    def want(self, revision: int, queues: Mapping[Port, PortQueues], /) -> None: ...


class Core:
    """Data runs one way: request, stored coflow, policy, desired entries, difference, switch."""

    def __init__(self, config: Config, store: Store, keeper: Keeper, solver: Solver, adviser: Solver) -> None:
        self.reconciler = Reconciler()
        self.fabric = Fabric(config, self.reconciler, keeper.watch)
        self._config = config
        self._store = store
        self._metrics = Metrics()
        self._enforcer = Enforcer(config, self.fabric, self.reconciler, keeper.want)
        self._ledger = Ledger(store, self._enforcer, self._metrics)
        self._scheduler = Scheduler(config, self.fabric, self._ledger, self._enforcer, solver, adviser)
        self._tracker = Tracker(config, self.fabric, self._ledger, self._enforcer)
        self.admission = Admission(self.fabric, self._ledger, self._scheduler)
        self.fabric.fleet.on_refusal = self._take_refusal
        self.reconciler.on_missing = self._tracker.rule_missing
        self._ticked_s = 0.0

    def step(self, now_s: float) -> None:
        """Act on what has happened. Call it after each batch of events, and at least every TICK_S."""
        if now_s - self._ticked_s >= TICK_S * 0.9:
            self._ticked_s = now_s
            self.admission.tick(now_s)
            self._tracker.tick(now_s)
            self.fabric.tick(now_s)
        self._scheduler.tick(now_s)
        self._ledger.save(now_s)
        if not self._scheduler.is_taking_over:
            self._enforcer.publish_queues()
        self.program(now_s)
        self._ledger.settle(now_s)

    def program(self, now_s: float) -> None:
        self.reconciler.step(now_s)
        self.fabric.fleet.flush()

    def wind_down(self, now_s: float) -> None:
        """Store everything and lift the limits. Coflows stay live, for the next controller to take over."""
        self._ledger.save(now_s, everything=True)
        self._enforcer.lift_limits()

    def take_report(self, report: FactsLearned | QueuesApplied, _now_s: float) -> None:
        if isinstance(report, FactsLearned):
            self.fabric.learn_facts(report)
        else:
            self._enforcer.queues_applied(report)

    def find(self, coflow_id: str, _now_s: float) -> CoflowRecord:
        record = self._ledger.find(coflow_id)
        if record is None:
            raise RefusalError(404, f'no coflow "{coflow_id}"; the last {self._config.history} to end are kept', "id")
        return record

    def end(self, coflow_id: str, state: State, now_s: float) -> CoflowRecord | Future[CoflowRecord]:
        """Complete or cancel a coflow. To ask twice is no fault."""
        record = self.find(coflow_id, now_s)
        if record.is_live:
            return self._ledger.end(record, state, now_s)
        if record.state != state:
            raise RefusalError(409, f"coflow {record.id} has already ended as {record.state}", "id")
        return record

    def show(self, record: CoflowRecord) -> Document:
        if record.is_live:
            documents.renumber_links(record, self.fabric.view)
        return documents.coflow_document(record, self._config.mtu, self._enforcer.unqueued.keys())

    def page(self, state: str | None, before: int | None, limit: int, now_s: float) -> Page:
        self._ledger.save(now_s)
        page = self._store.page(state, before, limit)
        live = self._ledger.live
        return Page([documents.summary_of(live[c["id"]]) if c["id"] in live else c for c in page.coflows], page.next)

    def topology(self, _now_s: float) -> Document:
        return documents.topology_document(self.fabric, self._ledger.open_flows())

    def health(self, _now_s: float) -> Document:
        queue_warnings = [f"port {port} has no queues: {why}" for port, why in self._enforcer.unqueued.items()]
        return {
            **self._sizes(),
            "coflows": len(self._ledger.live),
            "settled": self.fabric.is_settled and self._scheduler.is_ready and not self._scheduler.is_taking_over,
            "warnings": self.fabric.warnings + queue_warnings,
        }

    def metrics(self, now_s: float) -> bytes:
        self._ledger.save(now_s)
        by_state = self._store.count_by_state()
        return self._metrics.render(**self._sizes(), by_state=by_state, errors=self.fabric.fleet.error_count)

    def _sizes(self) -> dict[str, int]:
        fabric = self.fabric
        return {"switches": len(fabric.switches), "links": len(fabric.links.peer), "hosts": len(fabric.hosts.by_ip)}

    def _take_refusal(self, switch: Switch, change: Change, cause: str, now_s: float) -> None:
        """A coflow that a switch will not hold in full is taken out in full."""
        key, entry = change
        serial = None
        if isinstance(key, MeterId) and entry:
            serial = self._enforcer.serial_with_meter(switch.dpid, key)
        elif isinstance(entry, Rule) and split_cookie(entry.cookie)[0] >= Role.TRANSIT:
            serial = split_cookie(entry.cookie)[1]
        if serial in self._ledger.flows and (record := self._ledger.flows[serial][0]).is_live:
            self._ledger.end(record, "failed", now_s, f"switch {switch.id} refused an entry: {cause}")
