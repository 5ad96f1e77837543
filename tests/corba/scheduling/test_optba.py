import numpy as np
import pytest
from scipy.optimize import linprog

from corba.scheduling.algorithms import route
from corba.scheduling.optba import cct_s, channel_load, optba
from corba.scheduling.problem import Routes
from tests.corba.scheduling.problems import crossings, problem_of, random_problem


@pytest.mark.parametrize("seed", range(24))
def test_optba_fits_and_finishes_when_a_linear_program_does(seed):
    problem = random_problem(seed)
    routes, flows = route(problem, "ecmp").routes, len(problem.bits)
    usage = crossings(problem, [routes[flow] for flow in range(flows)])
    # Choose the rates and 1 / CCT, and make that as large as possible.
    rows = np.block([[usage, np.zeros((len(usage), 1))], [-np.eye(flows), problem.bits[:, None]]])
    best = linprog([0] * flows + [-1], rows, np.concatenate([problem.available_bps, np.zeros(flows)]))

    rate_bps = optba(problem, routes)
    assert (problem.bits / rate_bps).max() == pytest.approx(-1 / best.fun)
    assert cct_s(problem, routes) == pytest.approx(-1 / best.fun)
    assert channel_load(problem.arcs, routes, rate_bps) == pytest.approx(usage @ rate_bps)
    assert (usage @ rate_bps <= problem.available_bps * (1 + 1e-12)).all()


@pytest.mark.parametrize(("duplex", "rates"), [(True, [8, 8]), (False, [2, 6])])
def test_opposite_flows_share_a_link_unless_it_is_duplex(duplex, rates):
    problem = problem_of([(0, 1, 8)], [(0, 1, 1), (1, 0, 3)], duplex=duplex)
    assert optba(problem, Routes.of([[0], [1]])).tolist() == rates


def test_a_flow_on_a_full_link_gets_nothing():
    problem = problem_of([(0, 1, 0), (0, 1, 4)], [(0, 1, 1), (0, 1, 1)])
    assert optba(problem, Routes.of([[0], [1]])).tolist() == [0, 4]
