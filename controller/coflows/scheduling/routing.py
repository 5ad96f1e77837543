"""Gets routes from the solver: at once for coflows that lack them, and in the background for those that could gain."""

import math
from collections import defaultdict, deque
from collections.abc import Callable
from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np

from controller.coflows import tuning
from controller.coflows.ledger.ledger import Ledger
from controller.coflows.scheduling.allocating import forecast_alone
from controller.coflows.scheduling.claims import Claim
from controller.coflows.scheduling.jobs import Jobs, Scope, are_few, channels_of
from controller.coflows.scheduling.plans import Plan, Plans, State, oldest_first
from controller.notices import Notices
from controller.workers import Worker
from corba.scheduling.live.routing import Routed, find_better_routes, find_routes
from corba.scheduling.problem import Floats, Routes


class _Kind(NamedTuple):
    """Coflows of one kind should take about as long, and are routed together."""

    is_new: bool
    algorithm: str
    digits: int  # of the number of flows, from two up


class Router:
    """Several jobs may be with the solver at once, so that a slow one holds up no other."""

    def __init__(
        self, ledger: Ledger, plans: Plans, jobs: Jobs, solver: Worker, give_up: Callable[[Plan], None], faults: Notices
    ) -> None:
        self._ledger = ledger
        self._plans = plans
        self._jobs = jobs
        self._solver = solver
        self._give_up = give_up
        self._faults = faults
        self._running: list[tuple[_Kind, float]] = []  # and since when

    @property
    def is_running(self) -> bool:
        return bool(self._running)

    def tick(self, now_s: float) -> None:
        kinds = defaultdict(list)
        for plan in self._plans.by_state[State.UNROUTED]:
            if claim := plan.claim:
                kinds[_Kind(plan.is_new, claim.demand.algorithm, len(str(max(len(claim.numbers), 10))))].append(plan)
        for kind, asking in sorted(kinds.items()):
            if len(self._running) >= (tuning.USUAL_ROUTINGS if kind.is_new else tuning.MOST_ROUTINGS):
                if now_s - self._running[-1][1] > tuning.LATELY_S:
                    text = f"the solver has {len(self._running)} long jobs, and new coflows wait"
                    self._faults.note("routing", f"{text}; use a quicker algorithm", now_s + 1)
            elif all(each != kind or now_s - since_s >= tuning.SOLVER_PATIENCE_S for each, since_s in self._running):
                self._start(kind, asking, now_s)

    def _start(self, kind: _Kind, asking: list[Plan], now_s: float) -> None:
        for plan in asking:
            self._plans.move(plan, State.ROUTING)
        booked = self._plans.booked  # a few are all looked at; of a crowd, those on the same hosts
        channels = channels_of(booked if are_few(booked.values()) else asking)
        rivals = self._jobs.rivals(asking, channels).items()
        scope = {plan: claim for plan, claim in rivals if not claim.demand.routes or _is_in_the_way(claim)}
        for plan in asking:  # flows that it has gained are routed around its others, which stay
            if (claim := plan.claim) and (kept := claim.kept):
                old, new = np.flatnonzero(kept.hops), np.flatnonzero(kept.hops == 0)
                scope[plan], scope[copy(plan)] = claim.only(new, None), claim.only(old, kept.select(old))
        self._running.append(running := (kind, now_s))
        self._solver.submit(find_routes, self._jobs.job(scope, now_s), partial(self._take, running, asking))

    def _take(
        self, running: tuple[_Kind, float], asking: list[Plan], found: list[Routed] | None, _now_s: float
    ) -> None:
        self._running.remove(running)
        for number, plan in enumerate(oldest_first(asking)):
            if not ((record := self._ledger.live.get(plan.id)) and plan.claim):
                continue
            if found is None:
                self._give_up(plan)
                continue
            routes, alone = found[number]
            if kept := plan.claim.kept:
                is_new = kept.hops == 0
                places = np.where(is_new, len(kept) + is_new.cumsum() - 1, np.arange(len(kept)))
                routes, alone = Routes.chained([kept, routes]).select(places), None
            if plan.claim.view.needed:
                routes = Routes.of([plan.claim.view.sparing(arcs, leg) for leg, arcs in enumerate(_listed(routes))])
            plan.forecast = forecast_alone(record, plan.claim, alone) if alone else plan.forecast
            self._plans.book(plan, plan.claim.on(routes))
            self._plans.move(plan, State.ROUTED)


class Rerouter:
    """After coflows, links or other traffic have changed, it goes through all the coflows, a few at a time."""

    def __init__(self, plans: Plans, jobs: Jobs, solver: Worker) -> None:
        self._plans = plans
        self._jobs = jobs
        self._solver = solver
        self._untried: deque[Plan] = deque()
        self._tried_on: tuple[object, Floats] | None = None
        self._due_s = 0.0

    def tick(self, now_s: float) -> None:
        if now_s < self._due_s:
            return
        self._due_s = now_s + tuning.REVIEW_S
        if scope := self._next_few():
            self._solver.submit(
                find_better_routes, self._jobs.job(scope, now_s, is_review=True), partial(self._take, scope, now_s)
            )
            self._due_s = math.inf
        elif self._has_changed():
            self._untried.extend(oldest_first(self._plans.by_id.values()))

    def _has_changed(self) -> bool:
        view = self._plans.view
        versions, available_bps = (self._plans.version, view), self._jobs.available_bps(view)
        if self._tried_on and self._tried_on[0] == versions:
            shift_bps = abs(available_bps - self._tried_on[1])
            if (shift_bps <= 2 * tuning.LOAD_NOISE * view.capacity_bps).all():
                return False
        self._tried_on = versions, available_bps
        return True

    def _next_few(self) -> Scope:
        scope: Scope = {}
        room = tuning.FEW_FLOWS
        while self._untried and len(scope) < tuning.FEW_COFLOWS:
            claim = self._plans.booked.get(self._untried[0])
            if claim and _is_in_the_way(claim):
                room -= len(claim.numbers)
                if scope and room < 0:
                    break
                scope[self._untried[0]] = claim
            self._untried.popleft()
        return scope

    def _take(self, scope: Scope, started_s: float, better: dict[int, Routes] | None, now_s: float) -> None:
        self._due_s = now_s + max(tuning.REVIEW_S, tuning.REROUTING_REST * (now_s - started_s))
        for number, (plan, asked) in enumerate(scope.items()):
            claim = self._plans.booked.get(plan)
            if not (better and number in better and claim and claim.view is asked.view):
                continue
            if claim.view.needed and not all(map(claim.view.allows, _listed(better[number]))):
                continue
            legs = np.flatnonzero(np.isin(asked.numbers, claim.numbers))  # some flows may have ended meanwhile
            if plan.state in (State.PLANNED, State.SHARING) and not plan.is_new and len(legs) == len(claim.numbers):
                self._plans.free(plan)
                self._plans.book(plan, claim.on(better[number].select(legs)))
                self._plans.move(plan, State.ROUTED)


def _listed(routes: Routes) -> list[list[int]]:
    return [routes[leg].tolist() for leg in range(len(routes))]


def _is_in_the_way(claim: Claim) -> bool:
    """A job that is between rounds will soon send again."""
    return not claim.held_s and (claim.demand.repeats or not claim.is_dormant)
