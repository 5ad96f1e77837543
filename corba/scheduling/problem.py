"""What an algorithm takes and what it gives, as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from topology.arcs import Arcs


@dataclass(frozen=True, eq=False)
class Problem:
    """Flows to route. Each has a positive size and two different ends, which are node positions."""

    arcs: Arcs
    available_bps: NDArray[np.float64]  # by channel
    src: NDArray[np.int32]
    dst: NDArray[np.int32]
    bits: NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Routes:
    """One route for each flow: flow i's arcs, from source to destination, are `arcs[first[i]:first[i + 1]]`."""

    first: NDArray[np.int64]
    arcs: NDArray[np.int32]

    @classmethod
    def of(cls, routes: Sequence[Sequence[int]]) -> "Routes":
        first = np.cumsum([0, *map(len, routes)], dtype=np.int64)
        return cls(first, np.array([arc for route in routes for arc in route], np.int32))

    def __len__(self) -> int:
        return len(self.first) - 1

    def __getitem__(self, flow: int) -> NDArray[np.int32]:
        return self.arcs[self.first[flow] : self.first[flow + 1]]


class NoRouteError(Exception):
    """A flow has no route with bandwidth available; `flow` is its position."""

    def __init__(self, flow: int, message: str = "") -> None:
        super().__init__(flow, message)
        self.flow = flow

    def __str__(self) -> str:
        return self.args[1] or f"flows[{self.flow}]: no route with bandwidth available"
