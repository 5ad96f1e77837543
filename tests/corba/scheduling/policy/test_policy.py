from dataclasses import replace

import numpy as np
import pytest

from corba.scheduling.algorithms import route
from corba.scheduling.optba import cct_s, channel_load, optba
from corba.scheduling.policy import POLICIES, share
from corba.scheduling.policy.rules import HASTE
from corba.scheduling.problem import Problem
from corba.scheduling.sharing.demand import GUARD_SHARE, PATIENCE_FACTOR, PATIENCE_S, Demand
from topology.errors import InputError
from topology.generators import fat_tree, leaf_spine, switch

STAR = switch(6, capacity_bps=100.0)
SIZE_AWARE = [policy for policy in POLICIES if policy not in ("fair", "aalo")]


def demand(*flows, algorithm="corba-fast", **fields):
    src, dst, bits = np.array(flows, float).reshape(-1, 3).T
    return Demand(src.astype(np.int32), dst.astype(np.int32), bits.copy(), algorithm, **fields)


def rates(policy, *demands, network=STAR):
    shares = share(policy, network.arcs, network.available_bps, demands)
    return [pytest.approx(given.rate_bps.tolist()) for given in shares]


def random_case(seed, coflows, dead_part=0.0):
    """Sizes that span nine orders of magnitude, on a fat-tree with uneven availability."""
    rng = np.random.default_rng(seed)
    network = fat_tree(4, 1, duplex=bool(seed % 2))
    available_bps = network.capacity_bps * rng.uniform(0.05, 1, len(network.capacity_bps))
    available_bps[rng.random(len(available_bps)) < dead_part] = 0
    demands = []
    for _ in range(coflows):
        flows = [(*rng.choice(16, 2, replace=False), 10 ** rng.uniform(3, 12)) for _ in range(rng.integers(1, 20))]
        demands.append(demand(*flows, age_s=rng.uniform(200, 300), waited_s=rng.uniform(0, 150)))
    return network.arcs, available_bps, demands


def total_load(arcs, shares):
    return sum(channel_load(arcs, given.routes, given.rate_bps) for given in shares if given.routes is not None)


@pytest.mark.parametrize("policy", POLICIES)
def test_no_channel_is_over_allocated_even_after_links_die_under_routes(policy):
    for seed in range(40):
        arcs, available_bps, demands = random_case(seed, coflows=6, dead_part=0.02)
        shares = share(policy, arcs, available_bps, demands)
        assert (total_load(arcs, shares) <= available_bps * (1 + 1e-11)).all()

        available_bps[seed % 7 :: 7] = 0
        routed = [replace(old, routes=given.routes) for old, given in zip(demands, shares, strict=True)]
        shares = share(policy, arcs, available_bps, routed)
        assert all((given.rate_bps >= 0).all() for given in shares)
        assert (total_load(arcs, shares) <= available_bps * (1 + 1e-11)).all()


@pytest.mark.parametrize("policy", [policy for policy in POLICIES if policy != "rapier"])
def test_every_flow_is_held_back_by_a_full_channel(policy):
    for seed in range(20):
        arcs, available_bps, demands = random_case(seed, coflows=5)
        shares = share(policy, arcs, available_bps, demands)
        full = total_load(arcs, shares) >= available_bps * (1 - 1e-8)
        assert all(full[arcs.channel[s.routes[flow]]].any() for s in shares for flow in range(len(s.routes)))


def test_fair_rates_are_max_min():
    for seed in range(20):
        arcs, available_bps, demands = random_case(seed, coflows=4)
        shares = share("fair", arcs, available_bps, demands)
        flows = [(arcs.channel[s.routes[flow]], s.rate_bps[flow]) for s in shares for flow in range(len(s.routes))]
        fastest_bps = np.zeros(len(available_bps))
        for channels, rate_bps in flows:
            fastest_bps[channels] = np.maximum(fastest_bps[channels], rate_bps)
        full = total_load(arcs, shares) >= available_bps * (1 - 1e-9)
        assert all((full & (fastest_bps <= rate_bps * (1 + 1e-9)))[channels].any() for channels, rate_bps in flows)


@pytest.mark.parametrize("policy", SIZE_AWARE)
def test_a_lone_coflow_gets_its_algorithms_cct_and_at_least_optbas_rates(policy):
    for seed in range(20):
        arcs, available_bps, [lone] = random_case(seed, coflows=1)
        problem = Problem(arcs, available_bps, lone.src, lone.dst, lone.bits)
        routes = route(problem, lone.algorithm).routes
        [given] = share(policy, arcs, available_bps, [lone])
        assert (lone.bits / given.rate_bps).max() == pytest.approx(cct_s(problem, routes), rel=1e-9)
        assert (given.rate_bps >= optba(problem, routes) * (1 - 1e-6)).all()


def test_a_lone_coflows_rates_stay_put_while_its_flows_drain():
    for seed in range(20):
        arcs, available_bps, [lone] = random_case(seed, coflows=1)
        [old] = share("smallest-first", arcs, available_bps, [lone])
        drained = replace(
            lone, bits=lone.bits - old.rate_bps * 0.5 / (old.rate_bps / lone.bits).max(), routes=old.routes
        )
        [new] = share("smallest-first", arcs, available_bps, [drained])
        assert new.rate_bps == pytest.approx(old.rate_bps, rel=1e-5, abs=1e-2)


def test_the_first_coflow_runs_as_if_alone():
    for seed in range(20):
        arcs, available_bps, demands = random_case(seed, coflows=4)
        demands = [replace(each, waited_s=0) for each in demands]
        shares = share("smallest-first", arcs, available_bps, demands)
        first, given = min(zip(demands, shares, strict=True), key=lambda pair: pair[1].rank)
        alone_s = cct_s(Problem(arcs, available_bps, first.src, first.dst, first.bits), given.routes)
        assert (first.bits / given.rate_bps).max() == pytest.approx(alone_s)


def test_a_short_flow_of_the_first_coflow_leaves_room_for_the_next_but_takes_what_is_left():
    first = demand((0, 1, 100), (2, 3, 10))
    assert rates("smallest-first", first, demand((2, 4, 500))) == [[100, 10 * HASTE], [100 - 10 * HASTE]]
    assert rates("smallest-first", first, demand((4, 5, 500))) == [[100, 100], [100]]


def test_a_giant_is_overdue_only_once_it_has_waited_several_times_what_it_needs():
    for waited_s, giants_bps in [(PATIENCE_S, 0), (PATIENCE_FACTOR * 1000, 100 * GUARD_SHARE)]:
        assert rates("smallest-first", demand((0, 1, 1e5), waited_s=waited_s), demand((0, 2, 10)))[0] == [giants_bps]


@pytest.mark.parametrize(
    ("policy", "expected"),
    [("smallest-first", [[0], [100]]), ("rapier", [[0], [100]]), ("fifo", [[100], [0]]), ("fair", [[50], [50]])],
)
def test_a_small_coflow_behind_a_large_one(policy, expected):
    assert rates(policy, demand((0, 1, 1000), age_s=5), demand((0, 2, 10))) == expected


@pytest.mark.parametrize("policy", ["smallest-first", "rapier"])
def test_a_paused_coflow_has_routes(policy):
    paused, _ = share(policy, STAR.arcs, STAR.available_bps, [demand((0, 1, 1000)), demand((0, 2, 10))])
    assert STAR.arcs.head[paused.routes[0]].tolist() == [6, 1]


def test_overdue_coflows_split_a_bounded_share_under_smallest_first():
    overdue = demand((0, 1, 1000), waited_s=PATIENCE_S)
    guard_bps = 100 * GUARD_SHARE
    expected = [[guard_bps / 2], [guard_bps / 2], [100 - guard_bps]]
    assert rates("smallest-first", overdue, overdue, demand((0, 2, 10))) == expected


def test_an_overdue_coflow_goes_first_under_rapier():
    assert rates("rapier", demand((0, 1, 1000), waited_s=PATIENCE_S), demand((0, 2, 10))) == [[100], [0]]


def test_rapier_times_the_others_again_after_each_pick():
    # The second is quicker than the third alone, but not on the tenth of h2's link that the first leaves.
    first, second, third = demand((0, 1, 9), (0, 5, 1)), demand((2, 1, 20)), demand((2, 3, 100))
    assert rates("rapier", first, second, third) == [[90, 10], [0], [100]]


def test_a_partly_blocked_coflow_waits_under_rapier_but_not_under_smallest_first():
    small, large = demand((0, 1, 10)), demand((0, 2, 500), (3, 4, 500))
    assert rates("rapier", small, large) == [[100], [0, 0]]
    assert rates("smallest-first", small, large) == [[100], [0, 100]]


def test_fifo_does_not_hurry_a_flow_at_a_later_coflows_cost():
    assert rates("fifo", demand((0, 1, 1000), (2, 3, 100), age_s=1), demand((2, 4, 50))) == [[100, 10], [90]]


@pytest.mark.parametrize("policy", POLICIES)
def test_a_coflow_with_no_route_does_not_affect_the_others(policy):
    available_bps = STAR.available_bps.copy()
    available_bps[STAR.arcs.link_of_channel == 5] = 0
    stuck, other = share(policy, STAR.arcs, available_bps, [demand((0, 1, 1), (0, 5, 1), age_s=9), demand((0, 1, 70))])
    assert stuck.routes is None
    assert (stuck.rate_bps.tolist(), other.rate_bps.tolist()) == ([0, 0], [100])


@pytest.mark.parametrize("policy", POLICIES)
def test_no_coflows_and_no_flows(policy):
    assert rates(policy) == []
    assert rates(policy, demand(), demand((0, 1, 5))) == [[], [100]]


@pytest.mark.parametrize("policy", POLICIES)
def test_coflows_take_different_spines_when_it_costs_nothing(policy):
    network = leaf_spine(leaves=2, spines=2, hosts=2, capacity_bps=100.0)
    assert rates(policy, demand((0, 2, 500)), demand((1, 3, 600)), network=network) == [[100], [100]]


@pytest.mark.parametrize("policy", POLICIES)
def test_routes_change_only_when_asked(policy):
    network = leaf_spine(leaves=2, spines=2, hosts=2, capacity_bps=100.0)
    [first] = share(policy, network.arcs, network.available_bps, [demand((0, 2, 500))])
    available_bps = network.available_bps.copy()
    available_bps[network.arcs.channel[first.routes[0][1]]] = 10
    for reroute, expected_bps in [(False, 10), (True, 100)]:
        [given] = share(
            policy, network.arcs, available_bps, [demand((0, 2, 500), routes=first.routes, reroute=reroute)]
        )
        assert given.rate_bps.tolist() == [expected_bps]


def test_a_slower_coflow_takes_a_narrower_spine_rather_than_queue():
    network = leaf_spine(leaves=2, spines=2, hosts=2, capacity_bps=100.0)
    available_bps = network.available_bps.copy()
    available_bps[network.arcs.channel[network.arcs.tail == len(network.nodes) - 1]] = 80
    shares = share("smallest-first", network.arcs, available_bps, [demand((0, 2, 600)), demand((1, 3, 500))])
    assert [given.rate_bps.tolist() for given in shares] == [[80], [100]]


@pytest.mark.parametrize(
    ("policy", "expected"),
    [("smallest-first", [2, 0, 1]), ("rapier", [2, 0, 1]), ("fifo", [0, 2, 1]), ("fair", [0, 0, 0])],
)
def test_a_share_has_its_place_in_the_order_even_while_it_is_paused(policy, expected):
    demands = [demand((0, 1, 1000), age_s=9), demand((0, 2, 10)), demand((0, 3, 100), age_s=5)]
    assert [given.rank for given in share(policy, STAR.arcs, STAR.available_bps, demands)] == expected


def test_an_unknown_policy_is_refused():
    with pytest.raises(InputError, match="choose from smallest-first"):
        rates("sebf")
