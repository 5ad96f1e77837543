"""Routes for coflows that have none, and better ones for those that have. This is the slow half of planning."""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from corba.scheduling.algorithms import route, warm_up
from corba.scheduling.deadlines.keeping import routed_for_promises
from corba.scheduling.live.claims import Job
from corba.scheduling.policy import policy_named
from corba.scheduling.policy.apart import all_routed_apart
from corba.scheduling.problem import Routes, Routing
from corba.scheduling.sharing.batch import Demands
from corba.scheduling.sharing.hysteresis import is_worth_it
from corba.scheduling.solution import Solution, solution_on


class Routed(NamedTuple):
    routes: Routes
    alone: Solution | None  # for a new coflow: how it would do on them with the network to itself


def find_routes(job: Job) -> list[Routed]:
    """For each claim that has no routes, in order. The other claims are there to be avoided."""
    claims, allocator = job.claims, job.allocator
    demands, asks = claims.demands, ~claims.demands.is_routed
    problems = {n: demands.problem_of(n, job.arcs, job.available_bps) for n in np.flatnonzero(asks).tolist()}
    for number in problems:
        warm_up(demands.algorithm[number])
    started_s = time.perf_counter()
    if policy_named(job.policy).routes_on_what_is_left and (len(demands) > 1 or allocator.taken.any()):
        demands = job.share(demands).demands
        alone = {number: Routing(demands.routes_of(number)) for number in problems}
    else:
        alone = {number: route(problem, demands.algorithm[number], job.options) for number, problem in problems.items()}
        demands = allocator.avoiding_others(demands.with_routes({n: each.routes for n, each in alone.items()}), asks)
    found = []
    for number, problem in problems.items():
        routing = replace(alone[number], routes=demands.routes_of(number))
        found.append(
            Routed(routing.routes, solution_on(problem, routing, started_s) if claims.is_new[number] else None)
        )
    return found


def find_better_routes(job: Job) -> dict[int, Routes]:
    """New routes for those of the claims that should move, by position. Jobs that repeat are kept apart."""
    before = demands = job.claims.demands
    if demands.repeats.any():
        demands = all_routed_apart(job.allocator, replace(demands, reroute=demands.repeats))
    if not demands.repeats.all():
        asking = replace(demands, reroute=~demands.repeats)
        if not policy_named(job.policy).routes_on_what_is_left:
            asking = routed_for_promises(job.allocator, asking)
        (old_s, _), (new_s, moved) = _total_s(job, demands), _total_s(job, asking)
        demands = moved if is_worth_it(old_s - new_s, new_s, job.noise_s) else demands
    routes = {number: demands.routes_of(number) for number in range(len(demands))}
    return {n: new for n, new in routes.items() if not np.array_equal(new.arcs, before.routes_of(n).arcs)}


def _total_s(job: Job, demands: Demands) -> tuple[float, Demands]:
    """The sum of their times at the rates that they would get, and the routes that they would get them on."""
    shares = job.share(demands)
    with np.errstate(divide="ignore"):
        times_s = demands.most_by_coflow(demands.bits / shares.rate_bps)
    paused_s = job.allocator.alone_s(shares.demands).sum()  # at worst, it waits for all the others
    return float(np.where(times_s < np.inf, times_s, paused_s).sum()), shares.demands
