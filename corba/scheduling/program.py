"""The linear program that splits flows among paths, solved by HiGHS with paths added as they prove useful."""

from collections.abc import Callable
from dataclasses import dataclass

import highspy
import numpy as np
from numpy.typing import NDArray

from corba.errors import CorbaError
from corba.scheduling.optba import along, drain_s
from corba.scheduling.problem import Problem, Routes

_GAP = 1e-7
_LEAST_GAIN = 1e-9
_LEAST_SHARE = 1e-7  # a path that could carry less of its flow is left out, as it would only upset the solver
_TIE_BREAK = 1e-10
_SETTINGS: dict[str, bool | float | str] = {
    "output_flag": False,
    "presolve": "off",
    "simplex_strategy": 4,  # primal, as new columns leave the last solution feasible
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
}

# Takes flows, a length for each channel, and a time. Gives each flow's shortest path that can send it in that time.
Pricer = Callable[[NDArray[np.int64], NDArray[np.float64], float], Routes]


@dataclass(frozen=True, eq=False)
class Split:
    """An optimum: path i carries `fraction[i]` of flow `flow[i]`."""

    cct_s: float
    flow: NDArray[np.int64]
    paths: Routes
    fraction: NDArray[np.float64]


def best_split(problem: Problem, start: Routes, shortest_paths: Pricer) -> Split:
    """Solve, price the channels by their duals, and add the paths that are cheaper than those in use, until none is."""
    program = _Program(problem, start)
    bound_s = 0.0
    while True:
        cct_s, price, rebate_s = program.solve()
        paid_s = problem.bits * along(np.add, problem.arcs, start, price) - rebate_s
        flows = np.flatnonzero(paid_s > 0)
        length = price + _TIE_BREAK * program.crowding()
        paths = shortest_paths(flows, length, program.unit_s / _LEAST_SHARE)
        least_s = problem.bits[flows] * along(np.add, problem.arcs, paths, price)
        bound_s = max(bound_s, least_s.sum())
        cheaper = np.flatnonzero(paid_s[flows] - least_s > _LEAST_GAIN * cct_s)
        if cct_s <= bound_s * (1 + _GAP) or not program.add(flows[cheaper], paths.select(cheaper)):
            return program.split()


class _Program:
    """Column 0 is the CCT, and each other shifts part of a flow from its starting route to another path.

    A channel's row keeps its time within the CCT, and a flow's row keeps its shifts within the whole. Rows are added
    when first needed, and times are fractions of the starting CCT.
    """

    def __init__(self, problem: Problem, start: Routes) -> None:
        self._problem, self._start = problem, start
        start_s = drain_s(problem, start)
        self.unit_s = float(start_s.max())
        self._start_time = start_s / self.unit_s
        self._channel_row, self._flow_row = np.full(len(start_s), -1), np.full(len(start), -1)
        self._columns: dict[tuple[int, bytes], None] = {}  # an ordered set of flows and paths
        self._highs = highspy.Highs()
        for name, value in _SETTINGS.items():
            self._highs.setOptionValue(name, value)
        self._highs.addCol(1.0, 0.0, np.inf, 0, np.empty(0, np.int32), np.empty(0))
        self._add_channel_rows(np.flatnonzero(start_s))

    def solve(self) -> tuple[float, NDArray[np.float64], NDArray[np.float64]]:
        """The CCT, the seconds that one more bit on each channel would add, and what each flow saves by shifting."""
        self._highs.run()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            status = self._highs.modelStatusToString(self._highs.getModelStatus())
            raise CorbaError(f'HiGHS ended with "{status}"; plan with corba-plus, which needs no solver')
        dual = np.maximum(-np.append(self._highs.getSolution().row_dual, 0.0), 0)  # row -1 stands for none
        price = dual[self._channel_row]
        np.divide(price, self._problem.available_bps, out=price, where=price > 0)
        return self._highs.getObjectiveValue() * self.unit_s, price, dual[self._flow_row] * self.unit_s

    def crowding(self) -> NDArray[np.float64]:
        """Small for a channel that could take another flow. Most prices are 0, so this picks among free paths."""
        cct = self._highs.getObjectiveValue()
        activity = np.append(self._highs.getSolution().row_value, -cct)[self._channel_row]
        with np.errstate(divide="ignore"):
            extra = self._problem.bits.mean() / (self._problem.available_bps * self.unit_s)
        return 0.1 + np.minimum(1 + (self._start_time + activity + extra) / cct, 2) ** 4

    def add(self, flows: NDArray[np.int64], paths: Routes) -> bool:
        """Offer one more path to each of some flows, and say whether any was new."""
        keys = [(flow, paths[number].tobytes()) for number, flow in enumerate(flows.tolist())]
        new = np.flatnonzero([key not in self._columns for key in keys])
        if len(new) == 0:
            return False
        self._columns |= dict.fromkeys(keys)
        flows, paths = flows[new], paths.select(new)
        problem, left = self._problem, self._start.select(flows)
        channel = problem.arcs.channel[np.concatenate([paths.arcs, left.arcs])]
        self._add_channel_rows(np.unique(channel[self._channel_row[channel] < 0]))
        self._add_flow_rows(flows[self._flow_row[flows] < 0])

        count, columns = len(flows), np.arange(len(flows))
        column = np.concatenate([columns.repeat(paths.hops), columns.repeat(left.hops)])
        time = problem.bits[flows[column]] / (problem.available_bps[channel] * self.unit_s)
        time[len(paths.arcs) :] *= -1
        rows = np.concatenate([self._channel_row[channel], self._flow_row[flows]])
        self._add_columns(count, np.concatenate([column, columns]), rows, np.concatenate([time, np.ones(count)]))
        return True

    def split(self) -> Split:
        cct, *shifts = self._highs.getSolution().col_value
        shifted = np.array([flow for flow, _ in self._columns], np.int64)
        added = [np.frombuffer(path, np.int32) for _, path in self._columns]
        hops = np.concatenate([self._start.hops, np.array([len(path) for path in added], np.int64)])
        paths = Routes.joined(hops, np.concatenate([self._start.arcs, *added]))
        flows = len(self._start)
        fraction = np.concatenate([1 - np.bincount(shifted, shifts, flows), shifts]).clip(0, 1)
        return Split(cct * self.unit_s, np.concatenate([np.arange(flows), shifted]), paths, fraction)

    def _add_columns(
        self, count: int, column: NDArray[np.int64], row: NDArray[np.int64], value: NDArray[np.float64]
    ) -> None:
        """Entries in the same cell add up. SciPy's sparse arrays would do this, in more time than a solve takes."""
        height = self._highs.getNumRow()
        cells, cell = np.unique(column * height + row, return_inverse=True)
        sums = np.bincount(cell, value).astype(np.float64)
        starts, zeros = np.searchsorted(cells, np.arange(count) * height), np.zeros(count)
        self._highs.addCols(count, zeros, zeros, zeros + np.inf, len(cells), starts, cells % height, sums)

    def _add_channel_rows(self, channels: NDArray[np.int64]) -> None:
        self._channel_row[channels] = self._add_rows(-self._start_time[channels], cct_weight=-1.0)

    def _add_flow_rows(self, flows: NDArray[np.int64]) -> None:
        self._flow_row[flows] = self._add_rows(np.ones(len(flows)), cct_weight=0.0)

    def _add_rows(self, upper: NDArray[np.float64], cct_weight: float) -> NDArray[np.int32]:
        count, first = len(upper), self._highs.getNumRow()
        starts, columns = np.arange(count, dtype=np.int32), np.zeros(count, np.int32)
        self._highs.addRows(count, np.full(count, -np.inf), upper, count, starts, columns, np.full(count, cct_weight))
        return first + starts
