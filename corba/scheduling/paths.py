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
    """For each flow, the fewest hops among the paths with the most bandwidth available.

    With more flows than channels, a tie goes to the path that has the least of them so far. Piled on the first path,
    they would fill the same channels in every coflow, since a local search unloads only those that finish last.
    """
    graph, flows = build_graph(problem.arcs, problem.available_bps), Flows.of(problem)
    is_wide = len(flows.bits) > len(problem.available_bps)
    crowding = 1 / flows.bits.sum() / len(problem.arcs.forwards) if is_wide else 0.0  # less than a hop on any path

    def fill(table: Table) -> None:
        fill_shortest_widest(graph, Channels.idle(problem.available_bps), flows, crowding, table)

    return Table.filled_by(fill, len(flows.bits)).routes()
