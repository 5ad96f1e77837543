"""MinCCT, the paper's baseline: RAPIER's linear program over a few candidate paths for each flow, rounded."""

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.kernels.graph import build_graph
from corba.scheduling.kernels.ranking import Ranking, fill_ranked
from corba.scheduling.kernels.search import Channels
from corba.scheduling.kernels.table import Flows, Table
from corba.scheduling.optba import along
from corba.scheduling.options import Options
from corba.scheduling.problem import NoRouteError, Problem, Routes, Routing
from corba.scheduling.program import best_split

CANDIDATES = 5


def mincct_s(problem: Problem, options: Options) -> Routing:
    """The candidates are the shortest paths."""
    return _mincct(problem, candidate_paths(problem, options.seed, widest=False, shortest=True))


def mincct_m(problem: Problem, options: Options) -> Routing:
    """The candidates are the widest paths, of any length."""
    return _mincct(problem, candidate_paths(problem, options.seed, widest=True, shortest=False))


def mincct_sm(problem: Problem, options: Options) -> Routing:
    """The candidates are the widest paths, and the shortest among those equally wide."""
    return _mincct(problem, candidate_paths(problem, options.seed, widest=True, shortest=True))


def candidate_paths(problem: Problem, seed: int, *, widest: bool, shortest: bool) -> Routes:
    """CANDIDATES paths for each flow in turn, best first. A flow that has fewer repeats its best.

    Each flow breaks ties in its own way. Otherwise all would be offered the same few of a fabric's many equal paths.
    The widest still ignore the coflow's own load, so many flows crowd onto a few links.
    """
    graph, channels = build_graph(problem.arcs, problem.available_bps), Channels.idle(problem.available_bps)
    flows, count = Flows.of(problem), len(problem.bits)
    chance = np.random.default_rng(seed).random(len(problem.available_bps) + count)
    tolls = 1 + chance / len(problem.arcs.forwards) if shortest else chance
    ranking = Ranking(np.inf if widest else 0.0, tolls, np.zeros((CANDIDATES, 3)))
    table = Table.filled_by(lambda table: fill_ranked(graph, channels, flows, ranking, table), count * CANDIDATES)
    if not (best_hops := table.hops[::CANDIDATES]).all():
        raise NoRouteError(int(best_hops.argmin()))
    rows = np.arange(len(table.hops))
    rows = np.where(table.hops > 0, rows, rows - rows % CANDIDATES)
    return Table(table.hops[rows], table.arcs[rows]).routes()


def _mincct(problem: Problem, candidates: Routes) -> Routing:
    """Split the flows among their candidates, and give each the one that carries most of it."""
    width_bps = along(np.minimum, problem.arcs, candidates, problem.available_bps).reshape(-1, CANDIDATES)
    everyone = np.arange(len(problem.bits))

    def shortest_paths(flows: NDArray[np.int64], length: NDArray[np.float64], within_s: float) -> Routes:
        lengths = along(np.add, problem.arcs, candidates, length).reshape(-1, CANDIDATES)
        lengths[width_bps * within_s < problem.bits[:, None]] = np.inf
        return candidates.select(flows * CANDIDATES + lengths[flows].argmin(axis=1))

    split = best_split(problem, candidates.select(everyone * CANDIDATES + width_bps.argmax(axis=1)), shortest_paths)
    order = np.lexsort((-split.fraction, split.flow))
    return Routing(split.paths.select(order[np.searchsorted(split.flow[order], everyone)]))
