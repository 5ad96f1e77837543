"""Equal-cost multipath: what a network does without a scheduler."""

import numpy as np

from corba.scheduling.kernels.graph import build_graph
from corba.scheduling.kernels.paths import fill_hashed
from corba.scheduling.kernels.table import Flows, Table
from corba.scheduling.options import Options
from corba.scheduling.problem import Problem, Routing


def ecmp(problem: Problem, options: Options) -> Routing:
    """A shortest path for each flow, chosen hop by hop from a hash of its ends, its position and the seed."""
    graph, flows = build_graph(problem.arcs, problem.available_bps), Flows.of(problem)
    order = np.argsort(problem.dst).astype(np.int64)
    table = Table.filled_by(
        lambda table: fill_hashed(graph, problem.available_bps, flows, order, options.seed, table), len(order)
    )
    return Routing(table.routes())
