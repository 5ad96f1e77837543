"""One run of the policy, from the coflows' claims to their new allocations. It changes no coflow itself.

A wide coflow is gone through in slices, between which the loop does its other work.
"""

import logging
import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from typing import NamedTuple

from controller.coflows.allocating import allocation_of, told, with_broken_routes
from controller.coflows.claims import ClaimDraft, stand_in_for
from controller.coflows.damping import Damper
from controller.coflows.deadlines import LEAD_S, deadline_for, due_at_s
from controller.coflows.equipment import Equipment
from controller.coflows.errors import DeadlineError
from controller.coflows.jobs import Jobs
from controller.coflows.ledger import Ledger
from controller.coflows.promising import Outcome, Refusal, decide
from controller.coflows.records import Allocation, CoflowRecord, Failure, Phase
from controller.coflows.solver import Solver
from controller.coflows.solving import Claim, Grant
from controller.coflows.takeover import Takeover, search_for_ways
from controller.coflows.usage import Usage
from controller.fabric.fabric import Fabric
from controller.fabric.view import View
from corba.scheduling.problem import Routes

log = logging.getLogger(__name__)

SOLVER_FAILED = "the solver failed; /healthz and the controller's log say why"
_WIDE_FLOWS, _SLICE_FLOWS = 512, 128
_ALIKE = 10  # coflows are routed together if one has at most this many times the flows of the other


class Decision(NamedTuple):
    coflow_id: str
    outcome: Allocation | Failure | DeadlineError
    slice: list[int] | None = None  # the only flows that are new in it, if more slices are to come


Steps = Iterator[Decision | None]  # None is a pause


def is_wide(record: CoflowRecord) -> bool:
    return len(record.request.flows) > _WIDE_FLOWS


@dataclass
class Desk:
    """What all rounds work with, and what they tell each other."""

    fabric: Fabric
    ledger: Ledger
    usage: Usage
    solver: Solver
    jobs: Jobs
    takeover: Takeover
    equipment: Equipment
    damper: Damper
    mtu: int
    now_s: float = 0.0
    handovers: int = 0  # rises when one round leaves something to another
    stamps: Iterator[int] = field(default_factory=count)
    routing: dict[str, "Round"] = field(default_factory=dict)  # coflows that wait for routes, and who has them
    decided: dict[str, int] = field(default_factory=dict)  # the stamp of what each coflow was last given
    alone_s: dict[str, float] = field(default_factory=dict)  # what each would need with the network to itself
    # New coflows that do not come before all the wide ones, with the routes that an express round has found for them.
    behind: dict[str, tuple[View, Routes | None]] = field(default_factory=dict)

    def forget_ended(self) -> None:
        for known in self.decided, self.alone_s, self.behind:
            for coflow_id in known.keys() - self.ledger.live.keys():
                del known[coflow_id]
        self.damper.forget_ended()


class _Entry(NamedTuple):
    coflow_id: str
    claim: Claim
    numbers: list[int]  # the flow's number for each part of the claim


class Round:
    """An express round has a stand-in for each wide coflow, and decides only for those that come before them all.

    A coflow that needs routes is in one round at a time. Any other may be in several, and the latest counts.
    """

    def __init__(self, desk: Desk, *, is_express: bool, is_review: bool) -> None:
        self.is_express = is_express
        self.is_routing = False
        self.has_left_routing = False  # of coflows that are not like those that it routes
        self.is_overtaken = False
        self.view, self.links_version = desk.fabric.view, desk.fabric.links.version
        self.started_s = desk.now_s
        self.solving_s: float | None = None  # since when the solver has had it
        self.solved_in_s = 0.0
        self.steps = self._steps(is_review)
        self._desk = desk
        self._stamp = 0
        self._is_missed = False  # another round has had to do without a coflow that this one routes
        self._counted: set[str] = set()  # the coflows whose claims, if they have any, the solver has had
        self._grants: list[Outcome] = []

    def _steps(self, is_review: bool) -> Steps:
        desk = self._desk
        try:
            entries = self._chosen((yield from self._entries()))
            if not any(entry.numbers for entry in entries):
                return
            version = desk.ledger.demand_version if is_review else None
            job = desk.jobs.job(self.view, [entry.claim for entry in entries], desk.now_s, version)
            self.is_routing |= job.reroute
            self._grants, self.solving_s, self._stamp = [None] * len(entries), desk.now_s, next(desk.stamps)
            desk.solver.submit(decide, job, self._take_grants)
            while self.solving_s is not None:
                yield None
            if not (job.reroute and self.is_overtaken):  # the later round counts on the routes as they were
                yield from self._decisions(entries)
        finally:
            desk.handovers += self._is_missed
            desk.routing = {coflow_id: other for coflow_id, other in desk.routing.items() if other is not self}

    def _take_grants(self, grants: list[Outcome] | None, now_s: float) -> None:
        self.solved_in_s = now_s - (self.solving_s or now_s)
        self._grants, self.solving_s = grants or self._grants, None

    def _entries(self) -> Generator[Decision | None, None, list[_Entry]]:
        """The wide coflows are taken first, so that what is known of the others is fresh."""
        desk, live = self._desk, self._desk.ledger.live
        found: dict[str, _Entry | None] = {}
        for coflow_id in (wide := [record.id for record in live.values() if is_wide(record)]):
            if not (record := live.get(coflow_id)):
                continue
            if not self.is_express:
                found[coflow_id] = yield from self._entry(record)
            elif desk.ledger.awaited_by(record):
                self._counted.add(coflow_id)
            elif claim := stand_in_for(record, desk.alone_s.get(coflow_id, 0.0), self.view, desk.now_s):
                found[coflow_id] = _Entry(coflow_id, claim, [])
        for record in [record for record in live.values() if not is_wide(record)]:
            if not wide or record.phase is not Phase.PLANNING or (record.id in desk.behind) != self.is_express:
                found[record.id] = yield from self._entry(record)
            elif not self.is_express:
                desk.handovers += 1
        return [entry for coflow_id in live if (entry := found.get(coflow_id))]

    def _entry(self, record: CoflowRecord) -> Generator[Decision | None, None, _Entry | None]:
        """Claim for the flows that can be routed, and pause the rest."""
        desk, view = self._desk, self.view
        if desk.takeover.is_on and record.id not in desk.takeover.mendable:
            return None
        if other := desk.routing.get(record.id):
            other._is_missed = True
            return None
        self._counted.add(record.id)
        draft, stranded = ClaimDraft(record, view, desk.usage, desk.mtu), []
        for numbers in _slices(len(record.request.flows)):
            flows = [record.flow(number) for number in numbers if record.progress.flows[number].needs_bandwidth]
            lost = [flow for flow in flows if not draft.add(flow, desk.now_s)]
            search_for_ways(desk.fabric, view, lost, desk.now_s)
            stranded += lost
            if is_wide(record):
                yield None
        if not (latest := desk.ledger.live.get(record.id)):
            return None
        if stranded and latest.phase is Phase.PLANNING:
            if view is desk.fabric.view:
                yield Decision(record.id, Failure(f"{stranded[0].request.src} lost its route meanwhile"))
            desk.handovers += 1  # or else its hosts may be newer than this round
            return None
        if latest.allocation and any(flow.is_routed for flow in stranded):
            desk.decided[record.id] = next(desk.stamps)
            yield Decision(record.id, with_broken_routes(latest.allocation, [flow.number for flow in stranded]))
        if not draft.numbers:
            return None
        claim = draft.claim(desk.now_s, desk.ledger.senders_awaited_by(record))
        found_on, routes = desk.behind.get(record.id, (None, None))
        if found_on is view:
            claim = replace(claim, demand=replace(claim.demand, routes=routes))
        return _Entry(record.id, claim, draft.numbers)

    def _chosen(self, entries: list[_Entry]) -> list[_Entry]:
        """Of the coflows that need routes, only the oldest and those that should take about as long."""
        desk = self._desk
        unrouted = [entry for entry in entries if entry.claim.demand.routes is None]
        left = {entry.coflow_id for entry in unrouted if not _is_alike(entry.claim, unrouted[0].claim)}
        desk.routing |= {entry.coflow_id: self for entry in unrouted if entry.coflow_id not in left}
        self.is_routing, self.has_left_routing = bool(unrouted), bool(left)
        desk.handovers += bool(left)
        self._counted -= left
        return [entry for entry in entries if entry.coflow_id not in left]

    def _decisions(self, entries: list[_Entry]) -> Steps:
        desk, pairs = self._desk, list(zip(entries, self._grants, strict=True))
        # One flow cannot stand for a promise, so nothing is known to come before a wide coflow that has one.
        ranks = [
            grant.rank if isinstance(grant, Grant) and entry.claim.demand.due_s == math.inf else 0
            for entry, grant in pairs
            if not entry.numbers
        ]
        for entry, grant in sorted(pairs, key=lambda pair: len(pair[0].numbers) > _WIDE_FLOWS):
            record = desk.ledger.live.get(entry.coflow_id)
            if not (record and entry.numbers) or desk.decided.get(record.id, 0) > self._stamp:
                continue
            if entry.claim.is_new and record.phase is not Phase.PLANNING:  # an earlier round has admitted it meanwhile
                desk.handovers += 1
                continue
            is_asking = entry.claim.is_new and record.request.deadline_s is not None
            if grant is None:
                if record.phase is Phase.PLANNING:
                    yield Decision(record.id, Failure(SOLVER_FAILED))
            elif is_asking and (self.is_express or isinstance(grant, Grant)) and self._has_missed_a_promise(record):
                self._hand_over(record, grant)
            elif is_asking and (refusal := self._refusal(record, grant)):
                yield Decision(record.id, refusal)
            elif isinstance(grant, Grant):
                if entry.claim.held_s is not None or all(grant.rank < rank for rank in ranks):
                    yield from self._allocations(record, entry, grant)
                elif entry.claim.is_new:
                    self._hand_over(record, grant)
                elif entry.claim.demand.routes is None:  # its rates are too high for a moment, but it has routes again
                    yield from self._allocations(record, entry, grant)

    def _hand_over(self, record: CoflowRecord, outcome: Outcome) -> None:
        """Leave a new coflow to the next whole round."""
        self._desk.behind[record.id] = self.view, outcome.routes if isinstance(outcome, Grant) else None
        self._desk.handovers += 1

    def _has_missed_a_promise(self, asking: CoflowRecord) -> bool:
        """Whether the solver did not count some coflow that holds one, or that asked first and has had to ask again."""
        desk = self._desk
        missed = (
            each for each in desk.ledger.live.values() if each.request.deadline_s and each.id not in self._counted
        )
        return any(
            each.allocation or (each.id in desk.behind and each.registered_s < asking.registered_s) for each in missed
        )

    def _refusal(self, record: CoflowRecord, outcome: Grant | Refusal) -> DeadlineError | None:
        """A deadline is also refused if finding its routes has used up the time for it."""
        now_s = self._desk.now_s
        if isinstance(outcome, Grant) and now_s + outcome.alone_s + LEAD_S <= due_at_s(record):
            return None
        needed_s = outcome.alone_s if isinstance(outcome, Grant) else outcome.needed_s
        return DeadlineError(record.request.deadline_s or 0.0, deadline_for(now_s - record.registered_s + needed_s))

    def _allocations(self, before: CoflowRecord, entry: _Entry, grant: Grant) -> Steps:
        desk, numbers = self._desk, entry.numbers
        slices = list(_slices(len(numbers), numbers)) if is_wide(before) else [range(len(numbers))]
        for parts in slices:
            record = desk.ledger.live.get(before.id)
            if record is None or desk.decided.get(record.id, 0) > self._stamp:
                return
            desk.decided[record.id], desk.alone_s[record.id] = self._stamp, grant.alone_s
            equip = desk.equipment.for_one_coflow(self.view, desk.now_s)
            damp = partial(desk.damper.limit_bps, now_s=desk.now_s)
            allocation = allocation_of(record, numbers, parts, grant, self.view, desk.mtu, equip, damp)
            if parts is slices[-1] and not self._is_outdated(record, allocation):
                allocation = replace(told(record, allocation, numbers, grant, self.view), reviewed_s=desk.now_s)
                _log(before, allocation)
                desk.behind.pop(record.id, None)
                yield Decision(record.id, allocation)
            else:
                yield Decision(record.id, allocation, numbers[parts.start : parts.stop])
                yield None

    def _is_outdated(self, record: CoflowRecord, allocation: Allocation) -> bool:
        """A new coflow is not answered with a route that was cut during its solve; a later round finds another."""
        view = self._desk.fabric.view
        if record.phase is not Phase.PLANNING or view is self.view:
            return False
        return not all(flow.arcs_in(view) for flow in replace(record, allocation=allocation).flows() if flow.route)


def _is_alike(first: Claim, second: Claim) -> bool:
    fewer, more = sorted(len(claim.demand.bits) for claim in (first, second))
    is_same_kind = (first.is_new, first.demand.algorithm) == (second.is_new, second.demand.algorithm)
    return is_same_kind and more <= _ALIKE * max(fewer, _ALIKE)


def _slices(total: int, numbers: list[int] | None = None) -> Iterator[range]:
    """No slice parts two places that have the same of `numbers`, as the legs of a flow do."""
    start = 0
    while start < total:
        end = min(start + _SLICE_FLOWS, total)
        while numbers and end < total and numbers[end] == numbers[end - 1]:
            end += 1
        yield range(start, end)
        start = end


def _log(record: CoflowRecord, allocation: Allocation) -> None:
    if record.allocation is None or record.phase is Phase.PLANNING:
        log.info("coflow %s: planned by %s, CCT %.3f s", record.id, record.algorithm, allocation.forecast.cct_s)
        return
    pairs = zip(record.allocation.routes, allocation.routes, strict=True)
    if moved := sum(old.hops != new.hops for old, new in pairs if old and new):
        log.info("coflow %s: %d flows rerouted", record.id, moved)
    elif record.allocation.rate_bps != allocation.rate_bps:
        log.debug("coflow %s: new rates", record.id)
