"""CoRBA and CoRBA-fast, from Shi, Zhang, Liu and Robertazzi, "Coflow Scheduling in Data Centers"."""

from typing import TYPE_CHECKING

import numpy as np

from corba.scheduling.kernels.graph import build_graph
from corba.scheduling.kernels.moves import move_slowest_flows
from corba.scheduling.kernels.paths import Shares, fill_rounded
from corba.scheduling.kernels.search import Channels
from corba.scheduling.kernels.table import Flows, Table
from corba.scheduling.optba import channel_load
from corba.scheduling.options import Options
from corba.scheduling.paths import shortest_widest_routes
from corba.scheduling.problem import Problem, Routes, Routing

if TYPE_CHECKING:
    from corba.scheduling.relaxation import Relaxation

_SHARE_STEPS = 10_000  # shares closer than one step count as equal, so that a solver's noise justifies no detour


def corba(problem: Problem, options: Options) -> Routing:
    """The paper's Algorithm 1."""
    relaxation = solve_relaxation(problem, options.solver)
    routes = round_to_widest_paths(problem, relaxation)
    return Routing(local_search(problem, routes), relaxation.cct_s)


def corba_fast(problem: Problem, options: Options) -> Routing:
    """Start each flow on its shortest widest path, and search locally."""
    return Routing(local_search(problem, shortest_widest_routes(problem)))


def solve_relaxation(problem: Problem, solver: str) -> "Relaxation":
    """Phase I: the least CCT if flows could split. Each solver is imported only when it is asked for."""
    if solver == "ecos":
        from corba.scheduling.reference import relax_over_links

        return relax_over_links(problem)
    from corba.scheduling.relaxation import relax_over_paths

    return relax_over_paths(problem)


def round_to_widest_paths(problem: Problem, relaxation: "Relaxation") -> Routes:
    """Phase II: for each flow, the shortest widest path when an arc is as wide as the share of the flow on it."""
    arcs, split = problem.arcs, relaxation.shares
    by_arc = arcs._replace(channel=np.arange(len(arcs.tail), dtype=np.int32))
    graph, channels = build_graph(by_arc, problem.available_bps[arcs.channel]), Channels.idle(np.zeros(len(arcs.tail)))
    shares = Shares(
        split.indptr.astype(np.int64), split.indices.astype(np.int32), 1 + np.rint(split.data * _SHARE_STEPS)
    )
    flows = Flows.of(problem)
    return Table.filled_by(lambda table: fill_rounded(graph, channels, flows, shares, table), len(flows.bits)).routes()


def local_search(problem: Problem, routes: Routes) -> Routes:
    """Phase III: move flows that finish last to the widest path that the others leave, while that speeds one up.

    A move unloads a slowest channel and leaves every channel that it loads faster than that one was. So the
    channels' times, sorted slowest first, fall in dictionary order: the search ends, and the CCT never rises.
    """
    channels, table = Channels.idle(problem.available_bps), Table.of(problem, routes)
    channels.load_bits[:] = channel_load(problem.arcs, routes, problem.bits)
    graph = build_graph(problem.arcs, problem.available_bps)
    move_slowest_flows(graph, channels, Flows.of(problem), table, np.zeros(2 * len(problem.available_bps)))
    return table.routes()
