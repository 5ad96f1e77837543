"""Decides when the policy runs, and gives each coflow's new allocation. It changes no coflow itself."""

from collections.abc import Iterator
from dataclasses import replace

from controller.coflows.allocating import allocation_of, told
from controller.coflows.claims import ClaimDraft
from controller.coflows.confirmations import Answer
from controller.coflows.damping import Damper
from controller.coflows.equipment import Equipment
from controller.coflows.errors import UnavailableError
from controller.coflows.jobs import Jobs
from controller.coflows.ledger import Ledger
from controller.coflows.records import Allocation, CoflowRecord
from controller.coflows.rounds import SOLVER_FAILED, Decision, Desk, Round, is_wide
from controller.coflows.solver import Solver
from controller.coflows.solving import Grant, plan_alone, prepare
from controller.coflows.takeover import Takeover
from controller.coflows.usage import Usage
from controller.config import Config
from controller.fabric.fabric import Fabric
from controller.notices import Notices

MOST_ROUNDS, _USUAL_ROUNDS = 12, 8  # at once; the last few are kept for when a link has changed
_REVIEW_S = 0.1
_ROUTING_S = 0.3  # after which a round that is finding routes no longer holds up the next
_SHARING_S = 3.0  # and any other
_STALE_S = 0.05  # or any, once the network has changed
_GIVE_WAY_S = 0.03  # the longest that a wide coflow's next slice waits for a small one's registration


class Scheduler:
    """Runs the policy at once for an arrival, an end or a change in the network, and reviews it in between.

    What happens during a round is planned together in the next, which does not wait for one that takes long.
    Beside a wide coflow, each change also has an express round, which costs the same however wide that is.
    """

    def __init__(
        self,
        config: Config,
        fabric: Fabric,
        ledger: Ledger,
        usage: Usage,
        solvers: tuple[Solver, Solver],
        faults: Notices,
    ) -> None:
        self.is_ready = False
        self.equipment = Equipment(fabric, ledger, uses_meters=config.enforcement in ("auto", "meters"))
        solver, self._what_if_solver = solvers  # a plan that installs nothing never delays a reroute
        self.jobs, takeover, damper = Jobs(config, fabric), Takeover(fabric, ledger), Damper(ledger)
        self._desk = Desk(fabric, ledger, usage, solver, self.jobs, takeover, self.equipment, damper, config.mtu)
        self._faults = faults
        self._rounds: list[Round] = []
        self._seen: dict[bool, object] = {}  # the versions at the latest start, of an express round and of a whole one
        self._review_s = self._sliced_s = 0.0
        self._sharing_s = 0.0  # what the solver last took for a whole round with no routing
        self._planned_on = -1  # the version of the links that the latest whole round to end had
        self._wide: tuple[int, bool] = -1, False
        solver.prepare(prepare, config.algorithm, self._take_readiness)

    @property
    def is_taking_over(self) -> bool:
        return self._desk.takeover.is_on

    @property
    def is_busy(self) -> bool:
        """Whether a slice is waiting for the next tick."""
        return any(each.solving_s is None for each in self._rounds)

    def tick(self, now_s: float) -> Iterator[Decision]:
        """Give what the solver has decided, and start it again if that is due. Enter each before taking the next."""
        desk = self._desk
        desk.now_s = now_s
        for each in list(self._rounds):
            if each.solving_s is None and not self._gives_way(each, now_s):
                yield from self._advance(each)
        if not self.is_ready:
            return
        desk.takeover.tick(now_s)
        for is_express in (True, False) if self._has_wide() else (False,):
            while new := self._start(now_s, is_express=is_express):
                if not self._gives_way(new, now_s):
                    yield from self._advance(new)
                if not new.has_left_routing:
                    break

    def plan(self, record: CoflowRecord, answer: Answer) -> None:
        """Answer with the allocation that a coflow would have with the live network to itself."""
        desk, view = self._desk, self._desk.fabric.view
        draft = ClaimDraft(record, view, desk.usage, desk.mtu)
        for flow in record.open_flows():
            if flow.progress.needs_bandwidth:
                draft.add(flow, record.registered_s)
        if not (numbers := draft.numbers):
            answer.set_result(replace(record, allocation=Allocation.empty(len(record.request.flows))))
            return

        def take(grant: Grant | None, _now_s: float) -> None:
            if grant is None:
                answer.set_exception(UnavailableError(SOLVER_FAILED))
            else:
                allocation = allocation_of(record, numbers, range(len(numbers)), grant, view, desk.mtu)
                answer.set_result(replace(record, allocation=told(record, allocation, numbers, grant, view)))

        job = desk.jobs.job(view, [draft.claim(record.registered_s)], record.registered_s)
        self._what_if_solver.submit(plan_alone, job, take)

    def _take_readiness(self, trouble: str | None, _now_s: float) -> None:
        self.is_ready = True
        self._faults.note("cache", trouble) if trouble else self._faults.clear("cache")

    def _has_wide(self) -> bool:
        ledger = self._desk.ledger
        if self._wide[0] != ledger.demand_version:
            self._wide = ledger.demand_version, any(map(is_wide, ledger.live.values()))
        return self._wide[1]

    def _gives_way(self, current: Round, now_s: float) -> bool:
        """Whether a wide coflow's next slice waits for a small one that has just come. A reroute waits for nobody."""
        desk = self._desk
        if current.is_express or not self._has_wide() or self._planned_on != desk.fabric.links.version or desk.behind:
            return False
        registering = (each for each in desk.ledger.live.values() if each.phase.is_registering and not is_wide(each))
        if now_s - self._sliced_s < _GIVE_WAY_S and any(now_s - each.registered_s < _REVIEW_S for each in registering):
            return True
        self._sliced_s = now_s
        return False

    def _start(self, now_s: float, *, is_express: bool) -> Round | None:
        desk, takeover = self._desk, self._desk.takeover
        versions = desk.ledger.demand_version, desk.fabric.version, desk.handovers, takeover.is_on, takeover.mendable
        is_review = self._seen.get(is_express) == versions
        if not desk.ledger.live or (is_review and (is_express or now_s < self._review_s)):
            return None
        earlier = [each for each in self._rounds if each.is_express == is_express]
        if not all(self._may_be_overtaken(each, now_s, is_review=is_review) for each in earlier):
            return None
        has_new_links = all(each.links_version != desk.fabric.links.version for each in earlier)
        if len(self._rounds) >= (MOST_ROUNDS if has_new_links else _USUAL_ROUNDS):
            if now_s - self._rounds[-1].started_s > _SHARING_S:
                text = f"the solver has {len(self._rounds)} long jobs, and new coflows wait; use a quicker algorithm"
                self._faults.note("rounds", text, now_s + 1)
            return None
        for each in earlier:
            each.is_overtaken = True
        self._seen[is_express] = versions
        self._rounds.append(new := Round(desk, is_express=is_express, is_review=is_review))
        return new

    def _may_be_overtaken(self, earlier: Round, now_s: float, *, is_review: bool) -> bool:
        if earlier.solving_s is None or (is_review and earlier not in self._desk.routing.values()):
            return False
        usual_s = 0.0 if earlier.is_express else self._sharing_s
        is_stale = earlier.view is not self._desk.fabric.view
        patience_s = (_STALE_S if is_stale else _ROUTING_S if earlier.is_routing else _SHARING_S) + 2 * usual_s
        return earlier.has_left_routing or now_s - earlier.solving_s >= patience_s

    def _advance(self, current: Round) -> Iterator[Decision]:
        """Take a round to its next pause, or its end. One that has raised is at its end the next time."""
        for decision in current.steps:
            if decision is None:
                return
            yield decision
        self._rounds.remove(current)
        now_s = self._desk.now_s
        if not current.is_express:
            # A long search for routes says nothing of what the next review will cost.
            busy_s = now_s - current.started_s - (current.solved_in_s if current.is_routing else 0.0)
            self._review_s = now_s + max(_REVIEW_S, 5 * busy_s)
            self._sharing_s = self._sharing_s if current.is_routing else min(current.solved_in_s, _SHARING_S)
            self._planned_on = current.links_version
            self._desk.forget_ended()
