import numpy as np
import pytest

from corba.simulation.paper import workloads
from corba.simulation.paper.workloads import PoissonNoise, left_by_noise, poisson_coflows
from topology.generators import fat_tree, switch

NETWORK = fat_tree(4, duplex=False)
NOTHING = np.zeros(len(NETWORK.capacity_bps))


def test_coflows_follow_the_papers_parameters():
    arrivals = poisson_coflows(NETWORK, 30, 0.5, 1800, np.random.default_rng(0))
    assert len(arrivals) == pytest.approx(900, rel=0.1)
    assert all((a.src != a.dst).all() and 700e9 <= a.bits.min() <= a.bits.max() <= 1000e9 for a in arrivals)
    assert set(np.concatenate([arrival.dst for arrival in arrivals])) == set(NETWORK.hosts)


def test_a_noise_flow_takes_up_to_its_share_of_what_is_left():
    left_bps = [left_by_noise(switch(2, 100, duplex=False), 2, 0.5, np.random.default_rng(seed)) for seed in range(300)]
    assert np.min(left_bps) >= 25
    assert np.mean(left_bps) == pytest.approx(100 * 0.75**2, rel=0.05)


def test_noise_does_not_depend_on_when_it_is_looked_at(monkeypatch):
    monkeypatch.setattr(workloads, "NOISE_BATCH", 100)
    often, once = (PoissonNoise(NETWORK, 2, 0.25, np.random.default_rng(1)) for _ in range(2))
    for time_s in range(0, 500, 7):
        often.available_at(time_s, NOTHING)
    assert often.available_at(500, NOTHING) == pytest.approx(once.available_at(500, NOTHING))


def test_noise_lasts_75_seconds_on_average():
    network = switch(2, 1.0, duplex=False)
    noise = PoissonNoise(network, 100, 1e-6, np.random.default_rng(2))
    assert 1 - noise.available_at(1000, np.zeros(2)) == pytest.approx(100 * 75.5 * 0.5e-6, rel=0.05)


def test_noise_never_takes_what_coflows_hold():
    left_bps = PoissonNoise(NETWORK, 40, 1.0, np.random.default_rng(3)).available_at(300, NETWORK.capacity_bps * 0.6)
    assert 0.6 - 1e-9 <= (left_bps / NETWORK.capacity_bps).min() < 0.61
