import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from corba.scheduling.algorithms import ALGORITHMS, Options, route
from corba.scheduling.bounds import lower_bound_s
from corba.scheduling.optba import cct_s
from corba.scheduling.problem import NoRouteError
from tests.corba.scheduling.problems import assert_routes_are_paths, problem_of, random_problem
from topology.errors import InputError

every_algorithm = pytest.mark.parametrize("algorithm", ALGORITHMS)


@every_algorithm
@pytest.mark.parametrize("decades", [1, 18])
def test_routes_are_simple_paths_through_switches_and_live_links(algorithm, decades):
    for seed in range(36):
        problem = random_problem(seed, decades=decades)
        routing = route(problem, algorithm)
        assert_routes_are_paths(problem, routing.routes)
        assert max(lower_bound_s(problem), routing.relaxed_cct_s or 0) <= cct_s(problem, routing.routes) * (1 + 1e-7)


@every_algorithm
def test_a_change_of_units_changes_no_route(algorithm):
    for seed in range(24):
        problem = random_problem(seed)
        converted = replace(problem, bits=problem.bits * 8e9 / 7, available_bps=problem.available_bps * 1e-3)
        assert route(problem, algorithm).routes.arcs.tolist() == route(converted, algorithm).routes.arcs.tolist()


@every_algorithm
def test_a_link_with_nothing_available_is_avoided(algorithm):
    problem = problem_of([(0, 1, 0), (0, 2, 1), (2, 1, 1)], [(0, 1, 5)])
    assert problem.arcs.link[route(problem, algorithm).routes[0]].tolist() == [1, 2]


@every_algorithm
@pytest.mark.parametrize(
    "onward", [(1, 2, 0), (2, 1, 1), (3, 2, 1), (2, 2, 1)], ids=["full", "one-way", "behind a host", "apart"]
)
def test_the_first_flow_without_a_route_is_named(algorithm, onward):
    flows = [(0, 1, 1), (0, 2, 1), (1, 2, 9)]
    with pytest.raises(NoRouteError, match=r"flows\[1\]"):
        route(problem_of([(0, 1, 1), (1, 3, 1), onward], flows, hosts=[3], directed=True), algorithm)


@every_algorithm
def test_a_network_with_nothing_available_has_no_route(algorithm):
    with pytest.raises(NoRouteError):
        route(problem_of([(0, 1, 0)], [(0, 1, 1)]), algorithm)


@every_algorithm
def test_routes_may_be_very_long(algorithm):
    ring = [(node, (node + 1) % 200, 1) for node in range(200)]
    problem = problem_of(ring, [(0, 90, 1), (0, 1, 1)])
    routes = route(problem, algorithm).routes
    assert_routes_are_paths(problem, routes)
    assert cct_s(problem, routes) == (2 if algorithm == "ecmp" else 1)


def test_ecmp_spreads_flows_evenly_and_by_seed():
    problem = problem_of([(0, 1, 1)] * 4 + [(0, 2, 9), (2, 1, 9)], [(0, 1, 1)] * 4000)
    first, second = (route(problem, "ecmp", Options(seed=seed)).routes.arcs for seed in (0, 1))
    assert np.bincount(problem.arcs.link[first]) == pytest.approx([1000] * 4, rel=0.1)
    assert (first == second).mean() == pytest.approx(0.25, abs=0.03)


def test_an_unknown_algorithm_gets_the_choices():
    with pytest.raises(InputError, match='no algorithm "best"; choose from corba-plus, corba,'):
        route(random_problem(0), "best")


@pytest.mark.parametrize("wrong", [{"seed": -1}, {"time_limit_s": -1}, {"time_limit_s": np.nan}, {"solver": "glpk"}])
def test_wrong_options_are_refused(wrong):
    with pytest.raises(InputError):
        Options(**wrong)


def test_listing_the_algorithms_loads_no_compiler_or_solver():
    code = "import sys, corba.planning; print([name for name in ('numba', 'highspy', 'cvxpy') if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


def test_nothing_is_imported_or_compiled_after_warming_up():
    code = """if True:
        import sys
        from corba.scheduling.algorithms import ALGORITHMS, route, warm_up
        from tests.corba.scheduling.problems import random_problem

        def loaded():
            modules = [module for name, module in sys.modules.items() if ".kernels." in name]
            values = [value for module in modules for value in vars(module).values()]
            kernels = [value.compiled for value in values if getattr(value, "compiled", None)]
            return set(sys.modules), sum(len(kernel.signatures) for kernel in kernels)

        problems = [random_problem(seed) for seed in range(12)]
        for algorithm in reversed(ALGORITHMS):
            warm_up(algorithm)
            before = loaded()
            for problem in problems:
                route(problem, algorithm)
            print(before == loaded() and before[1] > 0)
    """
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["True"] * len(ALGORITHMS)
