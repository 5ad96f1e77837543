"""Routes in a form that kernels can change in place."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.kernels.launching import subroutine
from corba.scheduling.problem import NoRouteError, Problem, Routes

_USUAL_HOPS = 16
_SPARE_CELLS = 1 << 20


class Flows(NamedTuple):
    """A problem's flows."""

    src: NDArray[np.int32]
    dst: NDArray[np.int32]
    bits: NDArray[np.float64]

    @classmethod
    def of(cls, problem: Problem) -> "Flows":
        return cls(problem.src, problem.dst, problem.bits)


class Table(NamedTuple):
    """Flow i's route is `arcs[i, :hops[i]]`."""

    hops: NDArray[np.int64]
    arcs: NDArray[np.int32]

    @classmethod
    def filled_by(cls, fill: Callable[["Table"], object], flows: int) -> "Table":
        """Run a kernel that stores a route for each flow, and run it again on a wider table if one did not fit."""
        width = _USUAL_HOPS
        while True:
            fill(table := cls(np.zeros(flows, np.int64), np.empty((flows, width), np.int32)))
            if table.hops.max() <= width:
                return table
            width = 2 * int(table.hops.max())

    @classmethod
    def of(cls, problem: Problem, routes: Routes) -> "Table":
        """The routes, with space for any other; in a vast problem, for any up to twice as long as the longest."""
        hops = routes.hops
        longest = int(hops.max())
        width = min(int(np.count_nonzero(problem.arcs.forwards)) + 1, max(2 * longest, _SPARE_CELLS // len(hops)))
        table = cls(hops, np.empty((len(hops), width), np.int32))
        table.arcs[:, :longest][np.arange(longest) < hops[:, None]] = routes.arcs
        return table

    def routes(self) -> Routes:
        """Raises NoRouteError for the first flow that has none."""
        if not self.hops.all():
            raise NoRouteError(int(self.hops.argmin()))
        longest = self.hops.max()
        return Routes.joined(self.hops, self.arcs[:, :longest][np.arange(longest) < self.hops[:, None]])


@subroutine
def store(table: Table, flow: int, path: NDArray[np.int32], hops: int) -> None:
    """Set a flow's route, or as much of it as fits."""
    table.hops[flow] = hops
    for hop in range(min(hops, table.arcs.shape[1])):
        table.arcs[flow, hop] = path[hop]


@subroutine
def add_load(load_bits: NDArray[np.float64], channel: NDArray[np.int32], table: Table, flow: int, bits: float) -> None:
    """Add bits to each channel on a flow's route."""
    for hop in range(table.hops[flow]):
        load_bits[channel[table.arcs[flow, hop]]] += bits
