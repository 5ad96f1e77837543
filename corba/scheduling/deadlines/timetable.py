"""The linear program that fits coflows in before their deadlines, where serving the soonest first does not.

The deadlines cut time into intervals, and in each a coflow has one speed. Whatever fits still fits after any flow has
sent more than was planned. So a promise needs no stored plan: one can be found again at every sharing.
"""

import highspy
import numpy as np
from numpy.typing import NDArray

from corba.scheduling.problem import Floats

_TOLERANCE = 1e-10
_SETTINGS: dict[str, bool | float | str] = {
    "output_flag": False,
    "presolve": "off",
    "primal_feasibility_tolerance": _TOLERANCE,
    "small_matrix_value": 1e-12,
    "simplex_iteration_limit": 20_000,  # a sharing must end, even with hundreds of promises
}
_ENOUGH = 1.25  # times its size, for which each coflow has room


def roomiest_speeds(use: Floats, alone_s: Floats, due_s: Floats) -> tuple[float, Floats]:
    """How many times over all the coflows could be sent in time, and their speeds until the first deadline.

    At speed 1 a coflow takes `alone_s`, and its row of `use` is the part of each channel that it fills. The columns
    are each coflow's speed in each interval before its deadline, and last the number of times. A channel gets its
    rows, one for each interval, only once a solution overloads it.
    """
    ends_s, count = np.unique(due_s), len(due_s)
    coflow, interval = np.nonzero(ends_s <= due_s[:, None])
    columns, speeds = np.arange(len(coflow)), np.zeros((len(ends_s), count))
    highs, has_rows = highspy.Highs(), np.zeros(use.shape[1], np.bool_)
    for name, value in _SETTINGS.items():
        highs.setOptionValue(name, value)
    highs.addVars(len(columns), np.zeros(len(columns)), np.ones(len(columns)))
    sent = np.diff(ends_s, prepend=0.0)[interval] / alone_s[coflow]
    _add_rows(highs, coflow, columns, sent, 0.0, np.inf)
    highs.addCol(-1.0, 0.0, _ENOUGH, count, np.arange(count, dtype=np.int32), -np.ones(count))
    while True:
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return 0.0, speeds[0]
        *speeds[interval, coflow], times = highs.getSolution().col_value
        load = np.where(has_rows, 0.0, speeds @ use)
        if not len(overloaded := load[load.max(axis=1) > 1 + _TOLERANCE]):
            first = np.where(speeds[0] > _TOLERANCE, speeds[0], 0.0)
            return times, first / (first @ use).max(initial=1.0)
        has_rows[channels := np.unique(overloaded.argmax(axis=1))] = True
        column, place = np.nonzero(uses := use[:, channels][coflow])
        _add_rows(highs, place * len(ends_s) + interval[column], column, uses[column, place], -np.inf, 1.0)


def _add_rows(
    highs: highspy.Highs, row: NDArray[np.intp], column: NDArray[np.intp], value: Floats, least: float, most: float
) -> None:
    order = np.argsort(row, kind="stable")
    starts = np.flatnonzero(np.diff(row[order], prepend=-1)).astype(np.int32)
    bounds = np.full(len(starts), least), np.full(len(starts), most)
    highs.addRows(len(starts), *bounds, len(row), starts, column[order].astype(np.int32), value[order])
