from dataclasses import replace

import numpy as np
import pytest

from corba.scheduling.policy import POLICIES
from corba.simulation import simulate
from corba.simulation.engine.arrivals import Arrival
from corba.simulation.engine.events import Simulation
from corba.simulation.engine.network import Settings
from corba.simulation.traces.replay import cct_statistics
from tests.corba.simulation.engine.test_events import STAR, ccts, coflow
from topology.errors import InputError
from topology.generators import leaf_spine


def on_terms(*flows, **terms):
    return replace(coflow(*flows), **terms)


@pytest.mark.parametrize("policy", ["smallest-first", "sincronia"])
def test_a_heavy_coflow_overtakes_a_smaller_one(policy):
    outcomes = simulate(STAR, [(0, coflow((1, 2, 2))), (0, on_terms((1, 3, 6), weight=4))], policy, "ecmp")
    assert [outcome.cct_s for outcome in outcomes] == pytest.approx([8, 6])
    assert cct_statistics(outcomes)["weighted_mean_cct_s"] == pytest.approx((8 + 4 * 6) / 5)


def test_a_chain_runs_in_order_and_each_time_counts_from_its_own_arrival():
    last, empty = on_terms((1, 2, 1), after=("empty",)), on_terms((1, 2, 0), name="empty", after=("2", "first"))
    second, first = on_terms((3, 4, 2), after=("first",)), on_terms((1, 2, 5), name="first")
    assert ccts((0, last), (1, empty), (2, second), (3, first)) == [11, 9, 8, 5]


def test_what_comes_after_a_refused_coflow_is_refused_too():
    chain = [on_terms((1, 2, 5), deadline_s=4), on_terms((3, 4, 1), after=("0",)), on_terms((3, 4, 1), after=("1",))]
    outcomes = simulate(STAR, [(0, each) for each in chain], algorithm="ecmp")
    assert [(each.admitted, each.cct_s, each.alone_s) for each in outcomes] == [(False, None, s) for s in (5, 1, 1)]
    assert cct_statistics(outcomes)["mean_cct_s"] is None


@pytest.mark.parametrize(("deadline_s", "cct_s"), [(7, 7), (6.9, None), (3, None)])
def test_a_waiting_coflow_is_promised_what_is_left_of_its_deadline_at_its_release(deadline_s, cct_s):
    waiting = on_terms((3, 4, 2), after=("0",), deadline_s=deadline_s)
    assert ccts((0, coflow((1, 2, 5))), (0, waiting)) == [5, cct_s]


def test_a_stream_of_promises_starves_no_coflow_that_has_none():
    stream = [(2.0 * number, on_terms((1, 3, 2), deadline_s=2.5)) for number in range(110)]
    large, *small = simulate(STAR, [(0, coflow((1, 2, 5))), *stream], algorithm="ecmp")
    assert large.cct_s < 210
    assert all(each.met_deadline for each in small if each.admitted)


@pytest.mark.parametrize(
    ("coflows", "options", "message"),
    [
        ([on_terms((1, 2, 5), after=("x",))], {}, r'coflows\[0\].after: no coflow "x"'),
        ([on_terms((1, 2, 5), after=("1",)), on_terms((1, 2, 5), after=("0",))], {}, "a cycle"),
        ([on_terms((1, 2, 5), name="a"), on_terms((1, 2, 5), name="a", after=("a",))], {}, '2 coflows are called "a"'),
        ([on_terms((1, 2, 5), weight=-1)], {}, r"coflows\[0\]: -1 is not a weight"),
        ([on_terms((1, 2, 5), deadline_s=9)], {"hide_sizes": True}, "coflow 0: has a deadline"),
    ],
)
def test_bad_terms_are_refused(coflows, options, message):
    with pytest.raises(InputError, match=message):
        simulate(STAR, [(0, each) for each in coflows], **options)


def crowded_run(policy, seed):
    """Most coflows have a deadline, and together they ask for more than the network has."""
    rng, network, settings = np.random.default_rng(seed), leaf_spine(3, 2, 2, 1e6), Settings(policy, "ecmp")
    arrivals = []
    for number in range(40):
        src, dst = rng.integers(6, size=(2, rng.integers(1, 8)), dtype=np.int32)
        arrival = Arrival(str(number), rng.uniform(0, 20), src, dst, 10 ** rng.uniform(5, 7) * rng.random(len(src)))
        alone_s = arrival.alone_s(network.arcs, network.available_bps, "ecmp", settings.options)
        arrivals.append(replace(arrival, deadline_s=alone_s * rng.uniform(1, 4)) if number % 5 else arrival)
    return cct_statistics(Simulation(network.arcs, network.available_bps, settings, arrivals).run())


@pytest.mark.parametrize(("seed", "policy"), list(enumerate(POLICIES)))
def test_no_admitted_coflow_is_late(seed, policy):
    figures = crowded_run(policy, seed)
    assert 10 < figures["deadlines_met"] == figures["deadlines_admitted"] == 32 - figures["refused"] < 32


def test_the_default_admits_more_than_varys_on_the_whole():
    ours, theirs = (sum(crowded_run(name, n)["refused"] for n in range(4)) for name in ("smallest-first", "varys"))
    assert ours < theirs
