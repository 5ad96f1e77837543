"""The linear program that fits coflows in before their deadlines.

The deadlines cut time into intervals. In each, a coflow has a speed from 0 to 1, where 1 is as if it were alone and
all its flows move in proportion. Whatever fits still fits after any flow has sent more than was planned. So a promise
needs no stored plan: one can be found again at every sharing.
"""

import highspy
import numpy as np
from numpy.typing import NDArray

from corba.scheduling.problem import Floats

TOLERANCE = 1e-9
_SETTINGS: dict[str, bool | float | str] = {
    "output_flag": False,
    "presolve": "off",
    "primal_feasibility_tolerance": TOLERANCE,
    "small_matrix_value": 1e-12,
}


class Timetable:
    """`busy_s` has a row for each coflow, with the time that each channel needs for it.

    The columns are each coflow's speed in each interval before its deadline; then each one's steady speed in the first
    interval, which adds to the other; then the part of each that is left unsent. A channel gets its rows, one for each
    interval, only once a solution overloads it.
    """

    def __init__(self, busy_s: Floats, due_s: Floats) -> None:
        count, alone_s = len(due_s), busy_s.max(axis=1)
        use = busy_s / alone_s[:, None]
        self._use = use[:, use.sum(axis=0) > 1]
        self._has_rows = np.zeros(self._use.shape[1], np.bool_)
        ends_s = np.unique(due_s)
        self.first_interval_s, self._intervals = float(ends_s[0]), len(ends_s)
        coflow, interval = np.nonzero(ends_s <= due_s[:, None])
        self._coflow, self._interval = np.append(coflow, np.arange(count)), np.append(interval, np.zeros(count, int))
        self._steady = len(coflow) + np.arange(count, dtype=np.int32)
        self._unsent = self._steady + count
        self._highs = highspy.Highs()
        for name, value in _SETTINGS.items():
            self._highs.setOptionValue(name, value)
        self._columns = len(self._coflow) + count
        self._highs.addVars(self._columns, np.zeros(self._columns), np.ones(self._columns))
        sent = np.diff(ends_s, prepend=0.0)[self._interval] / alone_s[self._coflow]
        rows, values = np.append(self._coflow, np.arange(count)), np.append(sent, np.ones(count))
        self._add_rows(rows, np.arange(self._columns), values, 1.0, np.inf)

    def least_unsent(self, cost: Floats, most: Floats) -> Floats | None:
        """The parts, each at most `most`, that are left unsent at the deadlines at least cost. None if none will do."""
        costs, highest = np.zeros(self._columns), np.ones(self._columns)
        costs[self._unsent], highest[self._unsent] = cost, most
        solution = self._solve(costs, highest)
        return None if solution is None else solution[self._unsent]

    def speeds(self, steady: Floats, most_unsent: Floats) -> Floats | None:
        """Speeds for the first interval: as near to `steady` as may be, the first coflow's first, and over it only
        where a deadline needs that. None if more than `most_unsent` would be left."""
        costs, highest, count = np.zeros(self._columns), np.ones(self._columns), len(steady)
        extra = np.flatnonzero(self._interval[: self._steady[0]] == 0)
        costs[extra], highest[extra] = 1 + self._coflow[extra] / count, 1 - steady[self._coflow[extra]]
        costs[self._steady], highest[self._steady] = -1 / (1 + np.arange(count)), steady
        highest[self._unsent] = most_unsent
        if (solution := self._solve(costs, highest)) is None:
            return None
        speeds = self._speeds(solution)[0]
        speeds[speeds < TOLERANCE] = 0.0
        return speeds / max((speeds @ self._use).max(initial=1.0), speeds.max())

    def _solve(self, costs: Floats, highest: Floats) -> Floats | None:
        highs, columns = self._highs, np.arange(self._columns, dtype=np.int32)
        highs.changeColsCost(len(columns), columns, costs)
        highs.changeColsBounds(len(columns), columns, np.zeros(len(columns)), highest)
        while True:
            highs.run()
            if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                return None
            solution = np.array(highs.getSolution().col_value)
            load = np.where(self._has_rows, 0.0, self._speeds(solution) @ self._use)
            if not (overloaded := load[load.max(axis=1, initial=0.0) > 1 + TOLERANCE]).size:
                return solution
            self._add_channels(np.unique(overloaded.argmax(axis=1)))

    def _speeds(self, solution: Floats) -> Floats:
        """By interval and coflow."""
        speeds = np.zeros((self._intervals, len(self._use)))
        np.add.at(speeds, (self._interval, self._coflow), solution[: len(self._coflow)])
        return speeds

    def _add_channels(self, channels: NDArray[np.intp]) -> None:
        self._has_rows[channels] = True
        use = self._use[:, channels][self._coflow]
        column, channel = np.nonzero(use)
        self._add_rows(channel * self._intervals + self._interval[column], column, use[column, channel], -np.inf, 1.0)

    def _add_rows(
        self, row: NDArray[np.intp], column: NDArray[np.intp], value: Floats, least: float, most: float
    ) -> None:
        order = np.argsort(row, kind="stable")
        starts = np.flatnonzero(np.diff(row[order], prepend=-1)).astype(np.int32)
        bounds = np.full(len(starts), least), np.full(len(starts), most)
        self._highs.addRows(len(starts), *bounds, len(row), starts, column[order].astype(np.int32), value[order])
