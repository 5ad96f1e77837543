"""The steps that policies are made of: routing a demand, timing it, and giving it bandwidth."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.algorithms import Options, route
from corba.scheduling.demand import Demand
from corba.scheduling.policy.filling import CRUMB, Hops, add_load, drain_time_s, fill
from corba.scheduling.problem import Floats, NoRouteError, Problem, Routes
from topology.arcs import Arcs

# How much narrower a channel that another coflow fills is made to look. At 1 coflows still pile up; at 30 they detour.
AVOIDANCE = 4.0


def wants_routes(demand: Demand) -> bool:
    return demand.routes is None or demand.reroute


@dataclass(frozen=True, eq=False)
class Allocator:
    """Routes and bandwidth on the network as one call of a policy sees it."""

    arcs: Arcs
    available_bps: Floats
    options: Options

    def cct_s(self, demand: Demand, free_bps: Floats) -> float:
        """How long the demand would take with `free_bps` to itself; infinite if some flow could not move."""
        return np.inf if demand.routes is None else drain_time_s(self._load_bits(demand), free_bps)

    def least_cct_s(self, demand: Demand, free_bps: Floats) -> float:
        """A quick bound on `cct_s` under any routes: the time that its busiest end needs with all of its links."""

        def by_node(nodes: NDArray[np.int32], amounts: Floats) -> Floats:
            return np.bincount(nodes, amounts, len(self.arcs.forwards)).astype(np.float64)

        return max(
            drain_time_s(by_node(ends, demand.bits), by_node(arc_ends, free_bps[self.arcs.channel]))
            for ends, arc_ends in ((demand.src, self.arcs.tail), (demand.dst, self.arcs.head))
        )

    def take(self, routes: Routes | None, weight: Floats, free_bps: Floats) -> Floats:
        """Take all that the flows can use out of `free_bps`, in proportion to their weights; return their rates."""
        if routes is None:
            return np.zeros(len(weight))
        return fill(Hops.of(self.arcs, routes), weight, free_bps)

    def take_least(self, demand: Demand, free_bps: Floats) -> Floats:
        """Take the lowest rates that end the demand soonest out of `free_bps`: all its flows then end together."""
        rate_bps = demand.bits / self.cct_s(demand, free_bps)
        if demand.routes is not None:
            add_load(Hops.of(self.arcs, demand.routes), -rate_bps, free_bps)
            free_bps[free_bps < self.available_bps * CRUMB] = 0.0
        return rate_bps

    def routed(self, demand: Demand, free_bps: Floats) -> Demand:
        """The demand with the routes that its algorithm finds in `free_bps`, or as it was if there are none."""
        problem = Problem(self.arcs, free_bps, demand.src, demand.dst, demand.bits)
        try:
            return replace(demand, routes=route(problem, demand.algorithm, self.options).routes)
        except NoRouteError:
            return demand

    def all_routed(self, demands: Sequence[Demand]) -> list[Demand]:
        """Route those that ask, each out of the others' way where that does not make it finish later."""
        if not any(map(wants_routes, demands)):
            return list(demands)
        routed = [self.routed(demand, self.available_bps) if wants_routes(demand) else demand for demand in demands]
        cct_s = [self.cct_s(demand, self.available_bps) for demand in routed]
        order = sorted((number for number in range(len(routed)) if 0 < cct_s[number] < np.inf), key=cct_s.__getitem__)
        # By channel: the time that quicker coflows need, and the part of their time that slower ones spend there.
        ahead_s, behind = np.zeros((2, len(self.available_bps)))
        for number in order:
            if not wants_routes(demands[number]):
                behind += self._load_s(routed[number]) / cct_s[number]
        for number in order:
            if wants_routes(demands[number]):
                busy = ahead_s / cct_s[number] + behind
                routed[number] = self._out_of_the_way(routed[number], ahead_s, busy * self._inner * (busy > CRUMB))
            else:
                behind -= self._load_s(routed[number]) / cct_s[number]
            ahead_s += self._load_s(routed[number])
        return routed

    def _out_of_the_way(self, demand: Demand, ahead_s: Floats, busy: Floats) -> Demand:
        """Route again with busy channels looking narrower, and keep the routes that end sooner, or overlap less."""

        def cost(candidate: Demand) -> tuple[np.float32, float]:
            load_s = self._load_s(candidate)
            return np.float32((load_s + ahead_s)[load_s > 0].max()), (load_s * busy).sum()  # rounded, so that ties tie

        if not busy[self._load_s(demand) > 0].any():
            return demand
        return min(demand, self.routed(demand, self.available_bps / (1 + AVOIDANCE * busy)), key=cost)

    def _load_s(self, demand: Demand) -> Floats:
        load_bits = self._load_bits(demand)
        return np.divide(load_bits, self.available_bps, out=load_bits, where=load_bits > 0)

    def _load_bits(self, demand: Demand) -> Floats:
        load_bits = np.zeros(len(self.available_bps))
        if demand.routes is not None:
            add_load(Hops.of(self.arcs, demand.routes), demand.bits, load_bits)
        return load_bits

    @cached_property
    def _inner(self) -> NDArray[np.bool_]:
        """The channels between two switches. A host's link is rarely a choice, and narrowing it would hide the rest."""
        inner = np.zeros(len(self.available_bps), np.bool_)
        inner[self.arcs.channel] = self.arcs.forwards[self.arcs.tail] & self.arcs.forwards[self.arcs.head]
        return inner
