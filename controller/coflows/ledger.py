"""The live coflows, and their changes of state."""

import logging
import random
import sqlite3
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import dataclass, field

from controller.api.metrics import Metrics
from controller.api.service import RefusalError
from controller.coflows.enforcer import Enforcer, Receipt
from controller.coflows.records import CoflowRecord, FlowRecord
from controller.coflows.store import Store
from controller.openflow.match import FlowMatch
from corba.documents import State

log = logging.getLogger(__name__)

_CONFIRM_S = 20.0  # longer than it takes to drop a silent switch and route around it
_REMOVE_S = 3.0
_LINGER_S = 1.25  # a completed flow keeps its last rule until the counters have caught up with its sender
_SAVE_S = 5.0


@dataclass
class _Wait:
    record: CoflowRecord
    receipt: Receipt
    since_s: float
    answers: list[Future[CoflowRecord]] = field(default_factory=list)
    refusal: RefusalError | None = None


class Ledger:
    """A change is stored before switches hear of it, and a state is claimed only once they have confirmed it."""

    def __init__(self, store: Store, enforcer: Enforcer, metrics: Metrics) -> None:
        self.live: dict[str, CoflowRecord] = {}
        self.flows: dict[int, tuple[CoflowRecord, FlowRecord]] = {}  # by serial; ended flows linger for a moment
        self.version = 0  # rises when bandwidth is asked for or freed
        self._store = store
        self._enforcer = enforcer
        self._metrics = metrics
        self._serial = random.getrandbits(31)
        self._between: defaultdict[tuple[str, ...], dict[FlowMatch, CoflowRecord]] = defaultdict(dict)
        self._registering: dict[str, list[Future[CoflowRecord]]] = {}
        self._installing: dict[str, _Wait] = {}
        self._removing: list[_Wait] = []
        self._lingering: dict[str, CoflowRecord] = {}
        self._unsaved: dict[str, CoflowRecord] = {}
        self._unstored: dict[str, CoflowRecord] = {}  # ended, but live in a database that could not be written
        self._saved_s = 0.0
        for record in store.live():
            log.info("coflow %s: taken over, %s", record.id, record.state)
            self._enter(record)
            record.started_s = record.started_s or record.registered_s
            enforcer.install(self.open_flows(record))

    def open_flows(self, record: CoflowRecord | None = None) -> Iterator[FlowRecord]:
        """The unfinished flows of one coflow, or of all."""
        return (flow for r in ([record] if record else self.live.values()) for flow in r.flows if not flow.done)

    def find(self, coflow_id: str) -> CoflowRecord | None:
        held = self.live.get(coflow_id) or self._lingering.get(coflow_id) or self._unstored.get(coflow_id)
        return held or self._store.find(coflow_id)

    def find_by_key(self, key: str) -> CoflowRecord | None:
        if stored := self._store.find_by_key(key):
            return self.find(stored.id)
        return next((r for r in (*self.live.values(), *self._unsaved.values()) if r.idempotency_key == key), None)

    def rival_of(self, match: FlowMatch) -> CoflowRecord | None:
        """The live coflow with a flow that switches could not tell from this one."""
        rivals = self._between.get(match[:3], {})
        twin = match.twin_among(rivals)
        return rivals[twin] if twin else None

    def admit(self, record: CoflowRecord, answers: list[Future[CoflowRecord]], now_s: float) -> None:
        """Take on a coflow. The answers come once it has been planned, stored and installed."""
        for flow in self.open_flows(record):
            self._serial = flow.serial = self._serial % 0xFFFFFFFF + 1
            flow.progress.read_s = flow.progress.moved_s = now_s
        self._enter(record)
        self._registering[record.id] = answers
        log.info("coflow %s: registered, %d flows, name %r", record.id, len(record.flows), record.name)
        if not any(self.open_flows(record)):
            record.started_s = now_s
            self.end(record, "completed", now_s)

    def when_registered(self, record: CoflowRecord, answer: Future[CoflowRecord]) -> None:
        if record.id in self._registering:
            self._registering[record.id].append(answer)
        else:
            answer.set_result(record)

    def install(self, record: CoflowRecord, now_s: float) -> None:
        """Act on new routes or rates."""
        self._unsaved[record.id] = record
        since_s = self._installing[record.id].since_s if record.id in self._installing else now_s
        self._installing[record.id] = _Wait(record, self._enforcer.install(self.open_flows(record)), since_s)

    def finish_flow(self, record: CoflowRecord, flow: FlowRecord) -> None:
        self._release([flow])
        flow.done = True
        flow.progress.payload_bytes = max(flow.progress.payload_bytes, flow.size_bytes)
        self._unsaved[record.id] = record

    def end(
        self, record: CoflowRecord, state: State, now_s: float, reason: str | None = None, status: int = 503
    ) -> Future[CoflowRecord]:
        """End a live coflow. The answer comes when its entries are gone. `status` is for a registration in progress."""
        flows = list(self.open_flows(record))
        receipt = self._release(flows, keep_counting=state == "completed")
        wait = _Wait(record, receipt, now_s, self._registering.pop(record.id, []))
        if wait.answers and state == "failed":
            wait.refusal, record.idempotency_key = RefusalError(status, f"nothing is installed: {reason}"), None
        record.state, record.reason, record.ended_s = state, reason, now_s
        if state == "completed":
            counted = all(flow.progress.sent_s for flow in flows)
            last_s = max(flow.progress.end_s for flow in record.flows) if counted and record.flows else now_s
            record.measured_cct_s = max(0.0, last_s - (record.started_s or now_s))
            reason = f"measured {record.measured_cct_s:.3f} s, planned {record.cct_s:.3f} s"
            for flow in flows:
                flow.done = True
        log.info("coflow %s: %s%s", record.id, state, f", {reason}" if reason else "")
        self._metrics.ended(record)
        del self.live[record.id]
        self._installing.pop(record.id, None)
        self._unsaved[record.id] = self._lingering[record.id] = record
        self.version += 1
        wait.answers.append(answer := Future[CoflowRecord]())
        self._removing.append(wait)
        return answer

    def note_change(self, record: CoflowRecord) -> None:
        self._unsaved[record.id] = record

    def save(self, now_s: float, *, everything: bool = False) -> None:
        """Store what has changed. Counters are totals, so progress alone need not be stored often."""
        if everything or now_s - self._saved_s > _SAVE_S:
            self._saved_s = now_s
            self._unsaved.update((r.id, r) for r in self.live.values() if r.id not in self._registering)
            self._unsaved, self._unstored = self._unsaved | self._unstored, {}
        if not self._unsaved:
            return
        records, self._unsaved = list(self._unsaved.values()), {}
        try:
            self._store.save(records)
        except sqlite3.Error as error:
            log.error("cannot store coflows: %s", error)
            for record in records:
                if record.id in self._registering:
                    self.end(record, "failed", now_s, f"the database cannot be written: {error}")
                elif record.started_s and not record.is_live:
                    self._unstored[record.id] = record

    def settle(self, now_s: float) -> None:
        """Give the answers that switches' confirmations allow."""
        for wait in list(self._installing.values()):
            if self._enforcer.is_confirmed(wait.receipt):
                del self._installing[wait.record.id]
                self._confirm(wait, now_s)
            elif wait.record.id in self._registering and now_s - wait.since_s > _CONFIRM_S:
                self.end(wait.record, "failed", now_s, f"the switches did not confirm it in {_CONFIRM_S:g} s")
        waits, self._removing = self._removing, []
        for wait in waits:
            removed = self._enforcer.is_confirmed(wait.receipt) or now_s - wait.since_s > _REMOVE_S
            if not removed or wait.record.id in self._unsaved:
                self._removing.append(wait)
                continue
            for answer in wait.answers:
                answer.set_exception(wait.refusal) if wait.refusal else answer.set_result(wait.record)
        while self._lingering and now_s - ((oldest := next(iter(self._lingering.values()))).ended_s or 0) > _LINGER_S:
            del self._lingering[oldest.id]
            self._enforcer.remove(flow for flow in oldest.flows if flow.done)
            for flow in oldest.flows:
                self.flows.pop(flow.serial, None)

    def _enter(self, record: CoflowRecord) -> None:
        self.live[record.id] = record
        self.version += 1
        for flow in self.open_flows(record):
            self.flows[flow.serial] = record, flow
            self._between[flow.match[:3]][flow.match] = record

    def _release(self, flows: list[FlowRecord], *, keep_counting: bool = False) -> Receipt:
        for flow in flows:
            del self._between[flow.match[:3]][flow.match]
            if not self._between[flow.match[:3]]:
                del self._between[flow.match[:3]]
        return self._enforcer.remove(flows, keep_counting=keep_counting)

    def _confirm(self, wait: _Wait, now_s: float) -> None:
        record = wait.record
        before = record.state, record.reason
        flows = [(number, flow) for number, flow in enumerate(record.flows) if flow.needs_bandwidth]
        record.state, record.reason = "active", None
        if stranded := next(((number, flow.match) for number, flow in flows if not flow.routed), None):
            number, match = stranded
            record.state, record.reason = "waiting", f"flows[{number}] has no route from {match.src} to {match.dst}"
        elif flows and not any(flow.rate_bps for _, flow in flows):
            record.state, record.reason = "waiting", "other coflows come first"
        if (record.state, record.reason) != before:
            log.info("coflow %s: %s%s", record.id, record.state, f", {record.reason}" if record.reason else "")
            self._unsaved[record.id] = record
        if record.id in self._registering:
            record.started_s = now_s
            self._metrics.installed(record.solve_s, now_s - wait.since_s)
            for answer in self._registering.pop(record.id):
                answer.set_result(record)
