import pytest

from corba.scheduling.algorithms import route
from corba.scheduling.mincct import CANDIDATES, candidate_paths
from corba.scheduling.optba import cct_s
from tests.corba.scheduling.problems import every_path, problem_of, random_problem, width_of


@pytest.mark.parametrize(("widest", "shortest"), [(False, True), (True, False), (True, True)])
@pytest.mark.parametrize("seed", range(18))
def test_the_candidates_are_the_best_of_all_paths(seed, widest, shortest):
    problem = random_problem(seed, nodes=8, links=16, flows=6)
    candidates = candidate_paths(problem, seed, widest=widest, shortest=shortest)

    def score(path):
        return -width_of(problem, list(path)) * widest, len(path) * shortest

    for flow, paths in enumerate(every_path(problem)):
        found = dict.fromkeys(tuple(candidates[flow * CANDIDATES + rank].tolist()) for rank in range(CANDIDATES))
        assert all(list(path) in paths for path in found)
        assert [score(path) for path in found] == sorted(map(score, paths))[:CANDIDATES]


@pytest.mark.parametrize("algorithm", ["mincct-s", "mincct-m", "mincct-sm"])
def test_flows_are_not_all_offered_the_same_few_of_many_equal_paths(algorithm):
    problem = problem_of([(0, 1, 1)] * 20, [(0, 1, 1)] * 100)
    assert cct_s(problem, route(problem, algorithm).routes) == 5
