from itertools import pairwise

import numpy as np
import pytest

from corba.coflow import Coflow, Flow
from corba.scheduling.optba import channel_load
from corba.scheduling.policy import POLICIES
from corba.scheduling.problem import NoRouteError
from corba.simulation import simulate
from corba.simulation.events import Arrival, Settings, Simulation
from corba.simulation.workloads import PoissonNoise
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


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("seed", range(3))
def test_bytes_are_conserved_and_no_link_is_ever_over_capacity(seed, policy, noisy):
    rng = np.random.default_rng(seed)
    network, arrivals = fat_tree(4, 1, duplex=bool(seed % 2)), random_arrivals(rng)
    arcs, steps = network.arcs, []

    def watch(simulation):
        steps.append((simulation.now_s, [(t.arrival, t.flows, t.rate_bps.copy()) for t in simulation.active]))
        load_bps = sum(channel_load(arcs, t.routes, t.rate_bps) for t in simulation.active)
        assert (load_bps <= simulation.available_bps * (1 + 1e-11)).all()
        assert (simulation.available_bps <= network.capacity_bps).all()
        for transfer in simulation.active:
            for place, flow in enumerate(transfer.flows):
                route = transfer.routes[place]
                assert [*arcs.tail[route], transfer.arrival.dst[flow]] == [
                    transfer.arrival.src[flow],
                    *arcs.head[route],
                ]

    noise = PoissonNoise(network, 1.0, 0.25, rng) if noisy else None
    settings = Settings(policy, "corba-fast", interval_s=20.0 if noisy else 1.0)
    outcomes = Simulation(arcs, network.available_bps, settings, noise).run(arrivals, watch)

    finish_s = {arrival: arrival.arrival_s + o.finish_s for arrival, o in zip(arrivals, outcomes, strict=True)}
    sent_bits = {arrival: np.zeros(len(arrival.bits)) for arrival in arrivals}
    for (start_s, sending), (end_s, _) in pairwise(steps):
        for arrival, flows, rate_bps in sending:
            sent_bits[arrival][flows] += rate_bps * (np.minimum(finish_s[arrival][flows], end_s) - start_s)
    for arrival in arrivals:
        assert sent_bits[arrival] == pytest.approx(arrival.bits * (arrival.src != arrival.dst), rel=1e-7)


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


def test_a_flow_with_no_route_is_named():
    network = Network((Node("h1"), Node("h2"), Node("h3")), (Link(0, 1, 8.0, 8.0),))
    with pytest.raises(NoRouteError, match=r"coflow 1, flows\[2\]"):
        simulate(network, [(0, coflow((1, 2, 5))), (1, coflow((1, 1, 5), (1, 2, 5), (1, 3, 5)))])


@pytest.mark.parametrize(
    ("arrival", "message"),
    [((0, coflow((1, 9, 5))), r'coflows\[0\]: flows\[0\].dst: no node "h9"'), ((np.nan, coflow()), "cannot arrive")],
)
def test_bad_coflows_are_refused(arrival, message):
    with pytest.raises(InputError, match=message):
        simulate(STAR, [arrival])
