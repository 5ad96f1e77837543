import numpy as np
import pytest
from scipy.optimize import linprog

from corba.scheduling.algorithms import Options, route
from corba.scheduling.reference import MAX_VARIABLES
from corba.scheduling.relaxation import relax_over_paths
from tests.corba.scheduling.problems import assert_routes_are_paths, crossings, every_path, problem_of, random_problem
from topology.errors import TooLargeError


@pytest.mark.parametrize("seed", range(24))
def test_the_two_solvers_agree(seed):
    problem = random_problem(seed)
    reference = route(problem, "corba", Options(solver="ecos"))
    assert route(problem, "corba").relaxed_cct_s == pytest.approx(reference.relaxed_cct_s, rel=1e-6)
    assert_routes_are_paths(problem, reference.routes)


@pytest.mark.parametrize("seed", range(24))
def test_the_reference_needs_no_ecos(seed, monkeypatch):
    monkeypatch.setattr("cvxpy.installed_solvers", lambda: ["CLARABEL"])
    monkeypatch.setattr("corba.scheduling.reference._ECOS", None)
    test_the_two_solvers_agree(seed)


@pytest.mark.parametrize("seed", range(0, 24, 2))
def test_adding_paths_reaches_the_optimum_over_all_paths_however_unequal_the_numbers(seed):
    problem = random_problem(seed, nodes=7, links=14, flows=6, decades=5)
    paths, usable = every_path(problem), problem.available_bps > 0
    relaxed_s = route(problem, "corba").relaxed_cct_s
    owns = np.eye(len(paths)).repeat([len(own) for own in paths], axis=1)
    load = crossings(problem, [path for own in paths for path in own]) * (problem.bits @ owns)
    times = load[usable] / problem.available_bps[usable, None] / relaxed_s
    rows, wholes = np.pad(times, ((0, 0), (1, 0)), constant_values=-1), np.pad(owns, ((0, 0), (1, 0)))
    best = linprog(np.eye(rows.shape[1])[0], rows, np.zeros(len(rows)), wholes, np.ones(len(paths)))
    assert best.fun == pytest.approx(1, rel=1e-6)


def test_a_flow_splits_in_proportion_to_its_paths():
    relaxation = relax_over_paths(problem_of([(0, 1, 1), (0, 1, 3)], [(0, 1, 8)], directed=True))
    assert relaxation.cct_s == pytest.approx(2)
    assert relaxation.shares.toarray()[0] == pytest.approx([0.25, 0.75])


def test_ecos_refuses_a_problem_too_large_for_it():
    problem = problem_of([(0, 1, 1)] * 1000, [(0, 1, 1)] * (MAX_VARIABLES // 1000 + 1))
    with pytest.raises(TooLargeError, match="use the solver highs"):
        route(problem, "corba", Options(solver="ecos"))
