import pytest

from topology.estimator import Estimator, PortDirection
from topology.links import Port

LANE = PortDirection(Port(1, 1))


def estimates(port_bytes, flow_bytes):
    """The estimate after each second in which the port and the scheduled flows counted these bytes."""
    estimator, total, found = Estimator(), 0, []
    estimator.read(LANE, 0, 0)
    for second, (on_port, scheduled) in enumerate(zip(port_bytes, flow_bytes, strict=True), 1):
        estimator.count_scheduled(LANE, scheduled)
        estimator.read(LANE, total := total + on_port, second)
        found.append(estimator.background_bps.get(LANE, 0))
    return found


def test_steady_load_is_known_in_four_seconds_and_forgotten_in_one():
    found = estimates([1000] * 5 + [0], [0] * 6)
    assert (found[3], found[-1]) == (8000, 0)


@pytest.mark.parametrize("counted", [[500, 1000, 1000, 1000, 1000, 1000], [500, 1500, 500, 1500, 500, 1000]])
def test_flow_counters_that_lag_are_not_taken_for_background(counted):
    assert max(estimates([1000] * 6, counted)) == 0


def test_a_counter_that_starts_again_gives_no_wild_figure():
    assert max(estimates([1000] * 5 + [-4900, 1000], [0] * 7)) == 8000
