"""Routes that each flow would take if it were alone. Both kinds raise NoRouteError."""

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.kernels.graph import build_graph
from corba.scheduling.kernels.paths import fill_cheapest, fill_shortest_widest
from corba.scheduling.kernels.search import Channels
from corba.scheduling.kernels.table import Flows, Table
from corba.scheduling.problem import Problem, Routes


def shortest_routes(problem: Problem, length: NDArray[np.float64] | None = None, within_s: float = np.inf) -> Routes:
    """For each flow, the fewest hops or the least length by channel, over channels that can send it `within_s`."""
    graph, channels = build_graph(problem.arcs, problem.available_bps), Channels.idle(problem.available_bps)
    if length is not None:
        channels = channels._replace(toll=length)
    flows = Flows.of(problem)
    return Table.filled_by(
        lambda table: fill_cheapest(graph, channels, flows, within_s, table), len(flows.bits)
    ).routes()


def shortest_widest_routes(problem: Problem) -> Routes:
    """For each flow, the fewest hops among the paths with the most bandwidth available."""
    graph, channels = build_graph(problem.arcs, problem.available_bps), Channels.idle(problem.available_bps)
    flows = Flows.of(problem)
    return Table.filled_by(lambda table: fill_shortest_widest(graph, channels, flows, table), len(flows.bits)).routes()
