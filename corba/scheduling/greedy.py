"""Routing the flows one by one, largest first, within a deadline."""

import numpy as np

from corba.scheduling.bounds import lower_bound_s
from corba.scheduling.kernels.graph import build_graph
from corba.scheduling.kernels.negotiation import place
from corba.scheduling.kernels.search import Channels
from corba.scheduling.kernels.table import Flows, Table
from corba.scheduling.optba import cct_s, channel_load
from corba.scheduling.paths import shortest_routes
from corba.scheduling.problem import Problem, Routes

SLACK = 1 + 1e-12  # lets a flow fill a channel exactly, despite rounding
_FINE_HOPS = 4


def greedy_routes(problem: Problem) -> tuple[Routes, float]:
    """Short routes that try to finish by the lower bound, and that bound."""
    shortest = shortest_routes(problem)
    bound_s = lower_bound_s(problem, shortest)
    channels = Channels.idle(problem.available_bps)
    channels.fine[:] = opening_fine(problem)
    return _place_largest_first(problem, channels, shortest, bound_s, lift=False), bound_s


def shortened(problem: Problem, routes: Routes) -> Routes:
    """Move each flow to its shortest path that does not delay the coflow, again and again while that saves hops."""
    deadline_s = cct_s(problem, routes)
    channels = Channels.idle(problem.available_bps)
    channels.load_bits[:] = channel_load(problem.arcs, routes, problem.bits)
    while True:
        shorter = _place_largest_first(problem, channels, routes, deadline_s, lift=True)
        if len(shorter.arcs) >= len(routes.arcs):
            return routes
        routes = shorter


def opening_fine(problem: Problem) -> float:
    """A fine for which the flow that carries a typical bit would rather go a few hops round."""
    return _FINE_HOPS * (problem.bits**2).sum() / problem.bits.sum()


def _place_largest_first(problem: Problem, channels: Channels, routes: Routes, deadline_s: float, lift: bool) -> Routes:
    graph, table = build_graph(problem.arcs, problem.available_bps), Table.of(problem, routes)
    place(graph, channels, Flows.of(problem), np.argsort(-problem.bits, kind="stable"), deadline_s * SLACK, table, lift)
    return table.routes()
