"""What the solver computes: one plan, or the policy's shares, changed only where that is worth it."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.coflows.lending import Borrower, lend
from corba.scheduling.algorithms import Options, warm_up
from corba.scheduling.demand import Demand, Share
from corba.scheduling.optba import channel_load
from corba.scheduling.policy import routed_apart, share
from corba.scheduling.policy import warm_up as warm_up_policies
from corba.scheduling.policy.forecast import finish_times_s
from corba.scheduling.problem import Floats, Problem, Routes
from corba.scheduling.solution import Solution, solve
from topology.arcs import Arcs

_WORTHWHILE = 1.1  # how much quicker a change must make things
_WORTHWHILE_IF_DUE = 1.02


@dataclass(frozen=True, eq=False)
class Claim:
    """A demand, with the rates that it has on its routes, if it has any."""

    demand: Demand
    rate_bps: Floats | None
    wanted_bps: Floats  # the most that each flow is expected to use
    is_tcp: NDArray[np.bool_]
    is_steady: bool = True
    is_new: bool = False
    is_dormant: bool = False  # it gets only what the others leave
    stands_for_s: float | None = None  # if its bits are to be made such that it needs this long alone
    coflow_id: str = ""
    awaited: tuple[str, ...] = ()  # the coflows that it waits for
    held_s: float | None = None  # if it may not send yet: the forecast of how long that will last
    margin_s: float = 0.0  # by which its true deadline is later than the demand's
    is_firm: bool = True  # its deadline holds against any other


class Lending(NamedTuple):
    """By channel: what its flows' limits may add up to, and whether it has queues."""

    capacity_bps: Floats
    is_queued: NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Job:
    """Claims on a network. Rates that stand may add up to `tolerated_bps`; new ones fit in `available_bps`."""

    arcs: Arcs
    available_bps: Floats
    tolerated_bps: Floats
    claims: Sequence[Claim]
    policy: str
    options: Options
    lending: Lending | None = None
    reroute: bool = False  # try new routes for all
    least_gain_s: float = 0.0
    install_s: float = 0.0  # how long the switches are likely to take over a new coflow


@dataclass(frozen=True, eq=False)
class Grant:
    """`routes` is None if the claim keeps its routes and rates. A limit may be infinite."""

    routes: Routes | None
    rate_bps: Floats
    limit_bps: Floats
    rank: int = 0
    may_borrow: bool = False
    alone_s: float = 0.0  # what it would need on its routes with the network to itself
    eta_s: float | None = None
    solution: Solution | None = None  # what a new coflow is told


def prepare(algorithm: str) -> str | None:
    """Load what planning needs, and say what will make the next start slow, if anything."""
    from corba.scheduling.kernels.compiling import cache_trouble  # imports Numba

    warm_up(algorithm)
    warm_up_policies()
    return cache_trouble()


def plan_alone(job: Job) -> Grant:
    """OptBA's rates for the job's one claim."""
    demand = job.claims[0].demand
    warm_up(demand.algorithm)
    solution = solve(_problem(job, demand), demand.algorithm, job.options)
    return Grant(solution.routes, solution.rate_bps, solution.rate_bps, solution=solution)


def allocate(job: Job) -> list[Grant | None]:
    """A grant for each claim, or None for one that can have no routes."""
    job = replace(job, claims=[_sized(job, claim) for claim in job.claims])
    demands = [claim.demand for claim in job.claims]
    for demand in demands:
        warm_up(demand.algorithm)
    started_s = time.perf_counter()
    alone = None
    if len(demands) == 1 and job.claims[0].is_new and demands[0].routes is None:  # a policy gives no relaxation
        alone = solve(_problem(job, demands[0]), demands[0].algorithm, job.options)
        demands = [replace(demands[0], routes=alone.routes)]
    if any(each.repeats for each in demands) and (job.reroute or any(each.routes is None for each in demands)):
        asking = [replace(each, reroute=job.reroute and each.repeats) for each in demands]
        demands = routed_apart(job.arcs, job.available_bps, asking, job.options)  # with those that are between rounds
    shares = _share(job, demands)
    if job.reroute and not alone:
        shares = _rerouted_if_better(job, demands, shares)
    standing = _standing(job, shares)
    shares = [replace(given, rate_bps=standing.get(n, given.rate_bps)) for n, given in enumerate(shares)]
    limits_bps, finishes_s = _limits_bps(job, shares), _finish_times_s(job, shares)
    grants: list[Grant | None] = []
    for number, (claim, given) in enumerate(zip(job.claims, shares, strict=True)):
        if given.routes is None:
            grants.append(None)
            continue
        finish_s, told = finishes_s[number], None
        eta_s = float(finish_s.max())
        if claim.is_new:
            told = alone or solve(_problem(job, claim.demand), claim.demand.algorithm, job.options, given.routes)
            bound_s, solve_s = min(told.lower_bound_s, eta_s), time.perf_counter() - started_s
            told = replace(told, finish_s=finish_s, lower_bound_s=bound_s, solve_s=solve_s)
        routes = None if number in standing else given.routes
        place = given.rank, job.lending is not None, time_alone_s(job, given.routes, claim.demand.bits)
        grants.append(Grant(routes, given.rate_bps, limits_bps[number], *place, eta_s, told))
    return grants


def _sized(job: Job, claim: Claim) -> Claim:
    if claim.stands_for_s is None:
        return claim
    demand = claim.demand
    bits = np.maximum(demand.bits * claim.stands_for_s / time_alone_s(job, demand.routes, demand.bits), 1.0)
    return replace(claim, demand=replace(demand, bits=bits))


def time_alone_s(job: Job, routes: Routes | None, bits: Floats) -> float:
    """What these bits would need with the network to themselves; 0 with no routes."""
    return float((load_of(job, routes, bits) / job.available_bps).max())


def _limits_bps(job: Job, shares: list[Share]) -> dict[int, Floats]:
    if job.lending is None:
        return {number: given.rate_bps for number, given in enumerate(shares)}
    in_order = sorted(zip(range(len(shares)), job.claims, shares, strict=True), key=lambda each: each[2].rank)
    borrowers = {
        number: Borrower(
            given.routes, claim.demand.bits, given.rate_bps, claim.wanted_bps, claim.is_tcp, claim.is_steady
        )
        for number, claim, given in in_order
        if given.routes is not None
    }
    return dict(zip(borrowers, lend(job.arcs, *job.lending, list(borrowers.values())), strict=True))


def _finish_times_s(job: Job, shares: list[Share]) -> dict[int, Floats]:
    """A dormant coflow is in nobody's way, and is told what it would need if it sent again now."""
    finishes_s: dict[int, Floats] = {}
    everyone = range(len(shares))
    for numbers in [n for n in everyone if not job.claims[n].is_dormant], everyone:
        if not finishes_s.keys() >= set(numbers):
            demands = [replace(job.claims[number].demand, routes=shares[number].routes) for number in numbers]
            found = finish_times_s(job.policy, job.arcs, job.available_bps, demands, job.options)
            finishes_s = dict(zip(numbers, found, strict=True)) | finishes_s
    return finishes_s


def _problem(job: Job, demand: Demand) -> Problem:
    return Problem(job.arcs, job.available_bps, demand.src, demand.dst, demand.bits)


def load_of(job: Job, routes: Routes | None, amount: Floats) -> Floats:
    return np.zeros(len(job.available_bps)) if routes is None else channel_load(job.arcs, routes, amount)


def _share(job: Job, demands: list[Demand]) -> list[Share]:
    shares: dict[int, Share] = {}
    for is_dormant in sorted({claim.is_dormant for claim in job.claims}):
        free_bps = job.available_bps - sum(load_of(job, given.routes, given.rate_bps) for given in shares.values())
        free_bps[free_bps < job.available_bps * 1e-9] = 0.0
        tier = [number for number, claim in enumerate(job.claims) if claim.is_dormant == is_dormant]
        given = share(job.policy, job.arcs, free_bps, [demands[number] for number in tier], job.options)
        shares.update(zip(tier, [replace(each, rank=each.rank + len(shares)) for each in given], strict=True))
    return [shares[number] for number in range(len(demands))]


def _is_worth_it(old_s: float, new_s: float, least_gain_s: float) -> bool:
    return old_s > new_s * _WORTHWHILE and old_s > new_s + least_gain_s


def _rerouted_if_better(job: Job, demands: list[Demand], shares: list[Share]) -> list[Share]:
    """Routes are judged by each coflow's time alone on them, and then by its time at the rates that it is given."""

    def total_s(candidates: list[Share]) -> float:
        pairs = list(zip(demands, candidates, strict=True))
        alone_s = [time_alone_s(job, s.routes, d.bits) for d, s in pairs]
        # A paused coflow waits, at worst, for all the others.
        return sum(float((d.bits / s.rate_bps).max()) if s.rate_bps.all() else sum(alone_s) for d, s in pairs)

    if all(demand.repeats for demand in demands):
        return shares
    rerouted = _share(job, [replace(demand, reroute=not demand.repeats) for demand in demands])
    return rerouted if _is_worth_it(total_s(shares), total_s(rerouted), job.least_gain_s) else shares


def _standing(job: Job, shares: list[Share]) -> dict[int, Floats]:
    """The rates that claims keep: they would gain little from new ones, and the old ones still fit."""
    kept_bps = {}
    for number, (claim, given) in enumerate(zip(job.claims, shares, strict=True)):
        old_bps, routes, bits = claim.rate_bps, claim.demand.routes, claim.demand.bits
        if old_bps is None or routes is None or given.routes is None:
            continue
        running = old_bps > 0
        if np.array_equal(routes.arcs, given.routes.arcs) and np.array_equal(running, given.rate_bps > 0):
            old_s, new_s = ((bits[running] / rate[running]).max(initial=0) for rate in (old_bps, given.rate_bps))
            is_due, least_gain_s = claim.demand.due_s < np.inf, 0.0 if claim.demand.repeats else job.least_gain_s
            if not (old_s > new_s * _WORTHWHILE_IF_DUE if is_due else _is_worth_it(old_s, new_s, least_gain_s)):
                kept_bps[number] = old_bps
    load_bps = np.zeros(len(job.available_bps))
    for number, given in enumerate(shares):
        load_bps += load_of(job, given.routes, kept_bps.get(number, given.rate_bps))
    while kept_bps and (overloaded := load_bps > job.tolerated_bps * (1 + 1e-9)).any():
        count = len(kept_bps)
        for number, old_bps in list(kept_bps.items()):
            excess_bps = load_of(job, shares[number].routes, old_bps - shares[number].rate_bps)
            if (excess_bps[overloaded] > 0).any():
                load_bps -= excess_bps
                del kept_bps[number]
        if len(kept_bps) == count:
            break
    return kept_bps
