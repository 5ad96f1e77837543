"""Deadlines among live coflows: admitting new ones, hurrying what they wait for, and choosing which give way."""

from dataclasses import replace
from math import inf

import numpy as np

from corba.scheduling.kernels.filling import Hops, add_load
from corba.scheduling.live.claims import Flags, Job
from corba.scheduling.live.classing import needed_by_classes_s
from corba.scheduling.optba import along
from corba.scheduling.policy import promise_batch
from corba.scheduling.problem import Floats
from corba.scheduling.sharing.batch import TOGETHER, Demands, Shares

RELEASE_S = 0.75  # from a coflow's last byte until its end is noticed, and those that wait for it may start


def admit(job: Job, alone_s: Floats) -> tuple[Floats, dict[int, float]]:
    """Each claim's `due_s` to run to, and for each that is refused the least time from now that it would need.

    New deadlines are taken in the order in which they came. One is admitted if it fits before its margin.
    """
    claims, refused = job.claims, {}
    asks = claims.is_new & (claims.demands.due_s < inf)
    due_s = np.where(asks, inf, claims.demands.due_s)
    for number in np.flatnonzero(asks).tolist():
        hurried_s = _hurried_s(job, due_s, alone_s)
        needed_s = _needed_s(job, hurried_s, alone_s, number)
        if job.classes:
            needed_s = needed_by_classes_s(job, job.classes, hurried_s, number, needed_s or 0.0)
        if needed_s is None:
            due_s[number] = claims.demands.due_s[number]
        else:
            refused[number] = needed_s
    return _hurried_s(job, due_s, alone_s), refused


def share_firm_first(job: Job, demands: Demands, is_firm: Flags) -> tuple[Shares, Demands]:
    """If a firm promise would be lost, the others on firm ones' channels lose their deadlines instead."""
    shares, is_due = job.share(demands), demands.due_s < inf
    if not (is_due & ~is_firm).any() or not is_firm[np.setdiff1d(shares.promised, shares.kept)].any():
        return shares, demands
    firm_bits = np.zeros(len(job.available_bps))
    add_load(Hops.of(job.arcs, demands.routes), demands.bits * demands.by_flow(is_due & is_firm), firm_bits)
    gives_way = ~is_firm & (demands.most_by_coflow(along(np.maximum, job.arcs, demands.routes, firm_bits)) > 0)
    demands = replace(demands, due_s=np.where(gives_way, inf, demands.due_s))
    return job.share(demands), demands


def _hurried_s(job: Job, due_s: Floats, alone_s: Floats) -> Floats:
    """A coflow that a deadline waits for is due in time to leave that one what it needs."""
    due_s = due_s.copy()
    for number, earlier in sorted(job.claims.awaited.items(), reverse=True):  # a coflow waits only for older ones
        due_s[earlier] = np.minimum(due_s[earlier], due_s[number] - alone_s[number] - RELEASE_S)
    return due_s


def _needed_s(job: Job, due_s: Floats, alone_s: Floats, new: int) -> float | None:
    """None if the new claim can be promised beside these deadlines."""
    demands = job.claims.demands
    own_s = demands.due_s[new] - job.margin.of(demands.age_s[new] + demands.due_s[new])
    early_s = due_s.copy()
    is_due = due_s < inf
    early_s[is_due] -= job.margin.of((demands.age_s + due_s)[is_due])
    early_s = np.maximum(early_s, np.minimum(alone_s * TOGETHER, due_s))  # one that is behind draws on its margin
    numbers = np.append(np.delete(np.arange(len(demands)), new), new)
    batch = demands.select(numbers)[0]
    # Promises that no longer fit together before their margins may still do so without, and must not be left out.
    views = (replace(batch, due_s=np.append(each[numbers[:-1]], own_s)) for each in (early_s, due_s))
    answers = [promise_batch(job.policy, job.arcs, job.available_bps, view, job.options) for view in views]
    soonest_s = float(job.claims.held_s[new] + alone_s[new])
    if soonest_s <= own_s and all(answer.is_admitted for answer in answers):
        return None
    return max(soonest_s, *(answer.earliest_s for answer in answers))
