"""Takes each coflow that has changed through the states of planning, and reviews them all in between."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress

from controller.coflows import tuning
from controller.coflows.enforcement.method import Method
from controller.coflows.ledger.ledger import Ledger
from controller.coflows.model.deadlines import offer_s
from controller.coflows.model.errors import DeadlineError
from controller.coflows.model.records import Phase
from controller.coflows.scheduling.allocating import Writer, forecast_alone
from controller.coflows.scheduling.claims import Claimant
from controller.coflows.scheduling.jobs import Jobs
from controller.coflows.scheduling.plans import Plan, Plans, State
from controller.coflows.scheduling.routing import Rerouter, Router
from controller.coflows.scheduling.sharing import Sharer
from controller.coflows.scheduling.solver import Solver
from controller.coflows.scheduling.standings import Place, Standings
from controller.coflows.scheduling.takeover import Takeover, search_for_ways
from controller.coflows.tracking.observations import Observations
from controller.config import Config
from controller.fabric.fabric import Fabric
from controller.notices import Notices
from corba.scheduling.live.loading import prepare
from corba.scheduling.sharing.classes import NO_CLASS

SOLVER_FAILED = "the solver failed; /healthz and the controller's log say why"

Work = Iterator[None]  # it pauses after each slice


class Scheduler:
    """Work on a wide coflow, and a review of many, is done a slice at a time between the loop's other work."""

    def __init__(
        self,
        config: Config,
        fabric: Fabric,
        ledger: Ledger,
        observations: Observations,
        methods: Sequence[Method],
        solver: Solver,
        on_refused: Callable[[str, DeadlineError], None],
        faults: Notices,
    ) -> None:
        self.is_ready = False
        self.plans = plans = Plans(fabric.view)
        self.claimant = Claimant(ledger, observations, config.mtu)
        self.jobs = jobs = Jobs(config, fabric, plans)
        self._fabric = fabric
        self._ledger = ledger
        self._on_refused = on_refused
        self._faults = faults
        self._takeover = Takeover(fabric, ledger)
        self._writer = Writer(config, ledger, methods)
        self._router = Router(ledger, plans, jobs, solver, self._give_up, faults)
        self._rerouter = Rerouter(plans, jobs, solver)
        refresh, write = (lambda plan: self._do(self._refresh(plan))), (lambda plan: self._do(self._write(plan)))
        self._sharer = Sharer(plans, jobs, solver, refresh, write, self._refuse, self._give_up)
        self._work: deque[Work] = deque()
        self._review = self._next_review()
        self._is_reviewing = False
        self._is_mending = False  # the network has changed, and the work that this made is not done
        self._now_s = self._sliced_s = self._arrived_s = 0.0
        self._standings: Standings | None = None
        self._stood: tuple[object, float] = None, 0.0  # of what they were made, and when
        solver.prepare(prepare, config.algorithm, self._take_readiness)

    @property
    def is_taking_over(self) -> bool:
        return self._takeover.is_on

    @property
    def is_busy(self) -> bool:
        """Whether a slice is waiting for the next tick."""
        return bool(self.plans.by_id and self._is_reviewing) or bool(self._work)

    @property
    def has_followed_network(self) -> bool:
        """Whether every coflow has its routes and rates on the network as it is now."""
        return not self.plans.by_id or (self.plans.view is self._fabric.view and not self._is_mending)

    def has_placed(self, coflow_id: str) -> bool:
        """Whether the plans have taken in every change to a coflow."""
        self._follow_ledger()
        return (plan := self.plans.by_id.get(coflow_id)) is None or plan.state is State.PLANNED

    def places(self, ids: Iterable[str]) -> tuple[Standings | None, dict[str, Place | None]]:
        """The standings, and these coflows' places. One that is newer than the standings is set beside them."""
        plans, standings = self.plans, self._standings
        if not (ids := [each for each in ids if each in plans.by_id]):
            return None, {}
        version = plans.version, plans.view, self._sharer.shared_count
        if not standings or (version != self._stood[0] and self._now_s - self._stood[1] >= standings.lasts_s):
            standings = Standings(plans.by_id.values(), plans.view, self.jobs.latest_available_bps(plans.view))
            self._standings, self._stood = standings, (version, self._now_s)
        return standings, {each: standings.by_id.get(each) or Place.of(plans.by_id[each]) for each in ids}

    def forget_standings(self) -> None:
        self._standings = None

    def tick(self, now_s: float, *, is_registering: bool) -> None:
        """Slices give way for a moment while a new coflow `is_registering`, unless they are mending routes."""
        self._now_s, plans = now_s, self.plans
        self._follow_ledger()
        if not self.is_ready:
            return
        self._takeover.tick(now_s)
        if not (plans.by_id or self._work):
            return
        if not self._sharer.is_running and plans.view is not self._fabric.view:
            plans.follow(self._fabric.view)
            self._is_mending = True
        for plan in list(plans.by_state[State.STALE]) if plans.view is self._fabric.view else ():
            if not self._takeover.is_on or plan.id in self._takeover.mendable:
                self._do(self._claim(plan))
        has_just_arrived = is_registering and now_s - self._arrived_s < tuning.SOLVER_PATIENCE_S
        if self._is_mending or not has_just_arrived or now_s - self._sliced_s > tuning.GIVE_WAY_S:
            self._sliced_s = now_s
            if self._work:
                self._do(self._work.popleft())
            if not self._takeover.is_on:
                self._is_reviewing = next(self._review, False)
        self._is_mending &= bool(self._work) or len(plans.by_state[State.PLANNED]) < len(plans.by_id)
        self._router.tick(now_s)
        if not (self._takeover.is_on or self._fabric.is_stated):
            self._rerouter.tick(now_s)
        if self._sharer.is_due(now_s):
            self._sharer.start(now_s)

    def check(self) -> None:
        """Raise AssertionError unless the whole state of planning is sound. Call it between ticks."""
        self._follow_ledger()
        plans = self.plans
        plans.check(self._ledger.live)
        assert self._sharer.is_running or not plans.by_state[State.SHARING], "nobody is finding their rates"
        assert self._router.is_running or not plans.by_state[State.ROUTING], "nobody is finding their routes"
        assert self._work or not plans.by_state[State.CLAIMING], "nobody is making their claims"
        for plan in plans.by_state[State.PLANNED]:
            record = self._ledger.live[plan.id]
            assert record.phase is not Phase.PLANNING or (plan.unwritten and self._work), f"{plan.id} is forgotten"
            for number in plan.granted.numbers.tolist() if plan.granted else ():
                flow = record.flow(number)
                is_written = number not in plan.unwritten and flow.progress.needs_bandwidth and flow.is_routed
                assert not is_written or flow.rate_bps == plan.rate_bps[number], f"{plan.id} differs from the ledger"

    def _take_readiness(self, trouble: str | None, _now_s: float) -> None:
        self.is_ready = True
        self._faults.note("cache", trouble) if trouble else self._faults.clear("cache")

    def _follow_ledger(self) -> None:
        for coflow_id in self._ledger.take_demand_changes():
            record, plan = self._ledger.live.get(coflow_id), self.plans.by_id.get(coflow_id)
            if plan and record:
                plan.follow_sizes(record)
                self.plans.outdate(plan)
            elif plan:
                self.plans.remove(plan)
            elif record:
                self.plans.add(record)
                self._arrived_s = self._now_s

    def _do(self, work: Work) -> None:
        """Do one slice now, and leave any others for later."""
        with suppress(StopIteration):
            next(work)
            self._work.append(work)

    def _claim(self, plan: Plan) -> Work:
        plans, view = self.plans, self.plans.view
        plans.move(plan, State.CLAIMING)
        try:
            claim, stranded = yield from self.claimant.claim(self._ledger.live[plan.id], plan.claim, view, self._now_s)
        except Exception:
            self._give_up(plan)
            raise
        if plan.id not in self._ledger.live:
            return
        search_for_ways(self._fabric, view, stranded, self._now_s)
        if stranded and plan.is_new and view is self._fabric.view:
            self._give_up(plan, f"{stranded[0].request.src} lost its route meanwhile")
        elif stranded and plan.is_new:  # its hosts may be newer than the view
            plans.move(plan, State.STALE)
        else:
            plans.free(plan)
            self._writer.pause(plan, stranded)
            plans.book(plan, claim)
            if claim and claim.demand.routes and plan.is_new and self._fabric.is_stated:
                alone = self.jobs.alone_on_spread(claim, claim.demand.routes)
                plan.forecast = forecast_alone(self._ledger.live[plan.id], claim, alone)
            plans.move(plan, State.PLANNED if not claim else State.ROUTED if claim.demand.routes else State.UNROUTED)

    def _refresh(self, plan: Plan) -> Work:
        """Bring a planned coflow's claim up to date, which is no reason to give it new rates."""
        before, record, view = plan.claim, self._ledger.live.get(plan.id), self.plans.view
        if not record or plan.state is not State.PLANNED or self._is_fresh(plan):
            return
        claim, stranded = yield from self.claimant.claim(record, before, view, self._now_s)
        search_for_ways(self._fabric, view, stranded, self._now_s)
        if plan.state is State.PLANNED and plan.claim is before and view is self.plans.view:
            is_same_way = not (claim and not claim.demand.routes) and not any(flow.is_routed for flow in stranded)
            self.plans.book(plan, claim) if is_same_way else self.plans.outdate(plan)

    def _next_review(self) -> Iterator[bool]:
        """Rest, refresh every claim, have the solver share everything, and write every plan.

        Each pause says whether there is more to do at once.
        """
        sharer = self._sharer
        try:
            ended_s = self._now_s
            while not self._is_review_due(ended_s):
                yield False
            yield from self._for_all(self._refresh)
            sharer.wants_review = True
            while sharer.wants_review or sharer.is_running:
                yield False
            yield from self._for_all(self._write)
        finally:  # so that a fault stops only this review
            self._review = self._next_review()

    def _is_review_due(self, last_s: float) -> bool:
        """After a rest that grows with its cost, unless changes have had every claim made anew meanwhile."""
        cost_flows = self._ledger.flow_count + tuning.COFLOW_COST_FLOWS * len(self.plans.by_id)
        since_s = self._now_s - max(tuning.REVIEW_S, cost_flows / tuning.REVIEWED_FLOWS_PER_S)
        stale = (plan.claim for plan in self.plans.by_state[State.PLANNED] if not self._is_fresh(plan))
        return last_s <= since_s and any(not claim or claim.made_s <= since_s for claim in stale)

    def _is_fresh(self, plan: Plan) -> bool:
        """A coflow with a class has no meters to read, so nothing new is seen of it between polls."""
        lasts_s = tuning.REVIEW_S / 4 if plan.priority_class == NO_CLASS else tuning.POLL_S
        return plan.claim is not None and self._now_s - plan.claim.made_s < lasts_s

    def _for_all(self, step: Callable[[Plan], Work]) -> Iterator[bool]:
        room = tuning.SLICE_FLOWS
        for plan in list(self.plans.by_id.values()):
            if room <= 0:
                room = tuning.SLICE_FLOWS
                yield True
            yield from (True for _ in step(plan))
            room -= tuning.COFLOW_COST_FLOWS + len(plan.rate_bps)

    def _write(self, plan: Plan) -> Work:
        return self._writer.write(plan, self._now_s)

    def _refuse(self, plan: Plan, needed_s: float) -> None:
        if record := self._ledger.live.get(plan.id):
            refusal = DeadlineError(
                record.request.deadline_s or 0.0, offer_s(needed_s), self.jobs.why_no_promise(plan.claim)
            )
            self._ledger.withdraw(plan.id, str(refusal))
            self._on_refused(plan.id, refusal)

    def _give_up(self, plan: Plan, why: str = SOLVER_FAILED) -> None:
        """A new coflow fails. Any other keeps what it has until the next review."""
        if plan.id in self._ledger.live and plan.is_new:
            self._ledger.end(plan.id, Phase.FAILED, self._now_s, why)
        elif plan.id in self._ledger.live:
            self.plans.move(plan, State.PLANNED)
