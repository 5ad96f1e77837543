import pytest

from corba.scheduling.algorithms import route
from corba.scheduling.kernels.launching import CompilerNeededError, interpreted
from tests.corba.scheduling.problems import random_problem


@pytest.mark.parametrize("decades", [1, 18])
def test_plain_python_gives_the_compiled_plan_or_gives_way(decades):
    plain = 0
    for seed in range(60):
        problem = random_problem(seed, decades=decades)
        try:
            with interpreted():
                routing = route(problem, "corba-plus")
        except CompilerNeededError:
            continue
        compiled, plain = route(problem, "corba-plus"), plain + 1
        assert routing.routes.arcs.tolist() == compiled.routes.arcs.tolist()
        assert routing.lower_bound_s == compiled.lower_bound_s
    assert 20 < plain < 60
