"""One coflow with the network to itself. `corba plan` and the controller's forecasts both come from `solve`."""

import math
import time
from dataclasses import dataclass

import numpy as np

from corba.scheduling.algorithms import Options, route
from corba.scheduling.bounds import lower_bound_s
from corba.scheduling.optba import drain_s, optba
from corba.scheduling.problem import Floats, Problem, Routes, Routing

_TOLERANCE = 1e-7  # times this close differ only by rounding


@dataclass(frozen=True, eq=False)
class Solution:
    """Routes, OptBA's rates on them, and how far from the best possible that can be."""

    routes: Routes
    rate_bps: Floats
    finish_s: Floats
    lower_bound_s: float
    relaxed_cct_s: float | None
    bottleneck_channels: tuple[int, ...]  # those that are full until the coflow ends
    solve_s: float

    @property
    def cct_s(self) -> float:
        return float(self.finish_s.max(initial=0.0))


def solve(problem: Problem, algorithm: str, options: Options) -> Solution:
    """Route the flows, and set their rates. Raises NoRouteError for a flow with no route."""
    started_s = time.perf_counter()
    return solution_on(problem, route(problem, algorithm, options), started_s)


def solution_on(problem: Problem, routing: Routing, started_s: float) -> Solution:
    """The rest of `solve`, whose work began at this `time.perf_counter()`."""
    rate_bps = optba(problem, routing.routes)
    finish_s = problem.bits / rate_bps
    cct_s = float(finish_s.max(initial=0.0))
    full = tuple(np.flatnonzero(drain_s(problem, routing.routes) > cct_s * (1 - _TOLERANCE)).tolist())
    bound_s = max(routing.lower_bound_s or lower_bound_s(problem), routing.relaxed_cct_s or 0.0)
    if math.isclose(bound_s, cct_s, rel_tol=_TOLERANCE):
        bound_s = cct_s
    solve_s = time.perf_counter() - started_s
    return Solution(routing.routes, rate_bps, finish_s, bound_s, routing.relaxed_cct_s, full, solve_s)
