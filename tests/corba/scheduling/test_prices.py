import math

import networkx as nx
import numpy as np
import pytest

from corba.scheduling.algorithms import route
from corba.scheduling.bounds import lower_bound_s
from corba.scheduling.optba import cct_s
from corba.scheduling.paths import shortest_routes
from corba.scheduling.prices import priced
from tests.corba.scheduling.problems import assert_routes_are_paths, optimum_s, problem_of, random_problem

MESHES = {
    "grid": nx.convert_node_labels_to_integers(nx.grid_2d_graph(6, 6)),
    "small world": nx.connected_watts_strogatz_graph(40, 4, 0.1, seed=0),
    "caves": nx.connected_caveman_graph(5, 5),
}


@pytest.mark.parametrize("decades", [1, 12])
def test_prices_alone_come_close_to_the_relaxation_and_never_pass_the_optimum(decades):
    for seed in range(120):
        problem = random_problem(seed, nodes=6, links=9, flows=4, decades=decades)
        bound_s, rounded = priced(problem, route(problem, "corba-fast").routes, 0.0, math.inf)
        assert 0.98 * route(problem, "corba").relaxed_cct_s <= bound_s <= optimum_s(problem) * (1 + 1e-9)
        assert_routes_are_paths(problem, rounded)


@pytest.mark.parametrize("duplex", [True, False])
@pytest.mark.parametrize("name", MESHES)
def test_on_a_mesh_the_default_bound_is_as_good_as_the_relaxations(name, duplex):
    random, mesh = np.random.default_rng(0), MESHES[name]
    flows = [(*random.choice(len(mesh), 2, replace=False), random.uniform(1, 10)) for _ in range(300)]
    problem = problem_of([(*edge, random.uniform(0.6, 1)) for edge in mesh.edges], flows, duplex=duplex)
    relaxed_s = route(problem, "corba").relaxed_cct_s
    assert lower_bound_s(problem) < 0.9 * relaxed_s
    assert 0.98 * relaxed_s <= route(problem, "corba-plus").lower_bound_s


def test_a_narrow_cut_far_from_the_ends_proves_a_plan_optimal():
    links = [(0, 1, 100), (2, 3, 100), (0, 2, 1), (1, 3, 1)]
    problem = problem_of(links, [(0, 2, 8), (0, 3, 8), (1, 2, 8), (1, 3, 8)])
    routing = route(problem, "corba-plus")
    assert routing.lower_bound_s == pytest.approx(16) == cct_s(problem, routing.routes)


def test_no_round_starts_after_the_time_limit():
    problem = random_problem(0)
    assert priced(problem, shortest_routes(problem), 0.0, stop_at=0.0)[0] == 0
