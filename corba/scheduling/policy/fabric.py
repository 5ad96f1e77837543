"""The steps that policies are made of: routing a demand, timing it, and giving it bandwidth."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from corba.scheduling.algorithms import Options, route
from corba.scheduling.demand import Demand
from corba.scheduling.policy.filling import CRUMB, Floats, Hops, add_load, drain_time_s, fill
from corba.scheduling.problem import NoRouteError, Problem, Routes
from topology.arcs import Arcs


def wants_routes(demand: Demand) -> bool:
    return demand.routes is None or demand.reroute


@dataclass(frozen=True, eq=False)
class Fabric:
    """The network as one call of a policy sees it."""

    arcs: Arcs
    available_bps: Floats
    options: Options

    def load_bits(self, demand: Demand) -> Floats:
        """What the demand has yet to send over each channel."""
        load_bits = np.zeros(len(self.available_bps))
        if demand.routes is not None:
            add_load(Hops.of(self.arcs, demand.routes), demand.bits, load_bits)
        return load_bits

    def cct_s(self, demand: Demand, free_bps: Floats) -> float:
        """How long the demand would take with `free_bps` to itself; infinite if some flow could not move."""
        return np.inf if demand.routes is None else drain_time_s(self.load_bits(demand), free_bps)

    def take(self, routes: Routes | None, weight: Floats, free_bps: Floats) -> Floats:
        """Take all that the flows can use out of `free_bps`, in proportion to their weights; return their rates."""
        if routes is None:
            return np.zeros(len(weight))
        return fill(Hops.of(self.arcs, routes), weight, free_bps)

    def reserve(self, routes: Routes | None, rate_bps: Floats, free_bps: Floats) -> None:
        """Take rates that are known to fit out of `free_bps`."""
        if routes is not None:
            add_load(Hops.of(self.arcs, routes), -rate_bps, free_bps)
            free_bps[free_bps < self.available_bps * CRUMB] = 0.0

    def routed(self, demand: Demand, free_bps: Floats) -> Demand:
        """The demand with the routes that its algorithm finds in `free_bps`, or as it was if there are none."""
        problem = Problem(self.arcs, free_bps, demand.src, demand.dst, demand.bits)
        try:
            return replace(demand, routes=route(problem, demand.algorithm, self.options).routes)
        except NoRouteError:
            return demand

    def all_routed(self, demands: Sequence[Demand]) -> list[Demand]:
        """Route those that ask as if each were alone, but out of the others' way where that costs it nothing."""
        if not any(map(wants_routes, demands)):
            return list(demands)
        busy = np.zeros(len(self.available_bps))
        for demand in demands:
            if not wants_routes(demand):
                busy += self._busy(demand)
        routed = list(demands)
        for number, demand in enumerate(demands):
            if wants_routes(demand):
                routed[number] = self._routed_around(demand, busy)
                busy += self._busy(routed[number])
        return routed

    def _routed_around(self, demand: Demand, busy: Floats) -> Demand:
        alone = self.routed(demand, self.available_bps)
        overlap = (self.load_bits(alone) * busy).sum()
        if overlap == 0:
            return alone
        around = self.routed(alone, self.available_bps / (1 + busy))
        as_quick = self.cct_s(around, self.available_bps) <= self.cct_s(alone, self.available_bps) * (1 + 1e-9)
        return around if as_quick and (self.load_bits(around) * busy).sum() < overlap else alone

    def _busy(self, demand: Demand) -> Floats:
        """The part of its own CCT for which the demand fills each channel between two switches."""
        busy = np.zeros(len(self.available_bps))
        cct_s = self.cct_s(demand, self.available_bps)
        if 0 < cct_s < np.inf:
            inner = self.arcs.channel[self.arcs.forwards[self.arcs.tail] & self.arcs.forwards[self.arcs.head]]
            inner = inner[self.available_bps[inner] > 0]
            busy[inner] = self.load_bits(demand)[inner] / self.available_bps[inner] / cct_s
        return busy
