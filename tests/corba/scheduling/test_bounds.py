import numpy as np
import pytest

from corba.scheduling.algorithms import route
from corba.scheduling.bounds import lower_bound_s
from tests.corba.scheduling.problems import optimum_s, problem_of, random_problem


@pytest.mark.parametrize("decades", [1, 12])
def test_the_bound_never_exceeds_the_optimum(decades):
    for seed in range(120):
        problem = random_problem(seed, nodes=6, links=9, flows=4, decades=decades)
        best_s = optimum_s(problem)
        assert 0 < lower_bound_s(problem) <= best_s * (1 + 1e-12)
        assert route(problem, "corba-plus").lower_bound_s <= best_s * (1 + 1e-10)  # it rounds its numbers first


def test_a_bridge_between_two_meshes_carries_every_flow():
    triangles = [(start + node, start + (node + 1) % 3, 100) for start in (0, 3) for node in range(3)]
    assert lower_bound_s(problem_of([*triangles, (2, 3, 2)], [(0, 4, 3), (1, 5, 5)])) == 4


def test_a_flow_is_no_faster_than_on_its_widest_path():
    links = [(0, 1, 9), (0, 1, 9), (1, 2, 1), (1, 2, 2), (2, 3, 9), (2, 3, 9)]
    assert lower_bound_s(problem_of(links, [(0, 3, 6)])) == 3


@pytest.mark.parametrize(("sizes", "bound_s"), [([2, 1, 1], 2), ([4, 4, 4], 8), ([5, 4, 3], 7), ([2] + [1] * 9, 6)])
@pytest.mark.parametrize("hosts", [[0], []], ids=["host", "switch with one link"])
def test_a_racks_uplinks_carry_whole_flows(sizes, bound_s, hosts):
    links = [(0, 1, 100), (1, 2, 1), (1, 3, 1), (2, 4, 100), (3, 4, 100)]
    assert lower_bound_s(problem_of(links, [(0, 4, size) for size in sizes], hosts=hosts)) == pytest.approx(
        bound_s, rel=1e-9
    )


@pytest.mark.parametrize("alike", [False, True])
def test_a_few_flows_on_one_cut_are_packed_exactly(alike):
    for seed in range(80):
        random = np.random.default_rng(seed)
        widths = random.integers(1, 3, 3) if alike else random.uniform(1, 4, 3)
        sizes = random.integers(4, 9, 8) if seed % 2 else random.uniform(1, 10, 8)
        problem = problem_of([(0, 1, width) for width in widths], [(0, 1, size) for size in sizes], directed=True)
        assert lower_bound_s(problem) == pytest.approx(optimum_s(problem), rel=1e-9)


def test_many_equal_flows_cannot_fill_links_evenly():
    assert lower_bound_s(problem_of([(0, 1, 2), (0, 1, 3)], [(0, 1, 6)] * 101)) == pytest.approx(122)
