import pickle
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from corba.coflow import UNKNOWN, Coflow, Flow
from corba.scheduling.optba import channel_load
from corba.scheduling.policy import POLICIES, share_batch
from corba.scheduling.problem import NoRouteError
from corba.simulation import simulate
from corba.simulation.engine.arrivals import Arrival
from corba.simulation.engine.events import Simulation
from corba.simulation.engine.network import Settings
from corba.simulation.paper.workloads import PoissonNoise
from topology.errors import InputError
from topology.generators import fat_tree, switch
from topology.model import Link, Network, Node

STAR = switch(4, capacity_bps=8.0)  # a byte a second


def coflow(*flows):
    return Coflow(tuple(Flow(f"h{src}", f"h{dst}", size) for src, dst, size in flows))


def ccts(*coflows, policy="smallest-first"):
    return pytest.approx([outcome.cct_s for outcome in simulate(STAR, coflows, policy, "ecmp")])


def random_arrivals(rng):
    arrivals = []
    for number in range(12):
        src, dst = rng.integers(16, size=(2, rng.integers(1, 15)), dtype=np.int32)
        arrivals.append(Arrival(str(number), rng.uniform(0, 200), src, dst, 10 ** rng.uniform(6, 12, len(src))))
    return arrivals


@pytest.mark.parametrize(("noisy", "hidden"), [(False, False), (True, False), (False, True)])
@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("seed", range(3))
def test_bytes_are_conserved_and_no_link_is_ever_over_capacity(seed, policy, noisy, hidden):
    rng = np.random.default_rng(seed)
    network, arrivals = fat_tree(4, 1, duplex=bool(seed % 2)), random_arrivals(rng)
    arcs, steps = network.arcs, []
    src, dst, bits = (np.concatenate([getattr(each, name) for each in arrivals]) for name in ("src", "dst", "bits"))

    def watch(simulation):
        state, live = simulation.network, simulation.network.live
        steps.append((state.now_s, live.flows, live.rate_bps.copy()))
        assert (channel_load(arcs, live.demands.routes, live.rate_bps) <= state.available_bps * (1 + 1e-11)).all()
        assert (state.available_bps <= network.capacity_bps).all()
        for place, flow in enumerate(live.flows):
            route = live.demands.routes[place]
            assert [*arcs.tail[route], dst[flow]] == [src[flow], *arcs.head[route]]

    noise = PoissonNoise(network, 1.0, 0.25, rng) if noisy else None
    settings = Settings(policy, "corba-fast", interval_s=20.0 if noisy else 1.0, hide_sizes=hidden)
    outcomes = Simulation(arcs, network.available_bps, settings, arrivals, noise).run(watch)

    finish_s, sent_bits = np.concatenate([o.arrival_s + o.finish_s for o in outcomes]), np.zeros(len(bits))
    for (start_s, flows, rate_bps), (end_s, *_) in pairwise(steps):
        sent_bits[flows] += rate_bps * (np.minimum(finish_s[flows], end_s) - start_s)
    assert sent_bits == pytest.approx(bits * (src != dst), rel=1e-7)


@pytest.mark.parametrize(
    ("policy", "expected"), [("smallest-first", [12, 2]), ("rapier", [12, 2]), ("fifo", [10, 9]), ("fair", [12, 4])]
)
def test_a_small_coflow_arriving_behind_a_large_one(policy, expected):
    assert ccts((0, coflow((1, 2, 10))), (3, coflow((1, 3, 2))), policy=policy) == expected


def test_bandwidth_that_a_flow_frees_is_handed_on_before_its_coflow_ends():
    assert ccts((0, coflow((1, 2, 10), (3, 4, 2))), (0, coflow((3, 4, 20)))) == [10, 22]


def test_a_stream_of_small_coflows_starves_no_large_one():
    stream = [(2.0 * number, coflow((1, 3, 2))) for number in range(150)]
    large, *small = simulate(STAR, [(0, coflow((1, 2, 5))), *stream], algorithm="ecmp")
    assert 100 < large.cct_s < 200
    assert [outcome.cct_s for outcome in small[:49]] == pytest.approx([2] * 49)


def test_outcomes_keep_the_order_given_and_empty_flows_are_done_at_once():
    late, early, nothing = coflow((1, 2, 3), (1, 1, 99)), coflow((1, 2, 4)), coflow((1, 2, 0), (3, 3, 7))
    assert ccts((1.7e9, late), (0, early), (1, nothing), (2, coflow())) == [3, 4, 0, 0]


@pytest.mark.parametrize("interval_s", [0.0, 1.0])
@pytest.mark.parametrize("policy", POLICIES)
def test_the_policy_cannot_see_a_hidden_size(monkeypatch, policy, interval_s):
    """Two runs differ in the flows that outlast a moment. Until then, the policy is asked alike in both."""
    network, rng, moment_s = fat_tree(4, 1, capacity_bps=1e7), np.random.default_rng(0), 12.0
    arrivals = [
        replace(each, arrival_s=each.arrival_s / 20, bits=10 ** rng.uniform(5, 8, len(each.bits)))
        for each in random_arrivals(rng)[:6]
    ]

    def run(arrivals, hide_sizes):
        asked = []
        simulation = Simulation(
            network.arcs,
            network.available_bps,
            Settings(policy, "corba-fast", interval_s=interval_s, hide_sizes=hide_sizes),
            arrivals,
        )

        def spy(*given):
            if simulation.network.now_s <= moment_s:
                asked.append(pickle.dumps((simulation.network.now_s, given[3])))
            return share_batch(*given)

        monkeypatch.setattr("corba.simulation.engine.network.share_batch", spy)
        return asked, simulation.run()

    asked, outcomes = run(arrivals, hide_sizes=True)
    outlast = [outcome.arrival_s + outcome.finish_s > moment_s for outcome in outcomes]
    others = [
        replace(each, bits=each.bits * np.where(late, rng.uniform(1.1, 3, len(late)), 1))
        for each, late in zip(arrivals, outlast, strict=True)
    ]
    assert len(asked) > 10 and 0.1 < np.concatenate(outlast).mean() < 0.9
    assert run(others, hide_sizes=True)[0] == asked
    assert run(others, hide_sizes=False)[0] != run(arrivals, hide_sizes=False)[0]


def test_with_hidden_sizes_a_coflow_loses_its_place_by_sending():
    coflows = [(0, coflow((1, 2, 10**8))), (10, coflow((1, 3, 2 * 10**6)))]
    outcomes = simulate("switch:ports=3,capacity=8Mbps", coflows, algorithm="ecmp", hide_sizes=True)
    assert [outcome.cct_s for outcome in outcomes] == pytest.approx([102, 2])


def test_with_hidden_sizes_a_giant_that_starts_first_is_found_out_though_nothing_ends():
    coflows = [(0, coflow((1, 2, 10**8))), (0, coflow((1, 3, 10**6)))]
    _, small = simulate("switch:ports=3,capacity=8Mbps", coflows, algorithm="ecmp", hide_sizes=True)
    assert 1.5 < small.cct_s < 10


def test_a_flow_with_no_route_is_named():
    network = Network((Node("h1"), Node("h2"), Node("h3")), (Link(0, 1, 8.0, 8.0),))
    with pytest.raises(NoRouteError, match=r"coflow 1, flows\[2\]"):
        simulate(network, [(0, coflow((1, 2, 5))), (1, coflow((1, 1, 5), (1, 2, 5), (1, 3, 5)))])


@pytest.mark.parametrize(
    ("arrival", "message"),
    [
        ((0, coflow((1, 9, 5))), r'coflows\[0\]: flows\[0\].dst: no node "h9"'),
        ((np.nan, coflow()), "cannot arrive"),
        ((0, coflow((1, 2, 5), (1, 3, UNKNOWN))), r'coflows\[0\]: flows\[1\].size: is "unknown", .* true size'),
    ],
)
def test_bad_coflows_are_refused(arrival, message):
    with pytest.raises(InputError, match=message):
        simulate(STAR, [arrival])
