"""Chooses the coflows that a change concerns, and puts their claims and the network's load in a job for the solver."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

import numpy as np

from controller.coflows import tuning
from controller.coflows.scheduling.claims import Claim
from controller.coflows.scheduling.plans import Plan, Plans, oldest_first
from controller.config import Config
from controller.fabric.fabric import Fabric
from controller.fabric.view import LiveLink, View
from corba.scheduling.algorithms import Options
from corba.scheduling.live.claims import Claims, Classes, Job, Lending
from corba.scheduling.policy.beliefs import DOUBT
from corba.scheduling.problem import Floats
from corba.scheduling.sharing.batch import Demands

Scope = dict[Plan, Claim]  # oldest first


class Jobs:
    def __init__(self, config: Config, fabric: Fabric, plans: Plans) -> None:
        self._config = config
        self._fabric = fabric
        self._plans = plans
        self._lending: tuple[object, Lending] | None = None
        self._classes: tuple[object, Classes] | None = None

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

    def job(self, scope: Mapping[Plan, Claim], now_s: float, *, is_review: bool = False, is_alone: bool = False) -> Job:
        """A job that `is_alone` takes no account of the live coflows."""
        config, view = self._config, next(iter(scope.values())).view
        available_bps = self.available_bps(view)
        return Job(
            view.arcs,
            available_bps,
            np.minimum(available_bps + view.capacity_bps * tuning.LOAD_NOISE, self._usable_bps(view)),
            np.zeros(len(available_bps)) if is_alone else self._plans.booked_bps.copy(),
            _batch(scope, now_s),
            config.policy,
            Options(time_limit_s=config.solve_limit_s),
            tuning.MARGIN,
            self._guarding_promises(view) if config.is_classed else self._lending_on(view) if config.lending else None,
            tuning.NOISE_S * is_review,
            self._classes_on(view) if config.is_classed else None,
            tuning.BRIEF_S * config.spares_brief,
        )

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
        if self._classes is None or self._classes[0] != (view, fabric.unmarking):
            is_ordered = np.array([link.source_port is not None for link in view.links], np.bool_)
            is_unfit = np.array([not self._keeps_promises(view, link) for link in view.links], np.bool_)
            sure_bps = view.capacity_bps * np.where(is_ordered, 1 - tuning.UNREGISTERED_SHARE, 1)
            self._classes = (view, fabric.unmarking), Classes(len(self._config.dscp), is_ordered, is_unfit, sure_bps)
        return self._classes[1]

    def _keeps_promises(self, view: View, link: LiveLink) -> bool:
        """A switch's port must serve the marks. On a host's link, its switch must mark, and have meters for rivals."""
        if link.source_port:
            return link.source_port not in self._fabric.unqueued
        first = link.direction.port.dpid
        return first not in self._fabric.unmarking and bool(view.switches[first].meter_ids)

    def _guarding_promises(self, view: View) -> Lending | None:
        """No class orders a sender's own link, so there, and only there, meters keep rivals out of a promise's way."""
        if not self._plans.promises or view is not self._plans.view:
            return None
        is_free = np.ones(len(view.links), np.bool_)
        is_free[list(channels_of(self._plans.promises))] = False
        return Lending(view.capacity_bps / tuning.METER_SLACK, is_free | self._classes_on(view).is_ordered)


def are_few(claims: Collection[Claim]) -> bool:
    return len(claims) <= tuning.FEW_COFLOWS and sum(len(claim.numbers) for claim in claims) <= tuning.FEW_FLOWS


def channels_of(plans: Iterable[Plan]) -> set[int]:
    return set[int]().union(*(plan.claim.channels for plan in plans if plan.claim))


def _batch(scope: Mapping[Plan, Claim], now_s: float) -> Claims:
    claims, position = scope.values(), {plan.id: number for number, plan in enumerate(scope)}
    demands, since_s = Demands.of([claim.demand for claim in claims]), now_s - np.array([c.made_s for c in claims])
    rate_bps = np.concatenate([plan.rate_bps[claim.numbers] for plan, claim in scope.items()])
    # A promise's time has passed since its claim, so it must be credited with its rate too, or it would look lost.
    sent_bits = rate_bps * demands.by_flow(since_s * (demands.due_s < np.inf))
    bits = np.maximum(demands.bits - sent_bits, DOUBT * demands.bits)
    return Claims(
        replace(demands, bits=bits, age_s=demands.age_s + since_s, due_s=demands.due_s - since_s),
        rate_bps=rate_bps,
        limit_bps=np.concatenate([plan.limit_bps[claim.numbers] for plan, claim in scope.items()]),
        wanted_bps=np.concatenate([claim.wanted_bps for claim in claims]),
        is_tcp=np.concatenate([claim.is_tcp for claim in claims]),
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
    )
