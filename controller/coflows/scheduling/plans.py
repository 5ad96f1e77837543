"""Where each live coflow stands in planning, what it holds, and who competes with whom."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from itertools import count
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from controller.coflows.model.records import Allocation, CoflowRecord, Forecast, Phase
from controller.coflows.scheduling.claims import Claim
from controller.fabric.view import View
from corba.coflow import Coflow
from corba.scheduling.optba import channel_load
from corba.scheduling.problem import Floats
from corba.scheduling.sharing.classes import NO_CLASS


class State(Enum):
    STALE = auto()  # it or the network has changed, so it needs a new claim
    CLAIMING = auto()  # that is being made, in slices if it is wide
    UNROUTED = auto()  # some flow has no route
    ROUTING = auto()  # the solver is finding routes
    ROUTED = auto()  # it needs rates
    SHARING = auto()  # the solver is finding those
    PLANNED = auto()  # it needs nothing, though a rival's change or a review may give it other rates
    ENDED = auto()


# Any state may also lead to ENDED. PLANNED comes early where there is nothing to claim, or the solver has failed.
TRANSITIONS = {
    State.STALE: {State.CLAIMING},
    State.CLAIMING: {State.UNROUTED, State.ROUTED, State.PLANNED, State.STALE},
    State.UNROUTED: {State.ROUTING, State.STALE},
    State.ROUTING: {State.ROUTED, State.PLANNED, State.STALE},
    State.ROUTED: {State.SHARING, State.STALE},
    State.SHARING: {State.PLANNED, State.ROUTED, State.STALE},
    State.PLANNED: {State.ROUTED, State.STALE},
    State.ENDED: set(),
}


@dataclass(eq=False)
class Plan:
    """What a coflow is to have. The ledger has it at once, or slice by slice if the coflow is wide."""

    id: str
    arrival: int
    request: Coflow
    is_new: bool  # it has never been granted rates
    rate_bps: Floats  # by flow
    limit_bps: Floats
    rank: float = math.nan
    priority_class: int = NO_CLASS
    state: State = State.STALE
    is_outdated: bool = False  # something changed while it was CLAIMING or ROUTING
    claim: Claim | None = None  # the latest
    granted: Claim | None = None  # the one on whose routes it has these rates
    forecast: Forecast | None = None  # what a new or resized coflow is to be told
    is_resized: bool = False  # since it was last given rates
    eta_s: float | None = None
    granted_s: float = 0.0
    unwritten: set[int] = field(default_factory=set)  # flows
    is_writing: bool = False

    def follow_sizes(self, record: CoflowRecord) -> None:
        """New sizes or flows get a new forecast with their next rates. The old bounds were not theirs."""
        if record.request is not self.request:
            gained = np.zeros(len(record.serials) - len(self.rate_bps))
            self.rate_bps, self.limit_bps = np.append(self.rate_bps, gained), np.append(self.limit_bps, gained)
            self.request, self.is_resized = record.request, True
            self.forecast = replace(record.forecast, lower_bound_s=None, relaxed_cct_s=None)

    def take_rates(self, claim: Claim, rate_bps: Floats, limit_bps: Floats) -> None:
        """Given by the claim's legs. A flow has the least that any of its legs allows."""
        for by_flow, by_leg in (self.rate_bps, rate_bps), (self.limit_bps, limit_bps):
            by_flow[claim.numbers] = np.inf
            np.minimum.at(by_flow, claim.numbers, by_leg / claim.shares)


class Plans:
    """A plan is booked while its claim has routes in the present view. Booked plans that share a channel are rivals."""

    def __init__(self, view: View) -> None:
        self.by_id: dict[str, Plan] = {}
        self.by_state: dict[State, dict[Plan, None]] = {state: {} for state in State}
        self.version = 0  # rises when a coflow ends or needs new rates
        self._arrivals = count()
        self.follow(view)

    def follow(self, view: View) -> None:
        """Take a new view, in which nothing is booked yet."""
        self.view = view
        self.booked: dict[Plan, Claim] = {}
        self.booked_bps = np.zeros(len(view.links))
        self.promises: set[Plan] = set()  # the booked ones that have deadlines
        self.freed: set[int] = set()  # channels on which rates have been given up since the last sharing
        self._loads: dict[Plan, tuple[NDArray[np.intp], Floats]] = {}  # the channels on which it has rates, and those
        self._users: defaultdict[int, set[Plan]] = defaultdict(set)  # by channel
        for plan in self.by_id.values():
            self.outdate(plan)

    def add(self, record: CoflowRecord) -> None:
        given = record.allocation or Allocation.empty(len(record.serials))
        rates_bps = np.array(given.rate_bps, np.float64), np.array(given.limit_bps, np.float64)
        is_new = record.phase is Phase.PLANNING
        plan = self.by_id[record.id] = Plan(record.id, next(self._arrivals), record.request, is_new, *rates_bps)
        plan.priority_class = NO_CLASS if given.priority_class is None else given.priority_class
        self.by_state[plan.state][plan] = None

    def remove(self, plan: Plan) -> None:
        self.free(plan)
        self.book(plan, None)
        del self.by_id[plan.id], self.by_state[plan.state][plan]
        plan.state, plan.unwritten = State.ENDED, set()

    def move(self, plan: Plan, state: State) -> None:
        if state not in TRANSITIONS[plan.state]:
            raise RuntimeError(f"coflow {plan.id} cannot go from {plan.state.name} to {state.name}")
        del self.by_state[plan.state][plan]
        plan.state, plan.is_outdated = State.STALE if plan.is_outdated else state, False
        self.by_state[plan.state][plan] = None

    def outdate(self, plan: Plan) -> None:
        """Have its claim made anew, once any work on it has ended."""
        if plan.state in (State.CLAIMING, State.ROUTING):
            plan.is_outdated = True
        elif plan.state is not State.STALE:
            self.move(plan, State.STALE)

    def free(self, plan: Plan) -> None:
        """It is about to change, so those who wait for its channels are to be looked at."""
        self.version += 1
        if plan in self._loads:
            self.freed.update(self._loads[plan][0].tolist())

    def book(self, plan: Plan, claim: Claim | None) -> None:
        """Take a plan's new claim, or its new rates on the same one."""
        before, plan.claim = self.booked.pop(plan, None), claim
        if before:
            channels, load_bps = self._loads.pop(plan)
            self.booked_bps[channels] -= load_bps
            self.promises.discard(plan)
        if claim and claim.view is self.view and (routes := claim.demand.routes):
            load_bps = channel_load(self.view.arcs, routes, claim.by_leg(plan.rate_bps))
            self.booked_bps += load_bps
            self.booked[plan], self._loads[plan] = claim, (channels := load_bps.nonzero()[0], load_bps[channels])
            if claim.demand.due_s < math.inf:
                self.promises.add(plan)
        if before is not (after := self.booked.get(plan)):
            old, new = (each.channels if each else set() for each in (before, after))
            for channel in old - new:
                self._users[channel].discard(plan)
            for channel in new - old:
                self._users[channel].add(plan)

    def users_of(self, channels: Iterable[int]) -> set[Plan]:
        return set[Plan]().union(*(self._users[channel] for channel in channels))

    def chained(self) -> set[Plan]:
        """The promises that wait for other coflows, with all that they wait for."""
        chained, coming = set(), [plan for plan in self.promises if self.booked[plan].awaited]
        while coming:
            if (plan := coming.pop()) not in chained:
                chained.add(plan)
                coming += filter(None, map(self.by_id.get, plan.claim.awaited if plan.claim else ()))
        return chained

    def check(self, live: Iterable[str]) -> None:
        """Raise AssertionError unless all this is consistent, and is of just these coflows."""
        assert self.by_id.keys() == set(live), "the plans are not those of the live coflows"
        assert sum(map(len, self.by_state.values())) == len(self.by_id), "a plan is listed in two states"
        booked_bps, users = np.zeros(len(self.booked_bps)), set()
        for plan in self.by_id.values():
            claim, state = plan.claim, plan.state
            routes = claim.demand.routes if claim and claim.view is self.view else None
            assert plan in self.by_state[state], f"{plan.id} is not listed as {state.name}"
            assert self.booked.get(plan) is (claim if routes else None), f"{plan.id} is wrongly booked"
            assert routes or state not in (State.ROUTED, State.SHARING), f"{plan.id} is {state.name} with no routes"
            assert not routes or state not in (State.UNROUTED, State.ROUTING), f"{plan.id} has routes already"
            assert state is not State.PLANNED or not plan.is_new, f"{plan.id} would never be answered"
            assert state in (State.CLAIMING, State.ROUTING) or not plan.is_outdated, f"{plan.id} should be STALE"
            assert plan.granted or not plan.unwritten, f"{plan.id} has rates to write, and no routes for them"
            if claim and routes:
                channels = self.view.arcs.channel[routes.arcs]
                np.add.at(booked_bps, channels, claim.by_leg(plan.rate_bps).repeat(routes.hops))
                users |= {(channel, plan) for channel in channels.tolist()}
        assert np.allclose(booked_bps, self.booked_bps, atol=1.0), "the booked rates have drifted"
        assert users == {(channel, plan) for channel, plans in self._users.items() for plan in plans}, "wrong rivals"


def oldest_first(plans: Iterable[Plan]) -> list[Plan]:
    return sorted(plans, key=attrgetter("arrival"))
