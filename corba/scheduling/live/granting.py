"""Rates, loans and forecasts for claims that have routes. This is the quick half of planning."""

from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from corba.scheduling.live.claims import Flags, Job
from corba.scheduling.live.classing import classes_in_order, classes_of_brief
from corba.scheduling.live.lending import lend
from corba.scheduling.live.terms import admit, share_firm_first
from corba.scheduling.optba import along
from corba.scheduling.policy import policy_named, share_batch
from corba.scheduling.policy.forecast import finish_times_batch
from corba.scheduling.policy.rounds import with_overdue_rounds_first
from corba.scheduling.problem import Floats
from corba.scheduling.sharing.batch import Demands, Numbers
from corba.scheduling.sharing.classes import NO_CLASS
from corba.scheduling.sharing.hysteresis import is_worth_it


class Grants(NamedTuple):
    # By flow.
    rate_bps: Floats
    limit_bps: Floats
    finish_s: Floats  # from now
    # By coflow.
    rank: Floats  # from 0; NaN for one that may not send
    alone_s: Floats  # on its routes, with the network to itself
    refused: dict[int, float]  # new deadlines that cannot be promised, and the time from now that each would need
    priority_class: Numbers  # NO_CLASS for one that its rates enforce


def grant(job: Job) -> Grants:
    """Admit new deadlines, share the bandwidth by the policy, keep the rates not worth changing, and lend the rest."""
    claims = job.claims
    alone_s = job.allocator.alone_s(claims.demands)
    due_s, refused = admit(job, alone_s)
    may_send = claims.held_s == 0
    may_send[list(refused)] = False
    demands = replace(claims.demands, due_s=due_s)
    # A live job always claims a whole round, so by size alone a smaller job would be first for ever.
    seeming = demands if policy_named(job.policy).takes_turns else with_overdue_rounds_first(demands, alone_s)
    rate_bps, rank = _share(job, seeming, may_send)
    stands = _standing(job, demands, rate_bps)
    rate_bps = np.where(demands.by_flow(stands), claims.rate_bps, rate_bps)
    limit_bps, finish_s = _limits_bps(job, rate_bps, rank), _finish_s(job, demands, may_send, alone_s)
    if job.classes:
        given = classes_in_order(job, job.classes, demands, rank)
        limit_bps[demands.by_flow(~may_send)] = inf
    else:
        given = classes_of_brief(job, demands, finish_s)
        limit_bps = np.where(demands.by_flow(given != NO_CLASS), inf, limit_bps)
    return Grants(rate_bps, limit_bps, finish_s, rank, alone_s, refused, given)


def _share(job: Job, demands: Demands, may_send: Flags) -> tuple[Floats, Floats]:
    """Their rates and ranks, with the dormant last. `demands.due_s` becomes the deadlines that they are run to."""
    claims, rate_bps, rank = job.claims, np.zeros(len(demands.bits)), np.full(len(demands), np.nan)
    awake, dormant = (np.flatnonzero(may_send & (claims.is_dormant == flag)) for flag in (False, True))
    if len(awake):
        tier, flows = demands.select(awake)
        shares, tier = share_firm_first(job, tier, (claims.is_firm & (claims.demands.due_s < inf))[awake])
        rate_bps[flows], rank[awake], demands.due_s[awake] = (
            shares.rate_bps,
            shares.rank_behind(shares.promised),
            tier.due_s,
        )
    if len(dormant):
        (tier, flows), left_bps = demands.select(dormant), job.left_by(job.reserved_bps + job.load_bps(rate_bps))
        shares = share_batch(job.policy, job.arcs, left_bps, tier, job.options, job.margin)
        rate_bps[flows], rank[dormant] = shares.rate_bps, len(awake) + shares.rank_behind(shares.promised)
    return rate_bps, rank


def _standing(job: Job, demands: Demands, new_bps: Floats) -> Flags:
    """The coflows that keep their rates: they would gain little from the new ones, and the old ones still fit."""
    old_bps = job.claims.rate_bps
    old_s, new_s = (demands.most_by_coflow(demands.bits / np.where(bps > 0, bps, inf)) for bps in (old_bps, new_bps))
    # What a promise stands to lose is its margin. Its time, like that of a job's round, is not measured but declared.
    is_due = demands.due_s < inf
    stake_s = np.where(is_due, np.minimum(new_s, job.margin.of(demands.age_s + demands.due_s)), new_s)
    gains = is_worth_it(old_s - new_s, stake_s, job.noise_s * ~(is_due | demands.repeats))
    stands = ~(gains | demands.most_by_coflow((old_bps > 0) != (new_bps > 0)))
    while (is_above := demands.by_flow(stands) & (old_bps > new_bps)).any():
        load_bps = job.reserved_bps + job.load_bps(np.where(demands.by_flow(stands), old_bps, new_bps))
        is_above &= along(np.maximum, job.arcs, demands.routes, load_bps / job.tolerated_bps) > 1 + 1e-9
        if not is_above.any():
            break
        stands &= ~demands.most_by_coflow(is_above)
    return stands


def _limits_bps(job: Job, rate_bps: Floats, rank: Floats) -> Floats:
    if job.lending is None:
        return np.full(len(rate_bps), inf) if job.classes else rate_bps
    order = np.argsort(rank, kind="stable")[: np.count_nonzero(~np.isnan(rank))]
    claims = replace(job.claims, is_open=np.zeros_like(job.claims.is_open)) if job.classes else job.claims
    old_bps, new_bps = claims.limit_bps, lend(job.arcs, job.lending, claims, rate_bps, order, job.reserved_bps)
    is_loan = (rate_bps < new_bps) & (new_bps < inf) & (rate_bps <= old_bps)
    with np.errstate(invalid="ignore"):
        return np.where(is_loan & ~is_worth_it(abs(new_bps - old_bps), np.minimum(old_bps, new_bps)), old_bps, new_bps)


def _finish_s(job: Job, demands: Demands, may_send: Flags, alone_s: Floats) -> Floats:
    """A dormant coflow is in nobody's way, and is told what it would need if it sent again now.

    One that waits for others is forecast to have the network to itself once it is released.
    """
    finish_s = demands.by_flow(job.claims.held_s + alone_s)
    is_dormant = may_send & job.claims.is_dormant
    for counted, told in (may_send, is_dormant), (may_send & ~is_dormant,) * 2:
        if told.any():
            batch, flows = demands.select(np.flatnonzero(counted))
            finish_s[flows] = finish_times_batch(
                job.policy, job.arcs, job.available_bps, batch, job.options, job.margin
            )
    return finish_s
