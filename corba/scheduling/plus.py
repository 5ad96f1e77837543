"""CoRBA-plus: flows negotiate for channels whose prices rise while they stay overloaded."""

import math
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from corba.scheduling.greedy import SLACK, greedy_routes, opening_fine, shortened
from corba.scheduling.kernels.graph import build_graph
from corba.scheduling.kernels.negotiation import Ledger, negotiate
from corba.scheduling.kernels.search import Channels
from corba.scheduling.kernels.table import Flows, Table
from corba.scheduling.optba import cct_s, channel_load
from corba.scheduling.options import Options
from corba.scheduling.paper import corba_fast
from corba.scheduling.problem import Problem, Routes, Routing

# Effort is counted in path searches rather than seconds, so that the same seed gives the same plan on any machine.
_ATTEMPT_SEARCHES = 300  # and one more for each flow
_MOST_ATTEMPTS = 100
_MOST_PATIENCE = 24  # attempts without progress
_PROGRESS = 0.001
_FIRST_STEP, _LEAST_STEP = 0.04, 0.002  # how far below the best CCT the deadline is set
_TOLL_MEMORY, _FINE_MEMORY = 0.9, 0.6


def corba_plus(problem: Problem, options: Options) -> Routing:
    """The best routes that a bounded effort finds, and never worse than CoRBA-fast's."""
    stop_at = time.monotonic() + (math.inf if options.time_limit_s is None else options.time_limit_s)
    routes, bound_s = greedy_routes(problem)
    if cct_s(problem, routes) > bound_s * SLACK:
        with ThreadPoolExecutor(1) as second_core:
            fast = second_core.submit(corba_fast, problem, options)
            routes = _negotiated(problem, routes, bound_s, options.seed, stop_at)
        routes = shortened(problem, min(routes, fast.result().routes, key=lambda rival: cct_s(problem, rival)))
    return Routing(routes, lower_bound_s=bound_s)


def _negotiated(problem: Problem, routes: Routes, bound_s: float, seed: int, stop_at: float) -> Routes:
    """Make attempts, each aiming a step below the best CCT, until the bound is met or progress stops."""
    graph, flows, table = build_graph(problem.arcs, problem.available_bps), Flows.of(problem), Table.of(problem, routes)
    channels, fine = Channels.idle(problem.available_bps), opening_fine(problem)
    channels.load_bits[:], channels.fine[:] = channel_load(problem.arcs, routes, problem.bits), fine
    ledger = Ledger(Table.of(problem, routes), np.empty(len(routes), np.int64), np.zeros(len(channels.fine), np.int64))
    keys = np.random.default_rng(seed)
    searches, step = _ATTEMPT_SEARCHES + len(routes), _FIRST_STEP
    best_s = milestone_s = cct_s(problem, routes)
    attempts = milestone = 0.0
    while best_s > bound_s * SLACK**2 and attempts < _MOST_ATTEMPTS and time.monotonic() < stop_at:
        deadline_s = max(bound_s * SLACK, best_s * (1 - step))
        key = int(keys.integers(1 << 62))
        best_s, spent = negotiate(graph, channels, flows, table, ledger, best_s, deadline_s, searches, key)
        attempts += spent / searches
        if best_s > deadline_s * SLACK:
            step = max(step / 2, _LEAST_STEP)
            channels.toll[:] = 1 + (channels.toll - 1) * _TOLL_MEMORY
            channels.fine[:] = fine * (channels.fine / fine) ** _FINE_MEMORY
        if best_s < milestone_s * (1 - _PROGRESS):
            milestone, milestone_s = attempts, best_s
        elif attempts - milestone > min(_MOST_PATIENCE, (best_s / bound_s - 1) / _PROGRESS):
            break  # the less there is left to gain, the sooner it gives up
    return ledger.best.routes()
