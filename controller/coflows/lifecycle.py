"""Builds the parts of a coflow's life, and runs them for the event loop."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Protocol

from controller.coflows import tuning
from controller.coflows.enforcement.agents import AgentOrders
from controller.coflows.enforcement.class_table import ClassTable
from controller.coflows.enforcement.enforcer import Enforcer, Receipt
from controller.coflows.enforcement.meters import Meters
from controller.coflows.enforcement.priorities import Priorities
from controller.coflows.enforcement.queues import Queues, WantQueues
from controller.coflows.ledger.ledger import Ledger
from controller.coflows.ledger.store import Store
from controller.coflows.model.errors import DeadlineError, UnavailableError
from controller.coflows.model.records import CoflowRecord, Phase
from controller.coflows.registration.admission import Admission
from controller.coflows.registration.bursts import Bursts
from controller.coflows.registration.confirmations import Answer, Confirmations
from controller.coflows.registration.renewal import check_renewal
from controller.coflows.scheduling.plugins import GuardedSolver, Plugins
from controller.coflows.scheduling.scheduler import Scheduler
from controller.coflows.scheduling.solver import Solver
from controller.coflows.scheduling.what_if import plan_alone
from controller.coflows.tracking.agent_counts import AgentCounts
from controller.coflows.tracking.head_starts import HeadStarts
from controller.coflows.tracking.idle_meters import IdleMeters
from controller.coflows.tracking.meter_counters import MeterCounters
from controller.coflows.tracking.observations import Observations
from controller.coflows.tracking.port_counters import PortCounters
from controller.coflows.tracking.rule_counters import RuleCounters
from controller.coflows.tracking.tracker import Tracker
from controller.config import Config
from controller.fabric.fabric import Fabric
from controller.fabric.paths import Drains
from controller.notices import Notices
from controller.openflow.entries import MeterId, Role, Rule, split_cookie
from controller.openflow.fleet import Refusal
from controller.openflow.reconciler import Reconciler
from controller.workers import Worker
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
        self._fabric = fabric
        self._agents = fabric.agents
        self._waits: list[tuple[Callable[[float], bool], float]] = []  # each is called until it has answered
        fabric.drains = store.drains()
        self.ledger = Ledger(store, writer, faults, self._take_end)
        for record in store.take_over(now_s):
            record = record.heard_at(now_s) if record.burst else record  # only its agents know whether it has stopped
            self.ledger.take_over(record if fabric.is_stated else record.without_hashed_routes())
        if store.clock_step_s > 1:
            text = f"the clock is {store.clock_step_s:,.0f} s behind the database; check the system's time"
            faults.note("clock", text, now_s + min(store.clock_step_s, _CLOCK_NOTICE_S))
        self.observations = Observations(self.ledger)
        ledger, seen = self.ledger, self.observations

        rule_counters = RuleCounters(config.mtu, fabric, ledger, seen)
        of_meters = MeterCounters(fabric, ledger, seen, reconciler), IdleMeters(fabric, ledger, seen, reconciler)
        of_switches = rule_counters, *of_meters, PortCounters(fabric, ledger, seen), HeadStarts(fabric, seen)
        sources = *(() if fabric.is_stated else of_switches), AgentCounts(config, fabric, ledger, seen)
        self._tracker = tracker = Tracker(config, fabric, ledger, seen, sources)
        reconciler.on_missing = rule_counters.rule_missing
        fabric.neighbours.has_flow = ledger.index.joins

        self._meters = Meters(fabric, ledger, is_on=config.enforcement in ("auto", "meters", "priorities"))
        self.queues = Queues(config, fabric, ledger, want_queues)
        priorities = Priorities(fabric, ledger, config.marks)
        class_table = ClassTable(reconciler, ledger, config.marks if config.ovsdb else ())
        fabric.fleet.on_introduced = class_table.meet
        on_switches = () if fabric.is_stated else (self._meters, self.queues, priorities, class_table)
        self.methods = *on_switches, AgentOrders(fabric.agents, fabric.agents.dscp)
        self._enforcer = Enforcer(ledger, reconciler, self.methods)
        fabric.fleet.fallbacks += priorities.fall_back, self._take_refusal

        self.plugins = Plugins(config, faults)
        solver, spare_solver = (GuardedSolver(each, self.plugins) for each in solvers)
        self.scheduler = Scheduler(config, fabric, ledger, seen, self.methods, solver, self._refuse, faults)
        self.confirmations = Confirmations(ledger, self._enforcer.is_confirmed, tracker.is_ready, observer.registered)
        what_if = partial(plan_alone, config, fabric, self.scheduler, spare_solver)
        self.admission = Admission(fabric, ledger, self.scheduler, self.confirmations, tracker.admit, what_if)
        ended = store.last_bursts(now_s - tuning.JOB_MEMORY_S)
        self.bursts = Bursts(config, fabric, ledger, seen, self.admission, ended)
        # Before any switch connects, or the rules that we take over would look unwanted.
        self.confirmations.expect(self._enforcer.follow_ledger(), now_s)

    def tick(self, now_s: float) -> None:
        """Do what goes by the clock."""
        self.now_s = now_s
        self.admission.tick(now_s)
        self._tracker.tick(now_s)
        self.bursts.tick(now_s)
        self.ledger.forget_ended(now_s)
        self._waits = [(answer, since_s) for answer, since_s in self._waits if not answer(now_s - since_s)]

    def schedule(self, now_s: float) -> None:
        self.scheduler.tick(now_s, is_registering=self.confirmations.is_registering)

    def enforce(self, now_s: float) -> None:
        """Let the switches and the agents hear of what has changed. They do not wait for the store."""
        self.confirmations.expect(self._enforcer.follow_ledger(), now_s)
        self._agents.send(now_s)
        if not self.scheduler.is_taking_over:
            self._enforcer.publish(now_s)

    def wind_down(self, _now_s: float) -> None:
        """Store everything and lift the limits. Coflows stay live, for the next controller to take over."""
        self.ledger.backlog.keep_counters()
        self._enforcer.follow_ledger()
        self._enforcer.lift_limits()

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
            self.confirmations.expect({coflow_id: Receipt({})}, now_s)
        else:
            return record
        return answer

    def renew(self, coflow_id: str, request: Coflow | None) -> CoflowRecord | None:
        """One that has ended is given as it is, and None for one that only the store may know."""
        if not (record := self.ledger.live.get(coflow_id)):
            return self.ledger.find(coflow_id)
        check_renewal(record, request or record.request)
        return self.ledger.renew(coflow_id, request or record.request)

    def reweight(self, coflow_id: str, weight: float, now_s: float) -> Answer | None:
        """Answer when the weight is stored, and the coflow has its new place. None unless it is live."""
        if coflow_id not in self.ledger.live:
            return None
        self.ledger.reweight(coflow_id, weight)
        backlog, answer, record = self.ledger.backlog, Answer(), self.ledger.live[coflow_id]

        def try_to_answer(waited_s: float) -> bool:
            is_placed = self.scheduler.has_placed(coflow_id) or waited_s > tuning.REMOVE_S
            if is_placed and backlog.is_stored(coflow_id):
                self.scheduler.forget_standings()
                answer.set_result(self.ledger.find(coflow_id) or record)
            elif (failure := backlog.failure(coflow_id)) or waited_s > tuning.CONFIRM_S:
                cause = failure or f"the database did not confirm it in {tuning.CONFIRM_S:g} s"
                answer.set_exception(UnavailableError(f"it has the weight, but a restart would undo that: {cause}"))
            return answer.done()

        self._waits.append((try_to_answer, now_s))
        return answer

    def drain(self, drains: Drains, now_s: float) -> Future[None]:
        """Take these in place of the present ones, and answer when the switches have their new routes."""
        self._fabric.drains, answer = drains, Future[None]()

        def try_to_answer(waited_s: float) -> bool:
            if (self.scheduler.has_followed_network and self._fabric.is_settled) or waited_s > tuning.REMOVE_S:
                answer.set_result(None)
            return answer.done()

        self._waits.append((try_to_answer, now_s))
        return answer

    def _take_end(self, record: CoflowRecord) -> None:
        self.bursts.take_end(record)
        self._observer.ended(record)

    def _refuse(self, coflow_id: str, refusal: DeadlineError) -> None:
        self.confirmations.refuse(coflow_id, refusal)
        self._observer.refused_deadline()

    def _take_refusal(self, refusal: Refusal, now_s: float) -> bool:
        """A flow can do without its meter, which gives True. A coflow that lacks a rule is taken out in full."""
        switch, key, entry = refusal[:3]
        serial, is_metered = None, isinstance(key, MeterId) and entry is not None
        if isinstance(key, MeterId) and entry:
            serial = self.ledger.index.meters.get((switch.dpid, key.number))
        elif isinstance(entry, Rule) and split_cookie(entry.cookie)[0] >= Role.TRANSIT:
            serial, is_metered = split_cookie(entry.cookie)[1], entry.meter is not None and not refusal.is_table_full
        if serial and (found := self.ledger.flow(serial)) and found[0].phase.is_live:
            if is_metered:
                self._meters.do_without(*found, refusal, now_s)
            else:
                self.ledger.end(
                    found[0].id, Phase.FAILED, now_s, f"switch {switch.id} refused an entry: {refusal.cause}"
                )
        return is_metered
