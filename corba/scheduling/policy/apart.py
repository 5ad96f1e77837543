"""Keeping repeating jobs off each other's links. Routed one after another, the first can leave the next no way."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.algorithms import route
from corba.scheduling.deadlines.keeping import routed_for_promises
from corba.scheduling.optba import drain_s
from corba.scheduling.problem import Floats, Problem, Routes
from corba.scheduling.sharing.allocator import AVOIDANCE, Allocator
from corba.scheduling.sharing.batch import TOGETHER, Demands, Numbers
from corba.scheduling.sharing.hysteresis import is_worth_it
from topology.arcs import Arcs


def all_routed_apart(allocator: Allocator, demands: Demands) -> Demands:
    """Route those that ask. A repeating job keeps routes that work, unless it or another job clearly gains."""
    asks, stays = demands.wants_routes, demands.repeats & (allocator.alone_s(demands) < np.inf)
    routed = routed_for_promises(allocator, replace(demands, reroute=demands.reroute & ~stays))
    if not (asks & demands.repeats).any():
        return routed
    moved = _moves(allocator, routed)
    if not moved:
        return routed
    return routed_for_promises(allocator, replace(routed.with_routes(moved), reroute=asks & ~demands.repeats))


def _moves(allocator: Allocator, demands: Demands) -> dict[int, Routes]:
    """Route the jobs of each algorithm together, and each job by itself, until none of that gains."""
    alone_s = allocator.alone_s(demands)
    numbers = np.flatnonzero(demands.repeats & (alone_s > 0) & (alone_s < np.inf))
    if not len(numbers):
        return {}
    jobs, algorithms = _Jobs.of(allocator, demands, numbers), demands.algorithm[numbers]
    groups = [np.flatnonzero(algorithms == name) for name in sorted(set(algorithms) - {"ecmp"})]
    groups = [group for group in groups if len(group) > 1] + list(np.flatnonzero(algorithms != "ecmp")[:, None])
    first, turn, unmoved = jobs.routes, 0, 0
    while unmoved < len(groups):
        group = groups[turn % len(groups)]
        better = jobs.improved(group, algorithms[group[0]])
        jobs, turn, unmoved = better or jobs, turn + 1, 0 if better else unmoved + 1
    return {int(number): new for number, new, old in zip(numbers, jobs.routes, first, strict=True) if new is not old}


@dataclass(frozen=True, eq=False)
class _Jobs:
    """Each job's sizes are scaled so that its busiest host needs a time of 1, and so all count about equally."""

    allocator: Allocator
    problems: list[Problem]
    weight: Floats
    routes: list[Routes]
    busy: Floats  # by job and channel: the time that it needs there

    @classmethod
    def of(cls, allocator: Allocator, demands: Demands, numbers: Numbers) -> "_Jobs":
        problems, available_bps = [], allocator.available_bps
        for number in numbers.tolist():
            problem = demands.problem_of(number, allocator.arcs, available_bps)
            problems.append(replace(problem, bits=problem.bits / allocator.least_cct_s(demands, number, available_bps)))
        routes = [demands.routes_of(number) for number in numbers.tolist()]
        return cls(allocator, problems, demands.weight[numbers], routes, np.array(list(map(drain_s, problems, routes))))

    def costs(self) -> Floats:
        """A job sends sometimes alone and sometimes beside the others, so both times count."""
        return self.weight * (self.busy.max(axis=1) + self._beside_the_others())

    def improved(self, group: Numbers, algorithm: str) -> "_Jobs | None":
        """With new routes for as few of a group as will do, if that is clearly better."""
        if not is_worth_it(self._beside_the_others()[group].max() - 1, 1.0):
            return None
        better, moved = self._with(self._routed_together(group, algorithm)), []
        for job in group.tolist():
            back = better._with({job: self.routes[job]})
            if back.costs().sum() <= better.costs().sum() * TOGETHER:
                better = back
            else:
                moved.append(job)
        costs = self.costs()
        return better if moved and is_worth_it(costs.sum() - better.costs().sum(), costs[moved].sum()) else None

    def _beside_the_others(self) -> Floats:
        return np.where(self.busy > 0, self.busy.sum(axis=0) + self.allocator.taken, 0.0).max(axis=1)

    def _routed_together(self, group: Numbers, algorithm: str) -> dict[int, Routes]:
        """As one coflow, with the other jobs' channels looking narrower."""
        allocator, problems = self.allocator, [self.problems[job] for job in group]
        others = np.delete(self.busy, group, axis=0).sum(axis=0) + allocator.taken
        # A host that is in several jobs would set the CCT, and the algorithm would not bother to part the rest.
        wider = np.where(_only_ways(allocator.arcs), np.maximum(self.busy[group].sum(axis=0), 1.0), 1.0)
        available_bps = allocator.available_bps * wider / (1 + AVOIDANCE * others * allocator.inner)
        flows = (np.concatenate([getattr(problem, name) for problem in problems]) for name in ("src", "dst", "bits"))
        routes = route(Problem(allocator.arcs, available_bps, *flows), algorithm, allocator.options).routes
        first = np.cumsum([0, *(len(problem.bits) for problem in problems)])
        return {job: routes.between(first[place], first[place + 1]) for place, job in enumerate(group.tolist())}

    def _with(self, routes: dict[int, Routes]) -> "_Jobs":
        busy = self.busy.copy()
        for job, new in routes.items():
            busy[job] = drain_s(self.problems[job], new)
        return replace(self, routes=[routes.get(job, old) for job, old in enumerate(self.routes)], busy=busy)


def _only_ways(arcs: Arcs) -> NDArray[np.bool_]:
    """The channels that are a node's only way out or in."""
    is_only = np.zeros(len(arcs.link_of_channel), np.bool_)
    is_only[arcs.channel] = (np.bincount(arcs.tail)[arcs.tail] == 1) | (np.bincount(arcs.head)[arcs.head] == 1)
    return is_only
