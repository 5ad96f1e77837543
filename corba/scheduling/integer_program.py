"""One path for each flow as an integer program, with a variable for each flow on each arc, solved by HiGHS."""

import highspy
import numpy as np
from scipy.sparse import coo_array, csr_array

from corba.scheduling.problem import Problem

TOLERANCE = 1e-6  # times this close are the same to the solver
_SETTINGS: dict[str, bool | float] = {"output_flag": False, "mip_rel_gap": 0.0, "mip_feasibility_tolerance": 1e-8}


class IntegerProgram:
    """Seeks routes that end sooner than `best_s`, or a proof that there are none. Times are fractions of `best_s`."""

    def __init__(self, problem: Problem, known_s: float, best_s: float) -> None:
        arcs, flows = problem.arcs, len(problem.bits)
        src, dst = problem.src[:, None], problem.dst[:, None]
        may_leave = (arcs.tail == src) | (arcs.forwards[arcs.tail] & (arcs.tail != dst))
        may_enter = (arcs.head == dst) | (arcs.forwards[arcs.head] & (arcs.head != src))
        fits = problem.bits[:, None] <= best_s * problem.available_bps[arcs.channel]
        self._flow, self._arc = flow, arc = np.nonzero(may_leave & may_enter & fits)
        self._problem, self._best_s = problem, best_s

        # A row for each channel keeps it within the CCT, which is the last column. Then comes one for each flow at
        # each node, where what leaves is what enters, but for the flow's ends.
        channels, nodes, count = len(problem.available_bps), len(arcs.forwards), len(flow)
        first_row = channels + nodes * np.arange(flows)
        time = problem.bits[flow] / (best_s * problem.available_bps[arcs.channel[arc]])
        rows = [
            arcs.channel[arc],
            first_row[flow] + arcs.tail[arc],
            first_row[flow] + arcs.head[arc],
            np.arange(channels),
        ]
        columns = np.append(np.tile(np.arange(count), 3), np.full(channels, count))
        values = np.concatenate([time, np.ones(count), -np.ones(count + channels)])
        matrix = coo_array((values, (np.concatenate(rows), columns))).tocsc()
        upper = np.zeros(channels + nodes * flows)
        upper[first_row + problem.src], upper[first_row + problem.dst] = 1, -1

        model = highspy.HighsLp()
        model.num_col_, model.num_row_ = count + 1, len(upper)
        model.col_cost_ = np.append(np.zeros(count), 1.0)
        model.col_lower_ = np.append(np.zeros(count), known_s / best_s)
        model.col_upper_ = np.append(np.ones(count), 1 - TOLERANCE)
        model.row_lower_, model.row_upper_ = np.append(np.full(channels, -np.inf), upper[channels:]), upper
        model.integrality_ = [highspy.HighsVarType.kInteger] * count + [highspy.HighsVarType.kContinuous]
        model.a_matrix_.start_, model.a_matrix_.index_, model.a_matrix_.value_ = (
            matrix.indptr,
            matrix.indices,
            matrix.data,
        )
        self._highs = highspy.Highs()
        for name, value in _SETTINGS.items():
            self._highs.setOptionValue(name, value)
        self._highs.passModel(model)
        self._highs.HandleUserInterrupt = True

    def solve(self, time_limit_s: float) -> float:
        """Returns the bound that was proven."""
        self._highs.setOptionValue("time_limit", max(time_limit_s, 0.0))
        self._highs.run()
        if self._highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            return self._best_s
        bound = self._highs.getInfo().mip_dual_bound
        return bound * self._best_s if 0 < bound <= 1 else 0.0

    def cancel(self) -> None:
        """Make `solve` return soon. Any thread may call this."""
        self._highs.cancelSolve()

    def chosen_arcs(self) -> csr_array | None:
        """A 1 where a flow (row) takes an arc (column), if routes were found. Beside its path it may have loops."""
        solution = self._highs.getSolution()
        if not solution.value_valid:
            return None
        taken = np.array(solution.col_value[:-1]) > 0.5
        shape = len(self._problem.bits), len(self._problem.arcs.tail)
        return csr_array((np.ones(taken.sum()), (self._flow[taken], self._arc[taken])), shape=shape)
