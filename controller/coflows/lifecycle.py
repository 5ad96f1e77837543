"""Joins the parts of a coflow's life. Whatever the scheduler and the tracker find goes into the ledger here."""

from typing import Protocol

from controller.coflows.admission import Admission
from controller.coflows.confirmations import Answer, Confirmations
from controller.coflows.enforcer import Enforcer, Receipt, WantQueues
from controller.coflows.errors import DeadlineError
from controller.coflows.ledger import Ledger
from controller.coflows.records import CoflowRecord, Failure, Phase
from controller.coflows.renewal import check_renewal
from controller.coflows.scheduler import Scheduler
from controller.coflows.solver import Solver
from controller.coflows.store import Store
from controller.coflows.tracker import Tracker
from controller.coflows.usage import Usage
from controller.coflows.workers import Worker
from controller.config import Config
from controller.fabric.fabric import Fabric
from controller.notices import Notices
from controller.openflow.entries import MeterId, Role, Rule, split_cookie
from controller.openflow.fleet import Refusal
from controller.openflow.reconciler import Reconciler
from corba.coflow import Coflow

_CLOCK_NOTICE_S = 60.0


class Observer(Protocol):
    def registered(self, record: CoflowRecord, install_s: float, /) -> None: ...

    def refused_deadline(self) -> None: ...

    def ended(self, record: CoflowRecord, /) -> None: ...


class Lifecycle:
    def __init__(
        self,
        config: Config,
        fabric: Fabric,
        reconciler: Reconciler,
        store: Store,
        writer: Worker,
        solvers: tuple[Solver, Solver],
        want_queues: WantQueues,
        observer: Observer,
        faults: Notices,
        now_s: float,
    ) -> None:
        self.now_s = now_s  # at the latest tick
        self._observer = observer
        self.ledger = Ledger(store, writer, faults, observer.ended)
        for record in store.take_over(now_s):
            self.ledger.take_over(record)
        if store.clock_step_s > 1:
            text = f"the clock is {store.clock_step_s:,.0f} s behind the database; check the system's time"
            faults.note("clock", text, now_s + min(store.clock_step_s, _CLOCK_NOTICE_S))
        self.enforcer = Enforcer(self.ledger, fabric, reconciler, want_queues, is_lending=config.lending)
        self._usage = Usage(fabric, self.ledger)
        self.scheduler = Scheduler(config, fabric, self.ledger, self._usage, solvers, faults)
        self._tracker = Tracker(config, fabric, self.ledger, self._usage, self.enforcer.counting)
        counters = self._tracker.counters
        self.confirmations = Confirmations(
            self.ledger, self.enforcer.is_confirmed, counters.has_baseline, self._take_registration
        )
        self.admission = Admission(fabric, self.ledger, self.scheduler, self.confirmations, counters.sources.mark)
        fabric.fleet.fallbacks.append(self._take_refusal)
        reconciler.on_missing = counters.rule_missing
        # Before any switch connects, or the rules that we take over would look unwanted.
        self.confirmations.expect(self.enforcer.follow_ledger(), now_s)

    def tick(self, now_s: float) -> None:
        """Do what goes by the clock."""
        self.now_s = now_s
        self.admission.tick(now_s)
        for advance in self._tracker.tick(now_s):
            self.ledger.advance(advance.coflow_id, advance.progress, advance.moved, now_s)
            if advance.failure:
                self._fail(advance.coflow_id, advance.failure, now_s)
        self._usage.poll(now_s)
        self.ledger.forget_ended(now_s)

    def schedule(self, now_s: float) -> None:
        for coflow_id, decision, only in self.scheduler.tick(now_s):
            if isinstance(decision, Failure):
                self._fail(coflow_id, decision, now_s)
            elif isinstance(decision, DeadlineError):
                self.ledger.withdraw(coflow_id, str(decision))
                self.confirmations.refuse(coflow_id, decision)
                self._observer.refused_deadline()
            else:
                self.ledger.allocate(coflow_id, decision, only)

    def enforce(self, now_s: float) -> None:
        """Let the switches hear of what has changed. They do not wait for the store."""
        self.confirmations.expect(self.enforcer.follow_ledger(), now_s)
        if not self.scheduler.is_taking_over:
            self.enforcer.publish_queues(now_s)

    def wind_down(self, _now_s: float) -> None:
        """Store everything and lift the limits. Coflows stay live, for the next controller to take over."""
        self.ledger.backlog.keep_counters()
        self.enforcer.lift_limits()
        self.enforcer.follow_ledger()

    def end(self, coflow_id: str, phase: Phase, now_s: float) -> Answer | CoflowRecord | None:
        """Complete or cancel a coflow, and answer when that is stored and its entries are gone.

        One that has ended already is given as it is, and None for one that only the store may know.
        """
        record, answer = self.ledger.find(coflow_id), Answer()
        if record and record.phase.is_live:
            self.ledger.end(coflow_id, phase, now_s)
            self.confirmations.answer_later(coflow_id, answer)
        elif record and record.phase is phase and not self.ledger.backlog.holds(record):
            self.ledger.backlog.keep(record)
            self.confirmations.answer_later(coflow_id, answer)
            self.confirmations.expect({coflow_id: Receipt({}, 0)}, now_s)
        else:
            return record
        return answer

    def renew(self, coflow_id: str, request: Coflow | None) -> CoflowRecord | None:
        """One that has ended is given as it is, and None for one that only the store may know."""
        if not (record := self.ledger.live.get(coflow_id)):
            return self.ledger.find(coflow_id)
        check_renewal(record, request or record.request)
        return self.ledger.renew(coflow_id, request or record.request)

    def _take_registration(self, record: CoflowRecord, install_s: float) -> None:
        self.scheduler.jobs.note_install(install_s, self.now_s)
        self._observer.registered(record, install_s)

    def _fail(self, coflow_id: str, failure: Failure, now_s: float) -> None:
        if coflow_id in self.ledger.live:
            self.ledger.end(coflow_id, Phase.FAILED, now_s, failure.reason)

    def _take_refusal(self, refusal: Refusal, now_s: float) -> bool:
        """A flow can do without its meter, which gives True. A coflow that lacks a rule is taken out in full."""
        switch, key, entry = refusal[:3]
        serial, is_metered = None, isinstance(key, MeterId) and entry is not None
        if isinstance(key, MeterId) and entry:
            serial = self.ledger.meters.get((switch.dpid, key.number))
        elif isinstance(entry, Rule) and split_cookie(entry.cookie)[0] >= Role.TRANSIT:
            serial, is_metered = split_cookie(entry.cookie)[1], entry.meter is not None and not refusal.is_table_full
        if serial and (found := self.ledger.flow(serial)) and found[0].phase.is_live:
            if not is_metered:
                self._fail(found[0].id, Failure(f"switch {switch.id} refused an entry: {refusal.cause}"), now_s)
            elif allocation := self.scheduler.equipment.without_meter(*found, refusal, now_s):
                self.ledger.allocate(found[0].id, allocation)
        return is_metered
