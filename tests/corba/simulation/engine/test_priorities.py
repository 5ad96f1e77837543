from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from corba.scheduling.optba import channel_load
from corba.scheduling.policy import POLICIES
from corba.scheduling.sharing.classes import classes_of
from corba.simulation import simulate
from corba.simulation.engine.events import Simulation
from corba.simulation.engine.network import Settings
from tests.corba.simulation.engine.test_events import STAR, coflow, random_arrivals
from topology.errors import InputError
from topology.generators import fat_tree


def ccts(*coflows, classes):
    outcomes = simulate(STAR, [(0, each) for each in coflows], algorithm="ecmp", classes=classes)
    return pytest.approx([outcome.cct_s for outcome in outcomes])


def random_ccts(seed, **settings):
    network, arrivals = fat_tree(4, 1), random_arrivals(np.random.default_rng(seed))
    simulation = Simulation(network.arcs, network.available_bps, Settings(algorithm="ecmp", **settings), arrivals)
    return [outcome.cct_s for outcome in simulation.run()]


@pytest.mark.parametrize(
    ("classes", "expected"), [(1, [3, 8, 12]), (2, [2, 5, 12]), (3, [2, 4, 12]), (10**30, [2, 4, 12])]
)
def test_rivals_go_in_order_and_those_in_the_last_class_share_until_one_comes_free(classes, expected):
    assert ccts(coflow((1, 2, 2)), coflow((1, 2, 1), (3, 4, 4)), coflow((3, 4, 8)), classes=classes) == expected


def test_two_classes_are_enough_for_queues_that_do_not_meet():
    queues = [coflow((1, 2, size)) for size in (1, 2, 3)] + [coflow((3, 4, size)) for size in (4, 5)]
    assert ccts(*queues, classes=2) == [1, 3, 6, 4, 9]


def test_a_class_is_shared_by_flow_whatever_the_size_or_the_coflow():
    wide, narrow = simulate(STAR, [(0, coflow((1, 2, 1), (1, 3, 4))), (0, coflow((1, 4, 2)))], classes=1)
    assert [*wide.finish_s, *narrow.finish_s] == pytest.approx([3, 7, 5])


def test_even_a_lone_coflow_can_lose_since_its_flows_do_not_share_by_size():
    """h1's two flows get a third of a link each, beside the others' short ones, so its own link is not kept full."""
    uneven = coflow((1, 2, 4), (3, 2, 1), (4, 2, 1), (1, 3, 4), (2, 3, 1), (4, 3, 1))
    assert ccts(uneven, classes=None) == [8]
    assert ccts(uneven, classes=8) == [9]


@pytest.mark.parametrize("capacity_bps", [8, 8e6])
def test_an_ended_flows_bandwidth_is_handed_on_however_short_the_coflow(capacity_bps):
    [outcome] = simulate(f"switch:ports=3,capacity={capacity_bps}", [(0, coflow((1, 2, 1), (1, 3, 10)))], classes=8)
    assert outcome.cct_s == pytest.approx(11 * 8 / capacity_bps)


@pytest.mark.parametrize("seed", range(3))
def test_one_class_or_a_policy_with_no_order_gives_fair_sharing(seed):
    fair = pytest.approx(random_ccts(seed, policy="fair", interval_s=0))
    assert random_ccts(seed, policy="fair", interval_s=0, classes=8) == fair
    assert random_ccts(seed, interval_s=0, classes=1) == fair


@pytest.mark.parametrize("seed", range(3))
def test_enough_classes_give_aalos_own_rates_which_are_max_min_in_order(seed):
    ideal = random_ccts(seed, policy="aalo", interval_s=0)
    assert random_ccts(seed, policy="aalo", interval_s=0, classes=12) == pytest.approx(ideal, rel=0.02)


def test_aalo_demotes_a_coflow_though_nothing_ends():
    coflows = [(0, coflow((1, 2, 10**9))), (1, coflow((1, 3, 10**6)))]
    giant, small = simulate("switch:ports=3,capacity=8Mbps", coflows, "aalo", classes=2)
    assert (giant.cct_s, small.cct_s) == pytest.approx((1001, 10 * 2**20 / 10**6))


@pytest.mark.parametrize("seed", range(3))
def test_the_classes_that_the_controller_holds_would_change_no_result(monkeypatch, seed):
    afresh, rng = random_ccts(seed, classes=3), np.random.default_rng(seed)

    def holding(loads, rank, count):
        return classes_of(loads, rank, count, rng.integers(-1, 3, size=len(rank)))

    monkeypatch.setattr("corba.simulation.engine.priorities.classes_of", holding)
    assert random_ccts(seed, classes=3) == pytest.approx(afresh)


@pytest.mark.parametrize(("classes", "hidden"), [(1, False), (2, False), (3, True), (8, False)])
@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("seed", range(2))
def test_no_link_is_over_capacity_every_flow_meets_a_full_one_and_bytes_are_conserved(seed, policy, classes, hidden):
    network, arrivals = fat_tree(4, 1, duplex=bool(seed)), random_arrivals(np.random.default_rng(seed))
    arcs, steps = network.arcs, []
    src, dst, bits = (np.concatenate([getattr(each, name) for each in arrivals]) for name in ("src", "dst", "bits"))

    def watch(simulation):
        live = simulation.network.live
        steps.append((simulation.network.now_s, live.flows, live.rate_bps.copy()))
        routes = live.demands.routes
        used = channel_load(arcs, routes, live.rate_bps) / network.available_bps
        assert used.max() <= 1 + 1e-11
        assert (np.maximum.reduceat(used[arcs.channel[routes.arcs]], routes.first[:-1]) > 1 - 1e-6).all()

    settings = Settings(policy, "ecmp", hide_sizes=hidden, classes=classes)
    outcomes = Simulation(arcs, network.available_bps, settings, arrivals).run(watch)

    finish_s, sent_bits = np.concatenate([o.arrival_s + o.finish_s for o in outcomes]), np.zeros(len(bits))
    for (start_s, flows, rate_bps), (end_s, *_) in pairwise(steps):
        sent_bits[flows] += rate_bps * (np.minimum(finish_s[flows], end_s) - start_s)
    assert sent_bits == pytest.approx(bits * (src != dst), rel=1e-7)


def test_weights_and_after_still_set_the_order():
    heavy, light = replace(coflow((1, 2, 4)), weight=10, name="heavy"), coflow((1, 2, 2))
    assert ccts(heavy, light, replace(coflow((3, 4, 1)), after=("heavy",)), classes=2) == [4, 6, 5]


def test_a_deadline_is_an_error_since_nothing_would_enforce_its_rates():
    with pytest.raises(InputError, match=r"coflow 1: has a deadline, .* leave out the deadlines or the classes"):
        simulate(STAR, [(0, coflow((1, 2, 1))), (0, replace(coflow((1, 2, 1)), deadline_s=9))], classes=8)


@pytest.mark.parametrize("classes", [0, -1, 2.5, "8", True, [2, 8]])
def test_a_bad_number_of_classes_is_named(classes):
    with pytest.raises(InputError, match=r"classes: .* is not a number of priority classes; give a whole number"):
        simulate(STAR, [], classes=classes)
