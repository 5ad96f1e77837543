from dataclasses import replace

import numpy as np
import pytest

from corba.scheduling import negotiation
from corba.scheduling.algorithms import Options, route
from corba.scheduling.optba import cct_s
from corba.scheduling.problem import Problem, Routes
from tests.corba.scheduling.problems import every_path, optimum_s, problem_of, random_problem
from topology.generators import fat_tree, leaf_spine


@pytest.fixture
def attempts(monkeypatch):
    """The deadline of each negotiation that is held."""
    deadlines, negotiate = [], negotiation.negotiate
    monkeypatch.setattr(negotiation, "negotiate", lambda *given: deadlines.append(given[5]) or negotiate(*given))
    return deadlines


def test_small_problems_are_solved_all_but_exactly():
    for seed in range(60):
        problem = random_problem(seed, nodes=5, links=8, flows=5)
        assert cct_s(problem, route(problem, "corba-plus").routes) == pytest.approx(optimum_s(problem), rel=0.005)


@pytest.mark.parametrize("time_limit_s", [None, 0])
@pytest.mark.parametrize("decades", [1, 12])
def test_it_is_never_worse_than_corba_fast(time_limit_s, decades):
    for seed in range(24):
        problem = random_problem(seed, nodes=14, links=45, flows=40, decades=decades)
        routes = route(problem, "corba-plus", Options(time_limit_s=time_limit_s)).routes
        assert cct_s(problem, routes) <= cct_s(problem, route(problem, "corba-fast").routes) * (1 + 1e-10)


def test_the_seed_decides_the_routes():
    problem = problem_of([(0, 1, 1)] * 7, [(0, 1, size**0.5) for size in range(1, 30)])
    first, again, other = (route(problem, "corba-plus", Options(seed=seed)).routes.arcs.tolist() for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("seed", range(18))
def test_no_flow_could_take_fewer_hops_without_delaying_the_coflow(seed):
    problem = random_problem(seed, nodes=8, links=16)
    routes = route(problem, "corba-plus").routes
    for flow, paths in enumerate(every_path(problem)):
        for path in (path for path in paths if len(path) < len(routes[flow])):
            moved = Routes.of([path if other == flow else routes[other] for other in range(len(routes))])
            assert cct_s(problem, moved) > cct_s(problem, routes)


def permutations(network, seed, each=1):
    """Every host sends `each` equal flows and receives as many: round rings for an even seed."""
    random, hosts = np.random.default_rng(seed), np.array(network.hosts, np.int32)
    orders = [random.permutation(hosts) for _ in range(each)]
    src, dst = np.concatenate(orders), np.concatenate([hosts if seed % 2 else np.roll(order, 1) for order in orders])
    return Problem(
        network.arcs, network.available_bps, src[src != dst], dst[src != dst], np.full(sum(src != dst), 1e10)
    )


def with_one_plane_failed(network):
    """A fat-tree loses the first aggregation switch of each pod, and the first host of each rack."""
    half = sum(node.id.startswith("t0.") for node in network.nodes)
    gone = {
        *network.hosts[::half],
        *(at for at, node in enumerate(network.nodes) if node.id.startswith("a") and node.id.endswith(".0")),
    }
    nodes = tuple(replace(node, is_host=False) if at in gone else node for at, node in enumerate(network.nodes))
    return replace(
        network, nodes=nodes, links=tuple(link for link in network.links if not gone & {link.source, link.target})
    )


@pytest.mark.parametrize(
    ("build", "each", "best_s"),
    [
        (lambda: fat_tree(12, 1), 1, 1),
        (lambda: fat_tree(16, 1), 2, 2),
        (lambda: with_one_plane_failed(fat_tree(14, 1)), 1, 1),
        (lambda: leaf_spine(32, 16, 16), 1, 1),
    ],
    ids=["fat-tree", "two flows a host", "failed links", "leaf-spine"],
)
def test_permutations_and_rings_on_a_full_clos_network_lose_no_time(build, each, best_s):
    network = build()
    for seed in range(4):
        problem = permutations(network, seed, each)
        assert cct_s(problem, route(problem, "corba-plus").routes) == pytest.approx(best_s)


def test_it_stops_at_the_lower_bound(attempts):
    problem = permutations(fat_tree(6, 1), seed=0)
    assert cct_s(problem, route(problem, "corba-plus").routes) == 1
    assert 1 <= len(attempts) <= 4


def test_no_negotiation_starts_after_the_time_limit(attempts):
    problem = permutations(fat_tree(6, 1), seed=0)
    assert cct_s(problem, route(problem, "corba-plus", Options(time_limit_s=0)).routes) > 1
    assert attempts == []
