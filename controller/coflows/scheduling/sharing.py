"""Gets rates from the solver, for the coflows that have changed and their rivals, and takes them into their plans."""

import math
from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from controller.coflows import tuning
from controller.coflows.scheduling.allocating import ending_at
from controller.coflows.scheduling.jobs import Jobs, Scope, are_few, channels_of
from controller.coflows.scheduling.plans import Plan, Plans, State
from controller.workers import Worker
from corba.scheduling.live.claims import Claims, Flags
from corba.scheduling.live.granting import Grants, grant
from corba.scheduling.problem import Floats
from corba.scheduling.sharing.classes import NO_CLASS


class _Asked(NamedTuple):
    scope: Scope
    uncut: Scope  # the same, with all of a wide rival's flows
    claims: Claims
    changed: set[Plan]
    is_whole: bool  # or else a rival whose rates stand keeps its loans, rank and forecast too
    at_s: float


class Sharer:
    """One job at a time is with the solver, so each counts on the rates that the last gave, and no link is overbooked.

    What happens meanwhile is planned together in the next.
    """

    def __init__(
        self,
        plans: Plans,
        jobs: Jobs,
        solver: Worker,
        refresh: Callable[[Plan], object],
        write: Callable[[Plan], None],
        refuse: Callable[[Plan, float], None],
        give_up: Callable[[Plan], None],
    ) -> None:
        self.is_running = False
        self.shared_count = 0  # of the jobs that have come back
        self.wants_review = False  # of every coflow's rates, rank and forecast
        self._plans = plans
        self._jobs = jobs
        self._solver = solver
        self._refresh = refresh
        self._write = write
        self._refuse = refuse
        self._give_up = give_up
        self._incomplete_s = math.inf  # since when some coflow's rates have not been booked

    def is_due(self, now_s: float) -> bool:
        """After a change in the network it waits a moment for the other coflows' claims and repairs."""
        plans = self._plans
        unbooked = chain(
            *(plans.by_state[each] for each in (State.STALE, State.CLAIMING, State.UNROUTED, State.ROUTING))
        )
        is_incomplete = any(not plan.is_new and plan not in plans.booked for plan in unbooked)
        self._incomplete_s = min(self._incomplete_s, now_s) if is_incomplete else math.inf
        if self.is_running or (is_incomplete and now_s - self._incomplete_s < tuning.SOLVER_PATIENCE_S):
            return False
        return bool(self.wants_review or plans.freed or self._changed())

    def start(self, now_s: float) -> None:
        plans, changed = self._plans, self._changed()
        channels, plans.freed = plans.freed | channels_of(changed), set()
        scope, is_whole = self._scope(changed, channels)
        for plan in changed:
            plans.move(plan, State.SHARING)
        scope = {plan: claim for plan, claim in scope.items() if not plan.is_new or plan.state is State.SHARING}
        self.wants_review = False
        if scope:
            job, uncut = self._jobs.job(scope, now_s, is_review=not channels), {p: plans.booked[p] for p in scope}
            asked = _Asked(scope, uncut, job.claims, set(changed), is_whole, now_s)
            self._solver.submit(grant, job, partial(self._take, asked))
            self.is_running = True

    def _changed(self) -> list[Plan]:
        """A new deadline waits until every promise is booked."""
        routed = self._plans.by_state[State.ROUTED]
        is_complete = self._incomplete_s == math.inf
        return [plan for plan in routed if is_complete or not (plan.is_new and plan in self._plans.promises)]

    def _scope(self, changed: list[Plan], channels: set[int]) -> tuple[Scope, bool]:
        """A change's whole circle of rivals if that is small, and else the direct ones; and whether it is whole.

        Promises are kept together, so one whose circle is not whole, or that hurries other coflows, brings in all.
        """
        plans, jobs = self._plans, self._jobs
        circle, chained = jobs.circle(channels), plans.chained()
        near = plans.users_of(channels) if circle is None else circle
        takes_all = self.wants_review or near & chained or (circle is None and near & plans.promises)
        if takes_all:
            circle = set(plans.booked) if are_few(plans.booked.values()) else None
        for plan in (circle or set()) | (plans.promises | chained if takes_all else set()):
            self._refresh(plan)
        scope = jobs.everyone() if takes_all else jobs.rivals(changed, channels | channels_of(circle or ()))
        return scope, self.wants_review or circle is not None

    def _take(self, asked: _Asked, grants: Grants | None, now_s: float) -> None:
        scope, uncut, before, changed, is_whole, started_s = asked
        self.is_running, plans, demands = False, list(scope), before.demands
        self.shared_count += 1
        if grants is None:
            for plan in [plan for plan in changed if plan.state is State.SHARING]:
                self._give_up(plan)
            return
        is_changed = np.array([plan in changed for plan in plans])
        ranks = grants.rank if is_whole else _ranks_among(grants.rank, np.array([p.rank for p in plans]), is_changed)
        is_changed |= demands.most_by_coflow(grants.rate_bps != before.rate_bps)
        is_changed |= grants.priority_class != before.priority_class
        is_few = are_few(scope.values())
        is_pressing = is_changed | (demands.most_by_coflow(grants.limit_bps != before.limit_bps) & is_whole)
        for number in range(len(plans)) if is_whole else np.flatnonzero(is_changed).tolist():
            plan, legs = plans[number], demands.flows_of(number)
            if plan.state is State.ENDED:
                continue
            needed_s = now_s - started_s + grants.refused.get(number, grants.alone_s[number])
            if number in grants.refused or (plan.is_new and needed_s > demands.due_s[number]):  # as the solver was slow
                self._refuse(plan, demands.age_s[number] + needed_s)
                continue
            claim, finish_s = scope[plan], grants.finish_s[legs]
            plan.take_rates(claim, grants.rate_bps[legs], grants.limit_bps[legs])
            if plan.forecast and (plan.is_new or (plan.is_resized and plan.state is State.SHARING)):
                plan.forecast, plan.is_resized = ending_at(plan.forecast, claim, finish_s, len(plan.rate_bps)), False
            if claim is uncut[plan]:
                plan.eta_s, plan.granted_s = None if claim.is_stranded else float(finish_s.max()), started_s
            plan.is_new, plan.granted, plan.rank = False, uncut[plan], float(ranks[number])
            had_class, plan.priority_class = plan.priority_class != NO_CLASS, int(grants.priority_class[number])
            is_enforced_anew = had_class != (plan.priority_class != NO_CLASS)
            plan.unwritten.update((uncut[plan] if is_enforced_anew else claim).numbers.tolist())
            if is_changed[number]:
                self._plans.book(plan, plan.claim)
            if plan.state is State.SHARING:
                self._plans.move(plan, State.PLANNED)
            if is_pressing[number] or is_few:
                self._write(plan)


def _ranks_among(order: Floats, old: Floats, is_changed: Flags) -> Floats:
    """The old ranks, with each changed coflow between those of its rivals, where the job's order has it."""
    stays = ~(is_changed | np.isnan(order) | np.isnan(old))
    if not stays.any():
        return order
    places, ranks = np.sort(order[stays]), np.sort(old[stays])
    ranks = np.concatenate([[ranks[0] - 1], ranks, [ranks[-1] + 1]])
    between = (ranks[np.searchsorted(places, order)] + ranks[np.searchsorted(places, order, "right") + 1]) / 2
    return np.where(stays, old, np.where(np.isnan(order), np.nan, between))
