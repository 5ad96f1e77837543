"""What an algorithm takes and what it gives, as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from corba.errors import CorbaError
from topology.arcs import Arcs

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Problem:
    """Flows to route. Each has a positive size and two different ends, which are node positions."""

    arcs: Arcs
    available_bps: NDArray[np.float64]  # by channel
    src: NDArray[np.int32]
    dst: NDArray[np.int32]
    bits: NDArray[np.float64]

    def select(self, flows: NDArray[np.int64]) -> "Problem":
        """The problem of some flows, given by position."""
        return Problem(self.arcs, self.available_bps, self.src[flows], self.dst[flows], self.bits[flows])


@dataclass(frozen=True, eq=False)
class Routes:
    """One route for each flow: flow i's arcs, from source to destination, are `arcs[first[i]:first[i + 1]]`."""

    first: NDArray[np.int64]
    arcs: NDArray[np.int32]

    @classmethod
    def of(cls, routes: Sequence[Sequence[int]]) -> "Routes":
        hops = np.array([len(route) for route in routes], np.int64)
        return cls.joined(hops, np.array([arc for route in routes for arc in route], np.int32))

    @classmethod
    def none(cls, flows: int) -> "Routes":
        """Routes of no hops."""
        return cls(np.zeros(flows + 1, np.int64), np.zeros(0, np.int32))

    @classmethod
    def joined(cls, hops: NDArray[np.int64], arcs: NDArray[np.int32]) -> "Routes":
        """Routes from their lengths, and their arcs end to end."""
        first = np.zeros(len(hops) + 1, np.int64)
        hops.cumsum(out=first[1:])
        return cls(first, arcs)

    @classmethod
    def chained(cls, parts: Sequence["Routes"]) -> "Routes":
        """The routes of several coflows, one after another."""
        hops = np.concatenate([np.zeros(0, np.int64), *(routes.hops for routes in parts)])
        return cls.joined(hops, np.concatenate([np.zeros(0, np.int32), *(routes.arcs for routes in parts)]))

    @property
    def hops(self) -> NDArray[np.int64]:
        return self.first[1:] - self.first[:-1]

    def select(self, flows: NDArray[np.int64]) -> "Routes":
        """The routes of some flows, given by position."""
        hops = self.hops[flows]
        shift = np.repeat(self.first[flows + 1] - hops.cumsum(), hops)
        return Routes.joined(hops, self.arcs[shift + np.arange(len(shift))])

    def between(self, start: int, end: int) -> "Routes":
        """The routes of the flows from `start` up to `end`."""
        return Routes(self.first[start : end + 1] - self.first[start], self.arcs[self.first[start] : self.first[end]])

    def __len__(self) -> int:
        return len(self.first) - 1

    def __getitem__(self, flow: int) -> NDArray[np.int32]:
        return self.arcs[self.first[flow] : self.first[flow + 1]]


@dataclass(frozen=True, eq=False)
class Routing:
    """An algorithm's routes, with the optimum of the relaxation and a lower bound if it worked those out."""

    routes: Routes
    relaxed_cct_s: float | None = None
    lower_bound_s: float | None = None


class NoRouteError(CorbaError):
    """A flow has no route with bandwidth available; `flow` is its position."""

    def __init__(self, flow: int, message: str = "") -> None:
        super().__init__(flow, message)
        self.flow = flow

    def __str__(self) -> str:
        return self.args[1] or f"flows[{self.flow}]: no route with bandwidth available"
