"""Times that no routing can beat."""

import numpy as np

from corba.scheduling.kernels.graph import build_graph
from corba.scheduling.kernels.limits import add_unavoidable_load, slowest_alone_s
from corba.scheduling.kernels.paths import fill_cheapest
from corba.scheduling.kernels.search import Channels
from corba.scheduling.kernels.table import Flows, Table
from corba.scheduling.problem import Problem


def lower_bound_s(problem: Problem) -> float:
    """A proven lower bound on the CCT of any one route for each flow."""
    if len(problem.bits) == 0:
        return 0.0
    graph, channels = build_graph(problem.arcs, problem.available_bps), Channels.idle(problem.available_bps)
    flows = Flows.of(problem)
    table = Table.filled_by(lambda table: fill_cheapest(graph, channels, flows, table), len(flows.bits))
    table.routes()
    load_bits = np.zeros_like(problem.available_bps)
    add_unavoidable_load(graph, channels, flows, table, np.zeros(len(problem.arcs.tail), np.int8), load_bits)
    loaded = load_bits > 0
    unavoidable_s = (load_bits[loaded] / problem.available_bps[loaded]).max(initial=0)
    return slowest_alone_s(graph, channels, flows, table, unavoidable_s)
