"""The solver's work on coflows' terms: it admits or refuses new deadlines, and holds back coflows that must wait."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from controller.coflows.solving import Claim, Grant, Job, allocate, time_alone_s
from corba.scheduling.optba import channel_load
from corba.scheduling.policy.promises import promise

_ROUNDING = 1 + 1e-6
# A firm promise that has under twice the time that it needs, or is late, also comes first for what promises leave.
_URGENT, _URGENT_WEIGHT = 2.0, 1e6
# Plain TCP keeps only roughly to the rates that split a link, so a promise that shares one needs more room.
_SHARED = 1.3


class Refusal(NamedTuple):
    """A deadline that cannot be promised. `needed_s` is the least `due_s` that could have been."""

    needed_s: float


Outcome = Grant | Refusal | None  # None for a claim that can have no routes


def decide(job: Job) -> list[Outcome]:
    """An outcome for each claim. New deadlines are taken in the order in which they came."""
    outcomes: dict[int, Outcome] = {}
    free: dict[int, Claim] = {}
    for number, claim in sorted(enumerate(job.claims), key=lambda each: _asks_for_promise(each[1])):
        if claim.held_s is not None:
            outcomes[number] = _held(job, claim, claim.held_s)
        elif not _asks_for_promise(claim):
            free[number] = _eased(job, claim)
        elif isinstance(answer := _admitted(job, claim, list(free.values())), Claim):
            free[number] = _eased(job, answer)
        else:
            outcomes[number] = answer
    if numbers := sorted(free):
        outcomes.update(zip(numbers, _granted(job, [free[number] for number in numbers]), strict=True))
    return [outcomes[number] for number in range(len(job.claims))]


def _asks_for_promise(claim: Claim) -> bool:
    return claim.is_new and claim.demand.due_s < math.inf


def _eased(job: Job, claim: Claim) -> Claim:
    """A promise that has fallen behind draws on its margin, rather than count as lost."""
    demand = claim.demand
    if demand.due_s == math.inf:
        return claim
    alone_s = time_alone_s(job, demand.routes, demand.bits) * _ROUNDING
    spent_s = min(max(alone_s - demand.due_s, 0.0), claim.margin_s)
    weight = demand.weight * (_URGENT_WEIGHT if claim.is_firm and demand.due_s < _URGENT * alone_s else 1.0)
    demand = replace(demand, due_s=demand.due_s + spent_s, weight=weight)
    return replace(claim, demand=demand, margin_s=claim.margin_s - spent_s)


def _admitted(job: Job, claim: Claim, others: list[Claim]) -> Claim | Refusal | None:
    """The claim on the routes on which its promise holds."""
    live = [each.demand for each in others if each.demand.routes is not None or each.demand.due_s < math.inf]
    new = replace(claim.demand, due_s=claim.demand.due_s - job.install_s)
    answer = promise(job.policy, job.arcs, job.available_bps, live, new, job.options)
    if answer.routes is None:
        return None
    load_bits = sum(
        channel_load(job.arcs, each.routes, each.bits) for each in live if each.routes and each.due_s < math.inf
    )
    if (load_bits * channel_load(job.arcs, answer.routes, new.bits)).any():
        new = replace(new, bits=new.bits * _SHARED, routes=answer.routes)
        answer = promise(job.policy, job.arcs, job.available_bps, live, new, job.options)
    if not answer.is_admitted:
        return Refusal(answer.earliest_s + job.install_s)
    return replace(claim, demand=replace(claim.demand, routes=answer.routes))


def _granted(job: Job, claims: list[Claim]) -> list[Grant | None]:
    """If a firm promise would be late, all draw on their margins, and those that are not firm give way."""
    grants = allocate(replace(job, claims=claims))
    firm = ((claim, grant) for claim, grant in zip(claims, grants, strict=True) if claim.is_firm and grant)
    if any(grant.alone_s <= claim.demand.due_s < (grant.eta_s or 0.0) / _ROUNDING for claim, grant in firm):
        return allocate(replace(job, claims=list(map(_at_its_last, claims))))
    return grants


def _at_its_last(claim: Claim) -> Claim:
    due_s = claim.demand.due_s + claim.margin_s if claim.is_firm else math.inf
    return replace(claim, demand=replace(claim.demand, due_s=due_s))


def _held(job: Job, claim: Claim, held_s: float) -> Outcome:
    """Routes and no bandwidth. It is forecast to have the network to itself once it is released."""
    demand, nothing = claim.demand, np.zeros(len(claim.demand.bits))
    routes, solution = None, None
    if demand.routes is None or claim.is_new:
        free = replace(claim, demand=replace(demand, due_s=math.inf), rate_bps=None)
        [alone] = allocate(replace(job, claims=[free], reroute=False))
        if alone is None:
            return None
        routes = alone.routes
        solution = alone.solution and replace(alone.solution, finish_s=alone.solution.finish_s + held_s)
    alone_s = time_alone_s(job, routes or demand.routes, demand.bits)
    if claim.is_new and held_s + alone_s > demand.due_s:
        return Refusal(held_s + alone_s)
    return Grant(routes, nothing, nothing, alone_s=alone_s, eta_s=held_s + alone_s, solution=solution)
