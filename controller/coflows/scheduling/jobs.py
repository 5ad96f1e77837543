"""Chooses the coflows that a change concerns, and puts their claims and the network's load in a job for the solver."""

import time
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

import numpy as np

from controller.coflows import tuning
from controller.coflows.scheduling.claims import Claim
from controller.coflows.scheduling.classes import classes_on, guarding, why_no_promise
from controller.coflows.scheduling.plans import Plan, Plans, oldest_first
from controller.config import Config
from controller.fabric.fabric import Fabric
from controller.fabric.view import View
from corba.scheduling.algorithms import Options
from corba.scheduling.live.claims import Claims, Classes, Job, Lending
from corba.scheduling.live.guarding import plugins_of
from corba.scheduling.live.spreading import bad_luck, solution_on_spread
from corba.scheduling.policy.beliefs import DOUBT
from corba.scheduling.problem import Floats, Routes
from corba.scheduling.sharing.batch import Demands
from corba.scheduling.solution import Solution

Scope = dict[Plan, Claim]  # oldest first


class Jobs:
    def __init__(self, config: Config, fabric: Fabric, plans: Plans) -> None:
        self._config = config
        self._fabric = fabric
        self._plans = plans
        self._lending: tuple[object, Lending] | None = None
        self._classes: tuple[object, Classes] | None = None
        self._latest: tuple[View, Floats] | None = None

    def everyone(self) -> Scope:
        return {plan: self._plans.booked[plan] for plan in oldest_first(self._plans.booked)}

    def circle(self, channels: set[int]) -> set[Plan] | None:
        """The users of these channels, their rivals, and so on; or None if those are not few."""
        circle, booked = set[Plan](), self._plans.booked
        while new := self._plans.users_of(channels) - circle:
            circle |= new
            if not are_few([booked[plan] for plan in circle]):
                return None
            channels = set[int]().union(*(booked[plan].channels for plan in new))
        return circle

    def rivals(self, changed: Collection[Plan], channels: set[int]) -> Scope:
        """The changed coflows, and the users of these channels."""
        claims, booked = {plan: plan.claim for plan in changed if plan.claim}, self._plans.booked
        everyone = oldest_first({*claims, *self._plans.users_of(channels)})
        return {plan: claims.get(plan) or booked[plan].near(channels) for plan in everyone}

    def available_bps(self, view: View) -> Floats:
        """By channel: what other traffic leaves for coflows."""
        config, capacity_bps = self._config, np.maximum(view.capacity_bps, 1.0)
        unused_bps = capacity_bps - view.by_channel(self._fabric.estimator.background_bps)
        return np.minimum(np.maximum(unused_bps, capacity_bps * config.coflow_share), self._usable_bps(view))

    def latest_available_bps(self, view: View) -> Floats:
        """What the latest job counted on, which costs nothing to find."""
        return self._latest[1] if self._latest and self._latest[0] is view else self.available_bps(view)

    def job(self, scope: Mapping[Plan, Claim], now_s: float, *, is_review: bool = False, is_alone: bool = False) -> Job:
        """A job that `is_alone` takes no account of the live coflows."""
        config, view = self._config, next(iter(scope.values())).view
        available_bps, classes = self.available_bps(view), self._classes_on(view) if config.is_classed else None
        self._latest = view, available_bps
        if classes:
            promises = self._plans.promises if view is self._plans.view else ()
            lending = guarding(channels_of(promises), view, classes) if promises else None
        else:
            lending = self._lending_on(view) if config.lending else None
        claims = _batch(scope, now_s)
        node_ids = tuple(view.position) if plugins_of(config.policy, claims.demands) else ()
        return Job(
            view.arcs,
            available_bps,
            np.minimum(available_bps + view.capacity_bps * tuning.LOAD_NOISE, self._usable_bps(view)),
            np.zeros(len(available_bps)) if is_alone else self._plans.booked_bps.copy(),
            claims,
            config.policy,
            Options(time_limit_s=config.solve_limit_s, node_ids=node_ids),
            tuning.MARGIN,
            lending,
            tuning.NOISE_S * is_review,
            classes,
            tuning.BRIEF_S * config.spares_brief,
        )

    def alone_on_spread(self, claim: Claim, routes: Routes) -> Solution:
        """Where the network routes, a coflow's time alone is quick to find, and needs no solver."""
        return solution_on_spread(claim.problem(self.available_bps(claim.view)), routes, time.perf_counter())

    def why_no_promise(self, claim: Claim | None) -> str | None:
        """Why no deadline at all can be promised on a claim's routes, if so."""
        if not (claim and self._config.is_classed):
            return None
        links = (claim.view.links[each] for each in sorted(claim.channels))
        return next(filter(None, (why_no_promise(self._fabric, claim.view, link) for link in links)), None)

    def _usable_bps(self, view: View) -> Floats:
        return np.maximum(view.capacity_bps, 1.0) * (1 - self._config.headroom)

    def _lending_on(self, view: View) -> Lending:
        fabric = self._fabric
        if self._lending is None or self._lending[0] != (view, fabric.unqueued):
            is_queued = [
                fabric.may_have_queues(link.source_port, link.capacity) and link.source_port not in fabric.unqueued
                for link in view.links
            ]
            # Meters that added up to more than a link would leave it to chance whose packets its queue drops.
            lendable_bps = view.capacity_bps / tuning.METER_SLACK
            self._lending = (view, fabric.unqueued), Lending(lendable_bps, np.array(is_queued, np.bool_))
        return self._lending[1]

    def _classes_on(self, view: View) -> Classes:
        fabric = self._fabric
        if self._classes is None or self._classes[0] != (view, fabric.unmarking, fabric.agents.abilities):
            made_on = view, fabric.unmarking, fabric.agents.abilities
            self._classes = made_on, classes_on(fabric, view, len(self._config.dscp))
        return self._classes[1]


def are_few(claims: Collection[Claim]) -> bool:
    return len(claims) <= tuning.FEW_COFLOWS and sum(len(claim.numbers) for claim in claims) <= tuning.FEW_FLOWS


def channels_of(plans: Iterable[Plan]) -> set[int]:
    return set[int]().union(*(plan.claim.channels for plan in plans if plan.claim))


def _batch(scope: Mapping[Plan, Claim], now_s: float) -> Claims:
    claims, position = scope.values(), {plan.id: number for number, plan in enumerate(scope)}
    demands, since_s = Demands.of([claim.demand for claim in claims]), now_s - np.array([c.made_s for c in claims])
    rate_bps = np.concatenate([claim.by_leg(plan.rate_bps) for plan, claim in scope.items()])
    # A promise's time has passed since its claim, so it must be credited with its rate too, or it would look lost.
    sent_bits = rate_bps * demands.by_flow(since_s * (demands.due_s < np.inf))
    bits = np.maximum(demands.bits - sent_bits, DOUBT * demands.bits)
    return Claims(
        replace(demands, bits=bits, age_s=demands.age_s + since_s, due_s=demands.due_s - since_s),
        rate_bps=rate_bps,
        limit_bps=np.concatenate([claim.by_leg(plan.limit_bps) for plan, claim in scope.items()]),
        wanted_bps=np.concatenate([claim.wanted_bps for claim in claims]),
        is_tcp=np.concatenate([claim.is_tcp for claim in claims]),
        is_open=np.concatenate([claim.is_open for claim in claims]),
        is_new=np.array([plan.is_new for plan in scope]),
        is_steady=np.array([claim.is_steady for claim in claims]),
        is_dormant=np.array([claim.is_dormant for claim in claims]),
        is_firm=np.array([claim.is_firm for claim in claims]),
        held_s=np.array([claim.held_s for claim in claims]),
        awaited={
            number: [position[each] for each in claim.awaited if each in position]
            for number, claim in enumerate(claims)
            if claim.awaited
        },
        priority_class=np.array([plan.priority_class for plan in scope]),
        is_plain=np.array([claim.is_plain for claim in claims]),
        bad_luck=np.array([_bad_luck(claim) for claim in claims]),
    )


def _bad_luck(claim: Claim) -> float:
    """It matters only to a promise."""
    if not ((routes := claim.demand.routes) and claim.demand.due_s < np.inf and claim.shares.min() < 1):
        return 1.0
    return bad_luck(claim.problem(claim.view.capacity_bps), routes, claim.numbers, claim.shares)
