import time

import networkx as nx
import numpy as np
import pytest

from corba.scheduling.algorithms import Options, route
from corba.scheduling.negotiation import Negotiation
from corba.scheduling.optba import cct_s
from corba.scheduling.paths import shortest_routes
from corba.scheduling.proof import merged, prove
from tests.corba.scheduling.problems import assert_routes_are_paths, optimum_s, problem_of, random_problem
from topology.errors import InputError


def mesh(switches, flows):
    random = np.random.default_rng(0)
    links = [(*edge, random.uniform(0.5, 1)) for edge in nx.random_regular_graph(4, switches, seed=0).edges]
    return problem_of(
        links, [(*random.choice(switches, 2, replace=False), random.uniform(5, 10)) for _ in range(flows)]
    )


def test_the_integer_program_alone_finds_and_proves_the_optimum(monkeypatch):
    monkeypatch.setattr(Negotiation, "run", lambda *_: time.sleep(0.001))
    for seed in range(24):
        problem = random_problem(seed, nodes=6, links=9, flows=4)
        negotiation = Negotiation(problem, shortest_routes(problem), seed)
        bound_s = prove(problem, negotiation, 0.0, time.monotonic() + 60)
        assert_routes_are_paths(problem, negotiation.routes)
        assert bound_s == negotiation.cct_s == pytest.approx(optimum_s(problem), rel=1e-6)


def test_merging_nodes_never_makes_a_problem_harder():
    for seed in range(36):
        problem = random_problem(seed, nodes=6, links=9, flows=4)
        part = merged(problem, np.append(problem.src[0], np.arange(seed % 3)))
        assert optimum_s(part) <= optimum_s(problem) * (1 + 1e-12)


def test_it_closes_a_gap_that_the_relaxation_leaves():
    problem = mesh(switches=10, flows=14)
    usual, proven = route(problem, "corba-plus"), route(problem, "corba-plus", Options(prove=True))
    assert usual.lower_bound_s * 1.03 < proven.lower_bound_s == pytest.approx(cct_s(problem, proven.routes))


def test_at_the_time_limit_it_gives_its_plan_and_the_gap_that_is_left():
    problem = mesh(switches=40, flows=150)
    routing = route(problem, "corba-plus", Options(time_limit_s=0.5, prove=True))
    assert routing.lower_bound_s < cct_s(problem, routing.routes)


def test_only_corba_plus_proves():
    with pytest.raises(InputError, match="prove: ecmp cannot prove its plans; use corba-plus"):
        route(random_problem(0), "ecmp", Options(prove=True))
