"""All the coflows' demands and shares in a few arrays, so that a sharing does no work in Python for each coflow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import inf
from typing import Any

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.problem import Floats, Problem, Routes
from corba.scheduling.sharing.demand import PATIENCE_FACTOR, PATIENCE_S, Demand
from topology.arcs import Arcs

Numbers = NDArray[np.intp]  # of coflows: their positions in a batch

# Times that should be equal differ by rounding.
TOGETHER = 1 + 1e-9

_BY_FLOW = {"src": np.int32, "dst": np.int32, "bits": np.float64}
_BY_COFLOW: dict[str, type] = {"name": object, "algorithm": object, "reroute": np.bool_, "repeats": np.bool_}
_BY_COFLOW |= dict.fromkeys(("age_s", "waited_s", "weight", "due_s", "sent_bits"), np.float64)


@dataclass(frozen=True, eq=False)
class Demands:
    """The fields of `Demand`, end to end. Coflow n's flows are `first[n]` up to `first[n + 1]`."""

    first: NDArray[np.int64]
    routes: Routes  # of no hops where a coflow has none
    is_routed: NDArray[np.bool_]
    src: NDArray[np.int32]
    dst: NDArray[np.int32]
    bits: Floats
    algorithm: NDArray[np.object_]
    age_s: Floats
    waited_s: Floats
    reroute: NDArray[np.bool_]
    weight: Floats
    due_s: Floats
    sent_bits: Floats
    repeats: NDArray[np.bool_]
    name: NDArray[np.object_]

    @classmethod
    def of(cls, demands: Sequence[Demand]) -> "Demands":
        counts = [len(demand.bits) for demand in demands]
        routes = [demand.routes or Routes.none(len(demand.bits)) for demand in demands]
        columns: dict[str, Any] = {}
        for name, kind in _BY_FLOW.items():
            columns[name] = np.concatenate([np.zeros(0, kind), *(getattr(demand, name) for demand in demands)])
        for name, coflow_kind in _BY_COFLOW.items():
            columns[name] = np.array([getattr(demand, name) for demand in demands], coflow_kind)
        is_routed = np.array([demand.routes is not None for demand in demands], np.bool_)
        return cls(np.cumsum([0, *counts], dtype=np.int64), Routes.chained(routes), is_routed, **columns)

    def __len__(self) -> int:
        return len(self.is_routed)

    @property
    def wants_routes(self) -> NDArray[np.bool_]:
        return ~self.is_routed | self.reroute

    def oldest_first(self) -> Numbers:
        return np.argsort(-self.age_s, kind="stable")

    def until_overdue_s(self, alone_s: Floats) -> Floats:
        """How much longer each can go without bandwidth before it is overdue, given its time alone."""
        patience_s = np.maximum(PATIENCE_S, PATIENCE_FACTOR * alone_s)
        return np.where(self.waited_s * TOGETHER < patience_s, patience_s - self.waited_s, 0.0)

    def by_coflow(self, by_flow: Floats) -> Floats:
        """The sum over each coflow's flows."""
        return np.where(self.first[1:] > self.first[:-1], np.add.reduceat(np.append(by_flow, 0.0), self.first[:-1]), 0)

    def most_by_coflow(self, by_flow: NDArray[Any]) -> NDArray[Any]:
        """The greatest over each coflow's flows, or of flags whether any is set. Every coflow must have a flow."""
        return np.maximum.reduceat(by_flow, self.first[:-1])

    def flows_of(self, number: int) -> slice:
        return slice(self.first[number], self.first[number + 1])

    def routes_of(self, number: int) -> Routes:
        return self.routes.between(self.first[number], self.first[number + 1])

    def problem_of(self, number: int, arcs: Arcs, available_bps: Floats) -> Problem:
        flows = self.flows_of(number)
        return Problem(arcs, available_bps, self.src[flows], self.dst[flows], self.bits[flows])

    def by_flow(self, by_coflow: NDArray[Any]) -> NDArray[Any]:
        """Each coflow's value, repeated for each of its flows."""
        return by_coflow.repeat(self.first[1:] - self.first[:-1])

    def with_routes(self, routes: Mapping[int, Routes]) -> "Demands":
        """The demands, with new routes for some."""
        if not routes:
            return self
        parts, done, is_routed = [], 0, self.is_routed.copy()
        for number in sorted(routes):
            parts += [self.routes.between(done, self.first[number]), routes[number]]
            done, is_routed[number] = self.first[number + 1], True
        rest = self.routes.between(done, len(self.bits))
        return replace(self, routes=Routes.chained([*parts, rest]), is_routed=is_routed)

    def followed_by(self, others: "Demands") -> "Demands":
        names = ("is_routed", *_BY_FLOW, *_BY_COFLOW)
        columns = {name: np.concatenate([getattr(self, name), getattr(others, name)]) for name in names}
        first = np.concatenate([self.first, len(self.bits) + others.first[1:]])
        return Demands(first, Routes.chained([self.routes, others.routes]), **columns)

    def flows_among(self, numbers: Numbers) -> tuple[NDArray[np.int64], NDArray[np.intp]]:
        """For some coflows in the order given: where each one's flows would start, and those flows' positions."""
        counts = self.first[numbers + 1] - self.first[numbers]
        first = np.append(0, counts.cumsum())
        return first, np.arange(first[-1]) + (self.first[numbers] - first[:-1]).repeat(counts)

    def select(self, numbers: Numbers) -> tuple["Demands", NDArray[np.intp]]:
        """Some of the coflows, in the order given, and the positions that their flows had."""
        first, flows = self.flows_among(numbers)
        columns = {name: getattr(self, name)[flows] for name in _BY_FLOW}
        columns |= {name: getattr(self, name)[numbers] for name in ("is_routed", *_BY_COFLOW)}
        return Demands(first, self.routes.select(flows), **columns), flows

    def without(self, flows: NDArray[np.intp]) -> tuple["Demands", NDArray[np.bool_]]:
        """The demands less some flows, given in order, and less the coflows that are left with none; and which stay."""
        kept, hops = np.ones(len(self.bits), np.bool_), self.routes.hops
        kept[flows] = False
        first = self.first - np.searchsorted(flows, self.first)
        stays = first[1:] > first[:-1]
        columns = {name: getattr(self, name)[kept] for name in _BY_FLOW}
        columns |= {name: getattr(self, name)[stays] for name in ("is_routed", *_BY_COFLOW)}
        routes = Routes.joined(hops[kept], self.routes.arcs[kept.repeat(hops)])
        return Demands(np.append(first[:-1][stays], first[-1]), routes, **columns), stays


@dataclass(frozen=True, eq=False)
class Shares:
    """What a policy gives."""

    demands: Demands  # with the routes that they got
    rate_bps: Floats  # by flow
    rank: Numbers  # by coflow, in the policy's own order
    holds_s: float = inf  # how long the rates may stand, if no coflow comes or goes
    promised: Numbers = field(default_factory=lambda: np.zeros(0, np.intp))  # served before that order, soonest first
    kept: Numbers = field(default_factory=lambda: np.zeros(0, np.intp))  # those of them that will end in time
    stale_s: float = inf  # after which the policy might decide otherwise, though nothing is lost by asking later

    def rank_behind(self, first: Numbers) -> Numbers:
        """Each coflow's place when some go first, in the order given."""
        rank = self.rank.copy()
        rank[first] = np.arange(-len(first), 0)
        return np.unique(rank, return_inverse=True)[1] if len(first) else rank
