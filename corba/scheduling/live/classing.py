"""Coflows that are enforced by a priority class and not by rates: which class, and what classes can promise."""

from math import inf

import numpy as np

from corba.scheduling.kernels.filling import Loads
from corba.scheduling.live.claims import Classes, Flags, Job
from corba.scheduling.optba import along
from corba.scheduling.policy import policy_named
from corba.scheduling.problem import Floats
from corba.scheduling.sharing.allocator import Allocator
from corba.scheduling.sharing.batch import Demands, Numbers
from corba.scheduling.sharing.classes import NO_CLASS, UNMARKED, behind_rivals, classes_of, only_on


def classes_in_order(job: Job, classes: Classes, demands: Demands, rank: Floats) -> Numbers:
    """A class for every coflow. One that may not send has the last."""
    given, senders = np.full(len(demands), classes.count - 1), np.flatnonzero(~np.isnan(rank))
    if len(senders):
        loads = only_on(job.allocator.loads(demands, senders), classes.is_ordered)
        has_order = policy_named(job.policy).has_order
        held = job.claims.priority_class[senders] if has_order else None  # or equals would differ
        given[senders] = classes_of(loads, rank[senders], classes.count, held)
        if classes.is_unmarked.any():
            given[senders[_is_behind_unmarked(job.allocator.loads(demands, senders), classes, rank[senders])]] = (
                UNMARKED
            )
    return given


def classes_of_brief(job: Job, demands: Demands, finish_s: Floats) -> Numbers:
    """The first class for those that will be over before rates could act, and none for the others.

    One that has had rates keeps them, and beside a promise all have them.
    """
    claims, has_class = job.claims, job.claims.priority_class != NO_CLASS
    life_s = demands.age_s + demands.most_by_coflow(finish_s)
    is_brief = claims.is_plain & np.where(has_class, life_s < 2 * job.brief_s, claims.is_new & (life_s < job.brief_s))
    if (is_due := demands.due_s < inf).any():
        is_brief &= ~_shares_a_channel(job, demands, is_due)
    return np.where(is_brief, 0, NO_CLASS)


def needed_by_classes_s(job: Job, classes: Classes, due_s: Floats, new: int, least_s: float) -> float | None:
    """None if strict priority, soonest deadline first, keeps the new promise and these. Or else the time that it needs.

    With a `least_s` it is refused anyway, and is told no less. Each promise is taken to start only when those ahead of
    it have ended, and must have a class of its own.
    """
    demands, margin, age_s = job.claims.demands, job.margin, job.claims.demands.age_s
    numbers = np.append(np.flatnonzero(due_s < inf), new)
    loads = Allocator.of(job.arcs, np.minimum(job.available_bps, classes.sure_bps), job.options).loads(demands, numbers)
    if classes.is_unfit[loads.channel[loads.first[-2] :]].any():
        return inf
    alone_s, others_s = loads.alone_s * job.claims.bad_luck[numbers], due_s[numbers[:-1]]
    ones = np.ones(len(numbers))

    def ends_s(own_s: float) -> tuple[Floats, Floats]:
        rank = np.argsort(np.argsort(np.append(others_s, own_s), kind="stable")).astype(np.float64)
        depth = behind_rivals(loads, rank, ones, ones)
        return behind_rivals(loads, rank, job.claims.held_s[numbers] + alone_s, alone_s), depth

    before_s, depth_before = ends_s(inf)
    allowed_s = np.maximum(others_s - margin.of(age_s[numbers[:-1]] + others_s), before_s[:-1])
    most_depth = np.append(np.maximum(depth_before[:-1], classes.count - 1), classes.count - 1)
    own_s = max(demands.due_s[new], margin.deadline_for(age_s[new] + least_s) - age_s[new]) if least_s else None
    while (tried_s := own_s or demands.due_s[new]) < inf:
        after_s, depth = ends_s(tried_s)
        fits = (after_s[:-1] <= allowed_s).all() and (depth <= most_depth).all()
        enough_s = margin.deadline_for(age_s[new] + after_s[-1]) - age_s[new]
        if fits and enough_s <= tried_s:
            return None if own_s is None else max(least_s, tried_s - margin.of(age_s[new] + tried_s))
        own_s = enough_s if fits else others_s[others_s > tried_s].min(initial=inf)
    return inf


def _is_behind_unmarked(loads: Loads, classes: Classes, rank: Floats) -> Flags:
    """Any mark passes the flows that nobody marks. So a coflow that should wait for those must have none either."""
    has_unmarked = np.diff(only_on(loads, classes.is_unmarked).first) > 0
    return behind_rivals(loads, rank, np.where(has_unmarked, 0.0, -inf), np.ones(len(rank))) > 0


def _shares_a_channel(job: Job, demands: Demands, is_marked: Flags) -> Flags:
    is_used = job.load_bps(demands.by_flow(is_marked).astype(np.float64)) > 0
    return demands.most_by_coflow(along(np.maximum, job.arcs, demands.routes, is_used.astype(np.float64))) > 0
