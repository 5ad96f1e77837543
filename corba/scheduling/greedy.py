"""Routing the flows one by one, largest first, within a deadline."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.bounds import Bound, find_bound
from corba.scheduling.kernels.graph import build_graph
from corba.scheduling.kernels.placing import Pins, place
from corba.scheduling.kernels.search import Channels
from corba.scheduling.kernels.table import Flows, Table
from corba.scheduling.optba import cct_s, channel_load
from corba.scheduling.paths import shortest_routes
from corba.scheduling.problem import Problem, Routes

SLACK = 1 + 1e-12  # lets a flow fill a channel exactly, despite rounding
_FINE_HOPS = 4  # how far round a typical flow would go rather than overload a channel


class Start(NamedTuple):
    """Routes to improve on, with a lower bound and the length of each flow's shortest path."""

    routes: Routes
    bound: Bound
    least_hops: NDArray[np.int64]


def greedy_start(problem: Problem, packs: bool = True) -> Start:
    """Short routes that try to finish by the lower bound. Flows that the bound has packed go first, on its links."""
    shortest = shortest_routes(problem)
    bound = find_bound(problem, shortest, packs)
    channels = Channels.idle(problem.available_bps)
    channels.fine[:] = _FINE_HOPS * typical_bits(problem)
    order = np.lexsort((-problem.bits, bound.pins.channel < 0))
    routes = _placed(problem, channels, shortest, order, bound.pins, bound.packed_s, lift=False)
    return Start(routes, bound, shortest.hops)


def shortened(problem: Problem, routes: Routes, least_hops: NDArray[np.int64]) -> Routes:
    """Move each flow to its shortest path that does not delay the coflow, again and again while that saves hops."""
    deadline_s, pins = cct_s(problem, routes), Pins.none(len(routes))
    channels = Channels.idle(problem.available_bps)
    channels.load_bits[:] = channel_load(problem.arcs, routes, problem.bits)
    while len(detoured := np.flatnonzero(routes.hops > least_hops)):
        order = detoured[np.argsort(-problem.bits[detoured], kind="stable")]
        shorter = _placed(problem, channels, routes, order, pins, deadline_s, lift=True)
        if len(shorter.arcs) >= len(routes.arcs):
            break
        routes = shorter
    return routes


def typical_bits(problem: Problem) -> float:
    """The size of the flow that carries a typical bit."""
    return (problem.bits**2).sum() / problem.bits.sum()


def _placed(
    problem: Problem,
    channels: Channels,
    routes: Routes,
    order: NDArray[np.int64],
    pins: Pins,
    deadline_s: float,
    lift: bool,
) -> Routes:
    graph, table = build_graph(problem.arcs, problem.available_bps), Table.of(problem, routes)
    place(graph, channels, Flows.of(problem), order, pins, deadline_s * SLACK, table, lift)
    return table.routes()
