"""The solver's work on coflows' terms: it admits or refuses new deadlines, and holds back coflows that must wait."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from controller.coflows.progress import COUNTER_LAG_S
from controller.coflows.solving import Claim, Grant, Job, allocate, load_of, time_alone_s
from corba.scheduling.policy.promises import promise
from corba.scheduling.problem import Floats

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
    taken = {number: claim for number, claim in enumerate(job.claims) if not (claim.is_new and _is_due(claim))}
    for number in [number for number in range(len(job.claims)) if number not in taken]:
        answer = _admitted(job, job.claims[number], list(_as_planned(job, taken).values()))
        if isinstance(answer, Claim):
            taken[number] = answer
        else:
            outcomes[number] = answer
    claims = _as_planned(job, taken)
    outcomes |= {number: _held(job, claim) for number, claim in claims.items() if claim.held_s is not None}
    if free := {number: claim for number, claim in claims.items() if claim.held_s is None}:
        outcomes.update(zip(free, _granted(job, list(free.values())), strict=True))
    return [outcomes[number] for number in range(len(job.claims))]


def _is_due(claim: Claim) -> bool:
    return claim.demand.due_s < math.inf


def _due_in(claim: Claim, due_s: float) -> Claim:
    return replace(claim, demand=replace(claim.demand, due_s=due_s))


def _as_planned(job: Job, claims: dict[int, Claim]) -> dict[int, Claim]:
    """In order, and with the deadlines that they are run to. One that a deadline waits for must leave it its time."""
    latest_s: dict[str, float] = {}
    planned = {}
    for number, claim in sorted(claims.items(), reverse=True):  # a coflow comes only after older ones
        if (due_s := latest_s.get(claim.coflow_id, math.inf)) < claim.demand.due_s:
            margin_s = claim.demand.due_s + claim.margin_s - due_s if _is_due(claim) else 0.0
            claim = replace(_due_in(claim, due_s), margin_s=margin_s, is_firm=claim.is_firm and _is_due(claim))
        planned[number] = _eased(job, claim) if _is_due(claim) else claim
        for earlier in claim.awaited if _is_due(claim) else ():
            start_s = claim.demand.due_s - time_alone_s(job, claim.demand.routes, claim.demand.bits) - COUNTER_LAG_S
            latest_s[earlier] = min(latest_s.get(earlier, math.inf), start_s)
    return dict(reversed(planned.items()))


def _eased(job: Job, claim: Claim) -> Claim:
    """A promise that has fallen behind draws on its margin, rather than count as lost."""
    demand = claim.demand
    alone_s = time_alone_s(job, demand.routes, demand.bits) * _ROUNDING
    spent_s = min(max(alone_s - demand.due_s, 0.0), claim.margin_s)
    weight = demand.weight * (_URGENT_WEIGHT if claim.is_firm and demand.due_s < _URGENT * alone_s else 1.0)
    demand = replace(demand, due_s=demand.due_s + spent_s, weight=weight)
    return replace(claim, demand=demand, margin_s=claim.margin_s - spent_s)


def _admitted(job: Job, claim: Claim, others: Sequence[Claim]) -> Claim | Refusal | None:
    """The claim on the routes on which its promise holds."""
    live = [each for each in others if each.demand.routes is not None or _is_due(each)]
    new = replace(claim.demand, due_s=claim.demand.due_s - job.install_s)
    answers = [promise(job.policy, job.arcs, job.available_bps, [each.demand for each in live], new, job.options)]
    if (routes := answers[0].routes) is None:
        return None
    claim = replace(claim, demand=replace(claim.demand, routes=routes))
    if _shares_a_link(job, claim, _promised_bits(job, live)):
        new = replace(new, bits=new.bits * _SHARED, routes=routes)
        # Promises that no longer fit together within their margins may still do so without, and must not be left out.
        views = [each.demand for each in live], [_without_margin(each).demand for each in live]
        answers = [promise(job.policy, job.arcs, job.available_bps, view, new, job.options) for view in views]
    soonest_s = (claim.held_s or 0.0) + time_alone_s(job, routes, claim.demand.bits)
    if all(answer.is_admitted for answer in answers) and soonest_s <= claim.demand.due_s:
        return claim
    return Refusal(max(soonest_s, *(answer.earliest_s for answer in answers)) + job.install_s)


def _without_margin(claim: Claim) -> Claim:
    return _due_in(claim, claim.demand.due_s + claim.margin_s)


def _promised_bits(job: Job, claims: Iterable[Claim]) -> Floats:
    """By channel."""
    loads = (load_of(job, each.demand.routes, each.demand.bits) for each in claims if _is_due(each))
    return sum(loads, np.zeros(len(job.available_bps)))


def _shares_a_link(job: Job, claim: Claim, load_bits: Floats) -> bool:
    return bool((load_of(job, claim.demand.routes, claim.demand.bits) * load_bits).any())


def _granted(job: Job, claims: list[Claim]) -> list[Grant | None]:
    """If a firm promise would be late, all draw on their margins, and the others give way on firm ones' links."""
    grants = allocate(replace(job, claims=claims))
    firm = [(claim, grant) for claim, grant in zip(claims, grants, strict=True) if claim.is_firm and grant]
    if not any(grant.alone_s <= claim.demand.due_s < (grant.eta_s or 0.0) / _ROUNDING for claim, grant in firm):
        return grants
    firm_bits = _promised_bits(job, (claim for claim, _ in firm))
    pressed = [
        _without_margin(claim)
        if claim.is_firm or not _shares_a_link(job, claim, firm_bits)
        else _due_in(claim, math.inf)
        for claim in claims
    ]
    return allocate(replace(job, claims=pressed))


def _held(job: Job, claim: Claim) -> Grant | None:
    """Routes and no bandwidth. It is forecast to have the network to itself once it is released."""
    demand, held_s, nothing = claim.demand, claim.held_s or 0.0, np.zeros(len(claim.demand.bits))
    routes, solution = None, None
    if demand.routes is None or claim.is_new:
        [alone] = allocate(replace(job, claims=[replace(_due_in(claim, math.inf), rate_bps=None)], reroute=False))
        if alone is None:
            return None
        routes = alone.routes
        solution = alone.solution and replace(alone.solution, finish_s=alone.solution.finish_s + held_s)
    alone_s = time_alone_s(job, routes or demand.routes, demand.bits)
    return Grant(routes, nothing, nothing, alone_s=alone_s, eta_s=held_s + alone_s, solution=solution)
