import numpy as np
import pytest
from scipy.sparse import csr_array

from corba.scheduling.algorithms import route
from corba.scheduling.optba import cct_s, drain_s
from corba.scheduling.paper import local_search, round_to_widest_paths
from corba.scheduling.problem import Routes
from corba.scheduling.relaxation import Relaxation
from tests.corba.scheduling.problems import every_path, problem_of, random_problem


@pytest.mark.parametrize("seed", range(24))
def test_the_search_ends_no_worse_than_it_began_and_where_no_slowest_flow_can_gain(seed):
    problem = random_problem(seed, nodes=7, links=13, flows=8)
    start = route(problem, "ecmp").routes
    routes = local_search(problem, start)
    end_s = cct_s(problem, routes)
    assert end_s <= cct_s(problem, start)

    def finish_s(flow, path):
        moved = Routes.of([path if other == flow else routes[other] for other in range(len(routes))])
        return drain_s(problem, moved)[problem.arcs.channel[path]].max()

    for flow, paths in enumerate(every_path(problem)):
        if finish_s(flow, routes[flow]) == end_s:
            assert min(finish_s(flow, path) for path in paths) == pytest.approx(end_s)


@pytest.mark.parametrize(("direct", "links"), [(0.4, [1, 2]), (0.6, [0]), (0.499999, [0])])
def test_rounding_takes_the_largest_share_and_the_shortest_among_equals(direct, links):
    problem = problem_of([(0, 2, 1), (0, 1, 1), (1, 2, 1)], [(0, 2, 1)], directed=True)
    relaxation = Relaxation(1.0, csr_array(np.array([[direct, 1 - direct, 1 - direct]])))
    assert problem.arcs.link[round_to_widest_paths(problem, relaxation)[0]].tolist() == links
