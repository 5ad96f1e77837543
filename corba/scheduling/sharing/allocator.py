"""The steps that policies are made of: routing demands, timing them, and giving them bandwidth."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.algorithms import Options, route
from corba.scheduling.kernels.filling import (
    CRUMB,
    Hops,
    Loads,
    Turns,
    add_load,
    drain_times_s,
    fill_in_turn,
    loads_of,
    take_least,
)
from corba.scheduling.optba import channel_load
from corba.scheduling.problem import Floats, NoRouteError, Routes
from corba.scheduling.sharing.batch import Demands, Numbers
from topology.arcs import Arcs

# How much narrower a channel that another coflow fills is made to look. At 1 coflows still pile up; at 30 they detour.
AVOIDANCE = 4.0


@dataclass(frozen=True, eq=False)
class Allocator:
    """Routes and bandwidth on the network as one call of a policy sees it. Rates are by flow, for all the demands."""

    arcs: Arcs
    available_bps: Floats
    options: Options
    unpromised_bps: Floats  # what is left for the policy to give

    @classmethod
    def of(cls, arcs: Arcs, available_bps: Floats, options: Options, free_bps: Floats | None = None) -> "Allocator":
        """`free_bps` is what is left by coflows that the policy does not see, if there are any."""
        available_bps = np.maximum(available_bps, 0.0)
        return cls(arcs, available_bps, options, available_bps if free_bps is None else free_bps)

    def cct_s(self, demands: Demands, numbers: Numbers, free_bps: Floats) -> Floats:
        """How long each of some demands would take with `free_bps` to itself; infinite if some flow could not move."""
        return np.where(demands.is_routed[numbers], drain_times_s(self._turns(demands, numbers), free_bps), np.inf)

    def alone_s(self, demands: Demands) -> Floats:
        """How long each demand would take with the network to itself."""
        return self.cct_s(demands, np.arange(len(demands)), self.available_bps)

    def loads(self, demands: Demands, numbers: Numbers) -> Loads:
        """A row for each of some demands, with the time that each of its channels needs for it."""
        loads = loads_of(self._turns(demands, numbers), self.available_bps)
        loads.alone_s[~demands.is_routed[numbers]] = loads.total_s[~demands.is_routed[numbers]] = np.inf
        return loads

    def after(self, demands: Demands, rate_bps: Floats) -> "Allocator":
        """The allocator of what some rates leave."""
        free_bps = self.unpromised_bps.copy()
        add_load(Hops.of(self.arcs, demands.routes), -rate_bps, free_bps)
        return replace(self, unpromised_bps=np.where(free_bps > self.available_bps * CRUMB, free_bps, 0.0))

    def least_cct_s(self, demands: Demands, number: int, free_bps: Floats) -> float:
        """A quick bound on `cct_s` under any routes: the time that its busiest end needs with all of its links."""
        problem, longest_s = demands.problem_of(number, self.arcs, free_bps), 0.0
        for ends, arc_ends in ((problem.src, self.arcs.tail), (problem.dst, self.arcs.head)):
            width_bps = np.bincount(arc_ends, free_bps[self.arcs.channel], len(self.arcs.forwards))[ends]
            with np.errstate(divide="ignore"):
                longest_s = (np.bincount(ends, problem.bits)[ends] / width_bps).max(initial=longest_s)
        return longest_s

    def take(self, demands: Demands, order: Numbers, free_bps: Floats) -> Floats:
        """Each in turn takes all that it can use out of `free_bps`, in proportion to its flows' sizes."""
        return fill_in_turn(self._turns(demands, order), free_bps)

    def take_paced(self, demands: Demands, order: Numbers, within_s: Floats, free_bps: Floats) -> Floats:
        """`take` in two rounds. In the first, no flow gets more than would end it in its coflow's `within_s`."""
        with np.errstate(divide="ignore"):
            top_level = np.concatenate([1 / within_s[order], np.full(len(order), np.inf)])
        return fill_in_turn(self._turns(demands, np.concatenate([order, order])), free_bps, top_level=top_level)

    def take_parts(self, demands: Demands, numbers: Numbers, part: float, free_bps: Floats) -> Floats:
        """They split `part` of every channel equally, and each takes all that it can use, out of `free_bps`."""
        turns = self._turns(demands, numbers)
        rate_bps = fill_in_turn(turns, np.minimum(self.available_bps * part, free_bps) / len(numbers), afresh=True)
        add_load(turns.hops, -rate_bps, free_bps)
        return rate_bps

    def take_least(self, demands: Demands, order: Numbers, free_bps: Floats) -> Floats:
        """Each in turn takes the lowest rates that end it soonest out of `free_bps`: its flows then end together."""
        return take_least(self._turns(demands, order[demands.is_routed[order]]), self.available_bps, free_bps)

    def routes(self, demands: Demands, number: int, free_bps: Floats) -> Routes | None:
        """The routes that a demand's algorithm finds in `free_bps`, if any."""
        try:
            return route(
                demands.problem_of(number, self.arcs, free_bps), demands.algorithm[number], self.options
            ).routes
        except NoRouteError:
            return None

    def routed(self, demands: Demands, numbers: Numbers) -> Demands:
        """Route some demands, each as if it were alone. One for which there are no routes stays as it was."""
        found = {number: self.routes(demands, number, self.available_bps) for number in numbers.tolist()}
        return demands.with_routes({number: routes for number, routes in found.items() if routes is not None})

    def all_routed(self, demands: Demands) -> Demands:
        """Route those that ask, each out of the others' way where that does not make it finish later."""
        asks = demands.wants_routes
        return self.avoiding_others(self.routed(demands, np.flatnonzero(asks)), asks) if asks.any() else demands

    def avoiding_others(self, demands: Demands, asks: NDArray[np.bool_]) -> Demands:
        """The second half of `all_routed`, for those that have just been routed as if alone."""
        if (len(demands) == 1 and not self.taken.any()) or not self.inner.any():
            return demands
        cct_s = self.alone_s(demands)
        order = np.argsort(cct_s, kind="stable")
        order = order[(cct_s[order] > 0) & (cct_s[order] < np.inf)]
        # By channel: the time that quicker coflows need, and the part of their time that slower ones spend there.
        staying, moved, passed = order[~asks[order]], dict[int, Routes](), 0
        ahead_s, behind = np.zeros(len(self.available_bps)), self._load_s(demands, staying, 1 / cct_s[staying])
        for place in np.flatnonzero(asks[order]).tolist():
            number, quicker, passed = int(order[place]), order[passed:place], place + 1
            if len(quicker):
                ahead_s += self._load_s(demands, quicker, np.ones(len(quicker)))
                behind -= self._load_s(demands, quicker, 1 / cct_s[quicker])
            busy = ahead_s / cct_s[number] + behind + self.taken
            moved[number] = self._out_of_the_way(demands, number, ahead_s, busy * self.inner * (busy > CRUMB))
            ahead_s += self._own_load_s(demands, number, moved[number])
        return demands.with_routes(moved)

    def _out_of_the_way(self, demands: Demands, number: int, ahead_s: Floats, busy: Floats) -> Routes:
        """Route again with busy channels looking narrower, and keep the routes that end sooner, or overlap less."""

        def cost(routes: Routes) -> tuple[np.float32, np.float32, float]:
            load_s = self._own_load_s(demands, number, routes)
            promised_s = load_s.max() if demands.due_s[number] < np.inf else 0.0  # a promise need not wait its turn
            end_s = (load_s + ahead_s)[load_s > 0].max()
            return np.float32(promised_s), np.float32(end_s), (load_s * busy).sum()  # rounded, so that ties tie

        routes = demands.routes_of(number)
        if not busy[self.arcs.channel[routes.arcs]].any():
            return routes
        others = self.routes(demands, number, self.available_bps / (1 + AVOIDANCE * busy))
        return others if others and cost(others) < cost(routes) else routes

    def _own_load_s(self, demands: Demands, number: int, routes: Routes) -> Floats:
        return self._time_s(channel_load(self.arcs, routes, demands.bits[demands.flows_of(number)]))

    def _load_s(self, demands: Demands, numbers: Numbers, weight: Floats) -> Floats:
        first, flows = demands.flows_among(numbers)
        amount = demands.bits[flows] * weight.repeat(np.diff(first))
        return self._time_s(channel_load(self.arcs, demands.routes.select(flows), amount))

    def _time_s(self, load_bits: Floats) -> Floats:
        return np.divide(load_bits, self.available_bps, out=load_bits, where=load_bits > 0)

    def _turns(self, demands: Demands, order: Numbers) -> Turns:
        return Turns(Hops.of(self.arcs, demands.routes), demands.bits, demands.first.view(np.uint64), order)

    @cached_property
    def taken(self) -> Floats:
        """The part of each channel that is not the policy's to give."""
        taken_bps = self.available_bps - self.unpromised_bps
        return np.divide(taken_bps, self.available_bps, out=taken_bps, where=taken_bps > 0)

    @cached_property
    def inner(self) -> NDArray[np.bool_]:
        """The channels between two switches. A host's link is rarely a choice, and narrowing it would hide the rest."""
        inner = np.zeros(len(self.available_bps), np.bool_)
        inner[self.arcs.channel] = self.arcs.forwards[self.arcs.tail] & self.arcs.forwards[self.arcs.head]
        return inner
