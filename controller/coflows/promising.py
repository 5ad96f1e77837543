"""The solver's work on coflows' terms: it admits or refuses new deadlines, and holds back coflows that must wait."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from controller.coflows.solving import Claim, Grant, Job, allocate, time_alone_s
from corba.scheduling.policy.promises import promise

_ROUNDING = 1 + 1e-6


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
            free[number] = answer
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
    needed_s = min(time_alone_s(job, demand.routes, demand.bits) * _ROUNDING, demand.due_s + claim.margin_s)
    return replace(claim, demand=replace(demand, due_s=max(demand.due_s, needed_s)))


def _admitted(job: Job, claim: Claim, others: list[Claim]) -> Claim | Refusal | None:
    """The claim on the routes on which its promise holds."""
    live = [each.demand for each in others if each.demand.routes is not None or each.demand.due_s < math.inf]
    answer = promise(job.policy, job.arcs, job.available_bps, live, claim.demand, job.options)
    if answer.routes is None:
        return None
    if not answer.is_admitted:
        return Refusal(answer.earliest_s)
    return replace(claim, demand=replace(claim.demand, routes=answer.routes))


def _granted(job: Job, claims: list[Claim]) -> list[Grant | None]:
    """If not all promises can be kept, those that are not firm give way."""
    grants = allocate(replace(job, claims=claims))
    are_soft = [not claim.is_firm and claim.demand.due_s < math.inf for claim in claims]
    firm = ((claim, grant) for claim, grant in zip(claims, grants, strict=True) if claim.is_firm and grant)
    if any(are_soft) and any((grant.eta_s or 0.0) > claim.demand.due_s * _ROUNDING for claim, grant in firm):
        return allocate(replace(job, claims=[claim if claim.is_firm else _with_no_deadline(claim) for claim in claims]))
    return grants


def _with_no_deadline(claim: Claim) -> Claim:
    return replace(claim, demand=replace(claim.demand, due_s=math.inf))


def _held(job: Job, claim: Claim, held_s: float) -> Outcome:
    """Routes and no bandwidth. It is forecast to have the network to itself once it is released."""
    demand, nothing = claim.demand, np.zeros(len(claim.demand.bits))
    routes, solution = None, None
    if demand.routes is None or claim.is_new:
        [alone] = allocate(replace(job, claims=[replace(_with_no_deadline(claim), rate_bps=None)], reroute=False))
        if alone is None:
            return None
        routes = alone.routes
        solution = alone.solution and replace(alone.solution, finish_s=alone.solution.finish_s + held_s)
    alone_s = time_alone_s(job, routes or demand.routes, demand.bits)
    if claim.is_new and held_s + alone_s > demand.due_s:
        return Refusal(held_s + alone_s)
    return Grant(routes, nothing, nothing, alone_s=alone_s, eta_s=held_s + alone_s, solution=solution)
