"""The relaxation, in which flows may split, solved over paths."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from corba.scheduling.greedy import greedy_start
from corba.scheduling.paths import shortest_routes
from corba.scheduling.problem import Problem, Routes
from corba.scheduling.program import best_split


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The least CCT of split flows, and the fraction of each flow (row) that crosses each arc (column)."""

    cct_s: float
    shares: csr_array


def relax_over_paths(problem: Problem) -> Relaxation:
    """Start from greedy routes, and let any path in the network join them."""

    def shortest_paths(flows: NDArray[np.int64], length: NDArray[np.float64], within_s: float) -> Routes:
        return shortest_routes(problem.select(flows), length, within_s)

    # Rounding tends to return to the start, so a packed one would pass corba-plus's plan off as the paper's.
    split = best_split(problem, greedy_start(problem, packs=False).routes, shortest_paths)
    hops = split.paths.hops
    entries = split.fraction.repeat(hops), (split.flow.repeat(hops), split.paths.arcs)
    return Relaxation(split.cct_s, csr_array(entries, shape=(len(problem.bits), len(problem.arcs.tail))))
