"""A crowd, in which most coflows are set aside between full sharings."""

from math import inf

import numpy as np
import pytest

from corba.scheduling.optba import channel_load
from corba.scheduling.policy import share_batch
from corba.simulation.engine.events import Simulation
from corba.simulation.engine.network import Settings
from corba.simulation.workloads import Recipe, generate
from corba.simulation.workloads.distributions import parse_distribution
from tests.corba.scheduling.plugins.test_plugins import MINE
from topology.generators import leaf_spine, switch

LAS = pytest.param(f"{MINE}:least_attained_service", id="a user's")
NETWORK = leaf_spine(3, 2, 4, 1e9)


@pytest.fixture(autouse=True)
def small_crowds(monkeypatch):
    monkeypatch.setattr("corba.simulation.engine.network.CROWD", 30)


def drawn(count, load=inf, size="loguniform:1e6,1e8", width="uniform:1,3", network=NETWORK):
    draws = parse_distribution(width, is_whole=True), parse_distribution(size), parse_distribution("2")
    return generate(network, Recipe(count, load, *draws), 0)


def run(arrivals, policy, network=NETWORK, watch=None, **more):
    settings = Settings(policy, "ecmp", interval_s=0.0, **more)
    return np.array(
        [each.cct_s for each in Simulation(network.arcs, network.available_bps, settings, arrivals).run(watch)]
    )


@pytest.mark.parametrize("policy", ["smallest-first", "varys", "fifo", "fair", "aalo", LAS])
@pytest.mark.parametrize("load", [inf, 10], ids=["at once", "overloaded"])
def test_the_mean_stays_near_that_of_an_exact_run_and_no_link_is_overloaded(policy, load):
    def watch(simulation):
        network, live = simulation.network, simulation.network.live
        held_bps = network._aside.held_bps if network._aside else 0.0
        load_bps = channel_load(network.arcs, live.demands.routes, live.rate_bps) + held_bps
        assert (load_bps <= network.available_bps * (1 + 1e-6)).all()
        were_aside.append(network._aside is not None)

    arrivals, were_aside = drawn(120, load), []
    assert run(arrivals, policy, watch=watch).mean() == pytest.approx(
        run(arrivals, policy, is_exact=True).mean(), rel=0.05
    )
    assert np.mean(were_aside) > 0.4


@pytest.mark.parametrize("hide_sizes", [False, True])
def test_on_one_link_each_byte_is_sent_once_and_the_link_never_idles(hide_sizes):
    network = switch(2, 1e9)
    arrivals = [each for each in drawn(200, width="1", network=network) if each.src[0] == network.hosts[0]]
    ccts_s = run(arrivals, "fifo", network, hide_sizes=hide_sizes)
    assert ccts_s == pytest.approx(np.cumsum([each.bits.sum() / 1e9 for each in arrivals]))


@pytest.mark.parametrize("size", ["loguniform:1e6,1e8", "loguniform:1e9,1e10"], ids=["brief", "overdue"])
def test_four_times_the_coflows_do_not_give_the_policy_sixteen_times_the_work(monkeypatch, size):
    def counted(policy, arcs, available_bps, demands, *more):
        shown[-1] += len(demands)
        return share_batch(policy, arcs, available_bps, demands, *more)

    monkeypatch.setattr("corba.simulation.engine.network.share_batch", counted)
    shown = []
    for count in 400, 1600:
        shown.append(0)
        run(drawn(count, size=size, width="1"), "smallest-first")
    assert shown[1] < 10 * shown[0]
