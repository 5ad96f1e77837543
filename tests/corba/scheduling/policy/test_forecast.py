from dataclasses import replace

import numpy as np
import pytest

from corba.scheduling.optba import cct_s
from corba.scheduling.policy import POLICIES, forecast, share, share_batch
from corba.scheduling.policy.forecast import finish_times_s
from corba.scheduling.problem import Problem
from corba.simulation.engine.arrivals import Arrival
from corba.simulation.engine.events import Simulation
from corba.simulation.engine.network import Settings
from tests.corba.scheduling.policy.test_policy import SIZE_AWARE, STAR, demand, random_case
from topology.generators import leaf_spine, switch

FABRIC = leaf_spine(leaves=4, spines=2, hosts=4, capacity_bps=1e7)


def routed(policy, arcs, available_bps, demands):
    shares = share(policy, arcs, available_bps, demands)
    return [replace(old, routes=given.routes) for old, given in zip(demands, shares, strict=True)]


def forecasts(policy, network, demands):
    state = policy, network.arcs, network.available_bps
    return finish_times_s(*state, routed(*state, demands))


def over_the_truth(policy, coflows, seeds):
    """Forecast CCTs over simulated ones, for shuffles of up to 20 MB."""
    ratios = []
    for rng in map(np.random.default_rng, range(seeds)):
        demands = []
        for scale in 10 ** rng.uniform(6, 7.3, coflows):
            flows = [(*rng.choice(16, 2, False), scale * rng.uniform(0.2, 1)) for _ in range(rng.integers(1, 10))]
            demands.append(demand(*flows, algorithm="ecmp"))
        arrivals = [Arrival("", 0, each.src, each.dst, each.bits) for each in demands]
        outcomes = Simulation(FABRIC.arcs, FABRIC.available_bps, Settings(policy, "ecmp", interval_s=0), arrivals).run()
        ratios += [f.max() / o.cct_s for f, o in zip(forecasts(policy, FABRIC, demands), outcomes, strict=True)]
    return np.array(ratios)


@pytest.mark.parametrize("budget", [0, forecast.BUDGET])
def test_a_coflow_that_starts_on_crumbs_is_told_when_it_will_really_end(monkeypatch, budget):
    monkeypatch.setattr(forecast, "BUDGET", budget)
    network = switch(3, capacity_bps=20e6)
    demands = [demand((0, 2, 8 * 20e6), (1, 2, 8 * 20e3)), demand((0, 1, 8 * 40e6))]
    crumbs_bps = share("smallest-first", network.arcs, network.available_bps, demands)[1].rate_bps
    assert demands[1].bits / crumbs_bps > 10_000
    first, second = forecasts("smallest-first", network, demands)
    assert [*first, *second] == pytest.approx([8.008, 8.008, 24])


@pytest.mark.parametrize("policy", SIZE_AWARE)
def test_a_lone_demand_gets_its_plans_cct(policy):
    for seed in range(10):
        arcs, available_bps, demands = random_case(seed, coflows=1)
        [lone] = routed(policy, arcs, available_bps, demands)
        planned_s = cct_s(Problem(arcs, available_bps, lone.src, lone.dst, lone.bits), lone.routes)
        assert finish_times_s(policy, arcs, available_bps, [lone])[0].max() == pytest.approx(planned_s, rel=1e-12)


@pytest.mark.parametrize("policy", POLICIES)
def test_given_enough_sharings_the_forecast_is_the_simulation(monkeypatch, policy):
    monkeypatch.setattr(forecast, "BUDGET", np.inf)
    monkeypatch.setattr(forecast, "_LEAST_STEP", 0)
    assert over_the_truth(policy, coflows=5, seeds=3) == pytest.approx(1)


@pytest.mark.parametrize("policy", ["smallest-first", "fair"])
@pytest.mark.parametrize(("coflows", "seeds", "most_error"), [(3, 8, 0.02), (30, 2, 0.25)])
def test_within_its_budget_the_forecast_is_near_the_simulation(policy, coflows, seeds, most_error):
    """Of 30 coflows nearly all is estimated, channel by channel, which misses how one channel holds up another."""
    assert np.abs(over_the_truth(policy, coflows, seeds) - 1).mean() < most_error


@pytest.mark.parametrize("policy", ["smallest-first", "fifo", "fair"])
def test_many_coflows_cost_one_sharing_and_are_timed_exactly_on_one_link(monkeypatch, policy):
    calls = []
    monkeypatch.setattr(forecast, "share_batch", lambda *given: calls.append(given) or share_batch(*given))
    bits = np.arange(1.0, 101)
    found = forecasts(policy, STAR, [demand((0, 1, each), algorithm="ecmp") for each in bits])
    carried_bits = np.minimum.outer(bits, bits).sum(1) if policy == "fair" else bits.cumsum()
    assert (len(calls), np.concatenate(found)) == (1, pytest.approx(carried_bits / 100))


def test_a_wide_coflow_costs_one_sharing(monkeypatch):
    calls = []
    monkeypatch.setattr(forecast, "share_batch", lambda *given: calls.append(given) or share_batch(*given))
    wide, small = forecasts(
        "smallest-first", STAR, [demand(*[(0, 1, 1)] * 20_000, algorithm="ecmp"), demand((0, 2, 100))]
    )
    assert (len(calls), wide.max(), small.max()) == (1, pytest.approx(201), pytest.approx(1))


@pytest.mark.parametrize("policy", POLICIES)
def test_a_demand_that_can_never_end_is_told_so_and_the_others_are_timed(policy):
    demands = [demand((0, 5, 100), (2, 3, 100)), demand((0, 1, 200)), demand()]
    demands = [*routed(policy, STAR.arcs, STAR.available_bps, demands), demand((0, 1, 5))]
    available_bps = np.where(STAR.arcs.link_of_channel == 5, 0.0, STAR.available_bps)
    found = finish_times_s(policy, STAR.arcs, available_bps, demands)
    assert [each.tolist() for each in found] == [[np.inf, np.inf], [2], [], [np.inf]]
    assert demands[1].bits.tolist() == [200]
