"""The coflows. Nothing else replaces a record, and each change goes to the backlog, to be stored."""

import logging
import random
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from controller.coflows import tuning
from controller.coflows.ledger.backlog import Backlog
from controller.coflows.ledger.flow_index import FlowIndex
from controller.coflows.ledger.store import Store
from controller.coflows.model.progress import FlowProgress, Progress
from controller.coflows.model.records import BEHIND_OTHERS, Allocation, CoflowRecord, FlowRecord, Phase
from controller.coflows.model.verdicts import measured_cct_s, what_is_presumed, why_it_waits
from controller.notices import Notices
from controller.openflow.match import FlowMatch
from controller.workers import Worker
from corba.coflow import Coflow

log = logging.getLogger(__name__)

_LAST_SERIAL = 0xFFFFFFFF


class Ledger:
    """Holds the live coflows and those that have just ended. The history is the store's."""

    def __init__(self, store: Store, writer: Worker, faults: Notices, on_end: Callable[[CoflowRecord], None]) -> None:
        self.index = FlowIndex()  # for others to read
        self.flow_count = 0  # of the live coflows
        self._demand_changes: dict[str, None] = {}
        self._keys: dict[str, str] = {}  # the live coflows' ids, by their idempotency keys
        self._followers: dict[str, list[str]] = {}  # by live coflow: those that were registered to come after it
        self._on_end = on_end
        self._live: dict[str, CoflowRecord] = {}
        self._lingering: dict[str, CoflowRecord] = {}  # oldest first
        self._unkept: set[str] = set()  # changed by a slice, and to be stored after the last
        self._serial = random.getrandbits(31)
        self.backlog = Backlog(store, writer, self._live, faults)

    def take_over(self, record: CoflowRecord) -> None:
        """Take on a live coflow from the store."""
        log.info("coflow %s: taken over, %s", record.id, record.phase.state)
        self.backlog.take_over(record)
        progress = record.progress
        if record.request.deadline_s is not None:
            progress = progress.unwatched(flow.size_bytes for flow in record.request.flows)
        self._add(replace(record, progress=progress, started_s=record.started_s or record.registered_s))

    @property
    def live(self) -> Mapping[str, CoflowRecord]:
        return self._live

    def flows(self) -> Iterator[tuple[CoflowRecord, FlowRecord]]:
        """The flows that switches are to know of: the open ones of live coflows, and of those just completed."""
        return filter(None, map(self.flow, self.index.flows))

    def flow(self, serial: int) -> tuple[CoflowRecord, FlowRecord] | None:
        """One of `flows`."""
        if not (known := self.index.flows.get(serial)):
            return None
        record = self._live.get(known.coflow_id) or self._lingering[known.coflow_id]
        return record, record.flow(known.number)

    def held(self, coflow_id: str) -> CoflowRecord | None:
        """A coflow that is live or has just ended."""
        return self._live.get(coflow_id) or self._lingering.get(coflow_id)

    def find(self, coflow_id: str) -> CoflowRecord | None:
        """A coflow of which the store may not know the latest."""
        return self.held(coflow_id) or self.backlog.ended.get(coflow_id)

    def find_by_key(self, key: str, stored: CoflowRecord | None) -> CoflowRecord | None:
        """`stored` is what the store had under this key a moment ago."""
        live = self._live.get(self._keys.get(key, ""))
        records = live, *self.backlog.ended.values(), stored and (self.find(stored.id) or stored)
        return next((record for record in records if record and record.idempotency_key == key), None)

    def awaited_by(self, record: CoflowRecord) -> list[CoflowRecord]:
        """The live coflows that must complete before this one gets bandwidth."""
        return [self._live[coflow_id] for coflow_id in record.request.after if coflow_id in self._live]

    def senders_awaited_by(self, record: CoflowRecord) -> list[CoflowRecord]:
        """Those, but in place of one that has sent all and only waits in its turn, what that waits for."""
        senders, seen, coming = [], set(), self.awaited_by(record)
        while coming:
            if (earlier := coming.pop()).id not in seen:
                seen.add(earlier.id)
                further = [] if earlier.progress.needs_bandwidth else self.awaited_by(earlier)
                coming += further
                senders += [] if further else [earlier]
        return senders

    def followers_of(self, coflow_id: str) -> list[CoflowRecord]:
        """The live coflows that come after it, or after those."""
        found, coming = dict[str, CoflowRecord](), [coflow_id]
        while coming:
            later = [each for each in self._followers.get(coming.pop(), ()) if each in self._live and each not in found]
            found |= {each: self._live[each] for each in later}
            coming += later
        return list(found.values())

    def rival_of(self, match: FlowMatch) -> CoflowRecord | None:
        """The live coflow with a flow that switches could not tell from this one."""
        return next(filter(None, map(self._live.get, self.index.owners_of_twins(match))), None)

    def take_changes(self) -> dict[str, set[int]]:
        """By coflow, the serials of the flows whose entries may have changed since the last call."""
        return self.index.take_changes()

    def take_demand_changes(self) -> Iterable[str]:
        """The coflows that have asked for bandwidth or freed some since the last call, new ones in their order."""
        changes, self._demand_changes = self._demand_changes, {}
        return changes

    def admit(self, record: CoflowRecord, now_s: float) -> None:
        """Take on a coflow that has no allocation yet."""
        count = len(record.request.flows)
        serials, flows = self._begin(record.progress.flows, now_s)
        record = replace(
            record, serials=serials, progress=Progress(flows, lapse="waited" if self.awaited_by(record) else None)
        )
        if not record.progress.needs_bandwidth:
            record = replace(record, allocation=Allocation.empty(count), phase=Phase.INSTALLING, started_s=now_s)
        self._add(record)
        log.info("coflow %s: registered, %d flows, name %r", record.id, count, record.request.name)
        if record.progress.is_done and not self.awaited_by(record):
            self.end(record.id, Phase.COMPLETED, now_s)

    def extend(self, coflow_id: str, gain: CoflowRecord, now_s: float) -> CoflowRecord:
        """Add the flows of a drafted coflow to a live one."""
        before, (serials, flows) = self._live[coflow_id], self._begin(gain.progress.flows, now_s)
        progress = replace(before.progress, flows=before.progress.flows + flows, sent_s=None, trouble=None)
        record = replace(
            before,
            request=replace(before.request, flows=before.request.flows + gain.request.flows),
            progress=replace(progress, quiet_s=0.0, idle_s=0.0),
            allocation=before.allocation and before.allocation.gaining(len(flows)),
            serials=before.serials + serials,
            source_bytes={**gain.source_bytes, **before.source_bytes},
            gained_count=before.gained_count + len(flows),
        )
        self._put(record, range(len(before.serials), len(record.serials)))
        self._demand_changes[coflow_id] = None
        self.flow_count += len(flows)
        log.log(logging.DEBUG if record.burst else logging.INFO, "coflow %s: %d more flows", coflow_id, len(flows))
        return record

    def withdraw(self, coflow_id: str, why: str) -> None:
        """Forget a coflow that is still being planned, and so is neither stored nor known to anyone."""
        self._unkept.discard(coflow_id)
        log.info("coflow %s: refused, %s", coflow_id, why)
        self._drop(record := self._live.pop(coflow_id))
        for serial in record.serials:
            self.index.remove(serial)

    def allocate(self, coflow_id: str, allocation: Allocation, numbers: Iterable[int], *, is_whole: bool) -> None:
        """Give the flows with these numbers new routes, rates or loans. Unless it `is_whole`, more slices are to come.

        Loans, a wide coflow's rates and rates that are only a forecast change too often to be stored at once.
        """
        before = self._live[coflow_id]
        old = before.allocation or Allocation.empty(len(allocation.routes))
        phase = Phase.INSTALLING if before.phase is Phase.PLANNING and is_whole else before.phase
        record = self._live[coflow_id] = replace(before, allocation=allocation, phase=phase)
        has_new_rates, has_class = old.rate_bps != allocation.rate_bps, allocation.priority_class is not None
        is_new = (old.routes, old.priority_class, before.phase) != (allocation.routes, allocation.priority_class, phase)
        if is_new or (has_new_rates and not has_class and len(allocation.routes) <= tuning.FEW_FLOWS):
            self._unkept.add(coflow_id)
        if is_whole and coflow_id in self._unkept:
            self._keep(record)
        numbers = allocation.flows_changed_from(old, numbers)
        if not before.allocation:  # a flow that passes no switch gets nothing, but its sender's agent must hear of it
            numbers = sorted({*numbers, *(n for n, flow in enumerate(record.progress.flows) if flow.is_hidden)})
        changed = [number for number in numbers if not record.progress.flows[number].is_done]
        if changed or (has_new_rates and has_class):  # which say whether it is active or waiting
            self.index.update(record, changed)

    def advance(self, coflow_id: str, progress: Progress, moved: Iterable[int], now_s: float) -> None:
        """Take a coflow's progress, in which the flows numbered in `moved` are new. With its last flow it completes."""
        before = self._live.get(coflow_id) or self._lingering[coflow_id]
        pairs = [(number, before.progress.flows[number], progress.flows[number]) for number in moved]
        turned = [
            n for n, old, new in pairs if (old.is_done, old.needs_bandwidth) != (new.is_done, new.needs_bandwidth)
        ]
        if any(new.has_lost_counters_since(old) or new.lost_entry > old.lost_entry for _, old, new in pairs):
            self.backlog.keep_counters()  # ours is now the only count
        record = replace(before, progress=progress)
        if not record.phase.is_live:
            self._keep(record)
            return
        self._live[coflow_id] = record
        if turned:
            self._put(record, turned)
        # One that repeats wakes at every round, and the next review is soon enough for that.
        has_woken = before.progress.is_dormant and not (progress.is_dormant or record.request.repeats)
        # Once it has sent all, others can have its bandwidth while we make sure that it has ended.
        if has_woken or (turned and progress.needs_bandwidth != before.progress.needs_bandwidth):
            self._demand_changes[coflow_id] = None
        if progress.is_done and not self.awaited_by(record):
            self.end(coflow_id, Phase.COMPLETED, now_s)

    def renew(self, coflow_id: str, request: Coflow) -> CoflowRecord:
        """The owner of a live coflow that repeats is alive. Its request may have new sizes."""
        before = self._live[coflow_id]
        self._live[coflow_id] = record = replace(before, progress=replace(before.progress, idle_s=0.0))
        if request != before.request:
            log.info("coflow %s: new sizes", coflow_id)
            self._keep(replace(record, request=request))
            self._demand_changes[coflow_id] = None
        return self._live[coflow_id]

    def reweight(self, coflow_id: str, weight: float) -> None:
        log.info("coflow %s: weight %g", coflow_id, weight)
        self._keep(replace(self._live[coflow_id], given_weight=weight))
        self._demand_changes[coflow_id] = None

    def confirm(self, coflow_id: str, now_s: float) -> CoflowRecord:
        """The switches hold a live coflow's allocation, so it now has the phase that follows from that."""
        before = self._live[coflow_id]
        reason = why_it_waits(before, self.awaited_by(before))
        phase = Phase.WAITING if reason else Phase.ACTIVE
        if (phase, reason) != (before.phase, before.reason):
            is_routine = before.progress.turn and {reason, before.reason} == {None, BEHIND_OTHERS}
            level = logging.DEBUG if is_routine else logging.INFO
            log.log(level, "coflow %s: %s%s", coflow_id, phase.state, f", {reason}" if reason else "")
            self._keep(replace(before, phase=phase, reason=reason, started_s=before.started_s or now_s))
        return self._live[coflow_id]

    def end(self, coflow_id: str, phase: Phase, now_s: float, reason: str | None = None) -> None:
        """Complete, cancel or fail a live coflow. Those that come after it fail unless it has completed."""
        self._end(coflow_id, phase, now_s, reason)
        ended = deque([(coflow_id, phase)])
        while ended:
            earlier_id, phase = ended.popleft()
            for later in filter(None, map(self._live.get, self._followers.pop(earlier_id, ()))):
                if phase is not Phase.COMPLETED:
                    why = f"it comes after coflow {earlier_id}, which has ended as {phase.state}"
                    self._end(later.id, Phase.FAILED, now_s, why)
                    ended.append((later.id, Phase.FAILED))
                elif later.progress.is_done and not self.awaited_by(later):
                    self._end(later.id, Phase.COMPLETED, now_s, released_s=now_s)
                    ended.append((later.id, Phase.COMPLETED))
                else:
                    self._demand_changes[later.id] = None
                    self.index.update(later, ())  # so that it is confirmed anew, with its present reason

    def _end(
        self, coflow_id: str, phase: Phase, now_s: float, reason: str | None = None, released_s: float = 0.0
    ) -> None:
        """One that fails before it is answered gives up its key."""
        before = self._live[coflow_id]
        record = replace(before, phase=phase, reason=reason, ended_s=now_s)
        if phase is Phase.FAILED and before.phase.is_registering:
            record = replace(record, idempotency_key=None)
        elif phase is Phase.COMPLETED:
            measured_s = measured_cct_s(record, released_s, now_s)
            record = replace(record, measured_cct_s=measured_s, reason=what_is_presumed(record))
            reason = f"measured {record.measured_cct_s:.3f} s, planned {record.forecast.cct_s:.3f} s"
        log.info("coflow %s: %s%s", coflow_id, phase.state, f", {reason}" if reason else "")
        self._put(record, [flow.number for flow in before.open_flows()])
        self._drop(before)
        self._on_end(record)

    def forget_ended(self, now_s: float) -> None:
        """Leave to the history those that ended a moment ago."""
        while (oldest := next(iter(self._lingering.values()), None)) and now_s - (
            oldest.ended_s or 0
        ) > tuning.LINGER_S:
            for serial in oldest.serials:
                self.index.remove(serial)
            del self._lingering[oldest.id]

    def _begin(self, flows: Sequence[FlowProgress], now_s: float) -> tuple[tuple[int, ...], tuple[FlowProgress, ...]]:
        """New flows' serials, and their progress with its clocks set."""
        serials = tuple((self._serial + number) % _LAST_SERIAL + 1 for number in range(len(flows)))
        self._serial += len(flows)
        return serials, tuple(flow._replace(read_s=now_s, moved_s=now_s) for flow in flows)

    def _add(self, record: CoflowRecord) -> None:
        self._put(record, range(len(record.serials)))
        self._demand_changes[record.id] = None
        self.flow_count += len(record.serials)
        if record.idempotency_key is not None:
            self._keys[record.idempotency_key] = record.id
        for earlier in self.awaited_by(record):
            self._followers.setdefault(earlier.id, []).append(record.id)

    def _drop(self, record: CoflowRecord) -> None:
        """Undo `_add` for a coflow that is no longer live."""
        self._demand_changes[record.id] = None
        self.flow_count -= len(record.serials)
        if record.idempotency_key is not None:
            del self._keys[record.idempotency_key]

    def _keep(self, record: CoflowRecord) -> None:
        self._unkept.discard(record.id)
        self.backlog.keep(record)
        if record.phase.is_live:
            self._live[record.id] = record
        else:
            self._live.pop(record.id, None)
            self._lingering[record.id] = record

    def _put(self, record: CoflowRecord, numbers: Iterable[int]) -> None:
        """Keep a record in which the flows with these numbers have changed in a way that switches must hear of."""
        self._keep(record)
        self.index.update(record, numbers)
