import pytest

from corba.scheduling import plus
from corba.scheduling.algorithms import Options, route
from corba.scheduling.optba import cct_s
from corba.scheduling.problem import Routes
from tests.corba.scheduling.problems import every_path, optimum_s, problem_of, random_problem


@pytest.fixture
def attempts(monkeypatch):
    """The deadline of each negotiation that is held."""
    deadlines, negotiate = [], plus.negotiate
    monkeypatch.setattr(plus, "negotiate", lambda *given: deadlines.append(given[6]) or negotiate(*given))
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


def test_it_stops_at_the_lower_bound(attempts):
    problem = problem_of([(0, 1, 1)] * 2, [(0, 1, size) for size in (3, 3, 2, 2, 2)])
    assert cct_s(problem, route(problem, "corba-plus").routes) == 6
    assert 1 <= len(attempts) <= 4


def test_no_negotiation_starts_after_the_time_limit(attempts):
    problem = problem_of([(0, 1, 1)] * 2, [(0, 1, size) for size in (3, 3, 2, 2, 2)])
    assert cct_s(problem, route(problem, "corba-plus", Options(time_limit_s=0)).routes) <= 7
    assert attempts == []
