import numpy as np
import pytest

from corba.scheduling.paths import shortest_routes, shortest_widest_routes
from corba.scheduling.problem import Problem
from tests.corba.scheduling.problems import every_path, random_problem, width_of
from topology.generators import leaf_spine


@pytest.mark.parametrize("seed", range(24))
def test_no_path_beats_the_one_that_is_found(seed):
    problem = random_problem(seed, nodes=9, links=16)
    length = np.random.default_rng(seed).integers(0, 4, len(problem.available_bps)).astype(float)
    for routes, score in [
        (shortest_routes(problem), len),
        (shortest_routes(problem, length), lambda path: length[problem.arcs.channel[path]].sum()),
        (shortest_widest_routes(problem), lambda path: (-width_of(problem, path), len(path))),
    ]:
        for flow, paths in enumerate(every_path(problem)):
            assert routes[flow].tolist() in paths
            assert score(routes[flow]) == min(map(score, paths))


def test_a_wide_coflow_starts_spread_over_its_equal_paths():
    network, flows = leaf_spine(leaves=2, spines=4, hosts=1), 100
    problem = Problem(network.arcs, network.available_bps, *np.int32([[0], [1]]).repeat(flows, 1), np.ones(flows))
    uplinks = [route[1] for route in map(shortest_widest_routes(problem).__getitem__, range(flows))]
    assert np.unique(uplinks, return_counts=True)[1].tolist() == [25] * 4
