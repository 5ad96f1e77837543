"""CoRBA and CoRBA-fast, from Shi, Zhang, Liu and Robertazzi, "Coflow Scheduling in Data Centers"."""

from corba.scheduling.kernels.graph import build_graph
from corba.scheduling.kernels.moves import move_slowest_flows
from corba.scheduling.kernels.paths import fill_shortest_widest
from corba.scheduling.kernels.search import Channels
from corba.scheduling.kernels.table import Flows, Table
from corba.scheduling.optba import channel_load
from corba.scheduling.options import Options, Routing
from corba.scheduling.problem import Problem, Routes


def corba_fast(problem: Problem, options: Options) -> Routing:
    """Start each flow on its shortest widest path, and search locally."""
    return Routing(local_search(problem, shortest_widest_routes(problem)))


def shortest_widest_routes(problem: Problem) -> Routes:
    """For each flow, the fewest hops among the paths with the most bandwidth available."""
    graph, channels = build_graph(problem.arcs, problem.available_bps), Channels.idle(problem.available_bps)
    flows = Flows.of(problem)
    return Table.filled_by(lambda table: fill_shortest_widest(graph, channels, flows, table), len(flows.bits)).routes()


def local_search(problem: Problem, routes: Routes) -> Routes:
    """Move flows that finish last to the widest path that the others leave, while that makes one finish sooner.

    A move unloads a slowest channel and leaves every channel that it loads faster than that one was. So the
    channels' times, sorted slowest first, fall in dictionary order: the search ends, and the CCT never rises.
    """
    channels = Channels.idle(problem.available_bps)._replace(load_bits=channel_load(problem.arcs, routes, problem.bits))
    table = Table.of(problem, routes)
    move_slowest_flows(build_graph(problem.arcs, problem.available_bps), channels, Flows.of(problem), table)
    return table.routes()
