from dataclasses import replace

import numpy as np
import pytest

from corba.scheduling.algorithms import route
from corba.scheduling.optba import cct_s, channel_load
from corba.scheduling.policy import routed_apart, share
from corba.scheduling.problem import Problem, Routes
from corba.scheduling.sharing.demand import Demand
from topology.generators import fat_tree, leaf_spine

SMALL = leaf_spine(4, 2, 2, 1.0)
# Each has as many uplinks as hosts, so rings on different hosts can always be given links of their own.
FULL_BISECTION = [SMALL, leaf_spine(6, 2, 2, 1.0), leaf_spine(6, 4, 4, 1.0), fat_tree(4, 1, 1.0), fat_tree(6, 1, 1.0)]


def ring(hosts, bits=1.0, algorithm="corba-plus", **fields):
    src = np.array(hosts, np.int32)
    return Demand(src, np.roll(src, -1), np.full(len(src), bits), algorithm, **{"repeats": True} | fields)


def random_rings(network, seed):
    rng = np.random.default_rng(seed)
    parts = np.array_split(rng.permutation(len(network.hosts)), rng.integers(2, 5))
    return [ring(hosts, 10 ** rng.uniform(0, 3)) for hosts in parts]


def one_by_one(network, arrivals):
    live = []
    for demand in arrivals:
        live = routed_apart(network.arcs, network.available_bps, [*live, demand])
    return live


def asked_again(network, demands, available_bps=None):
    available_bps = network.available_bps if available_bps is None else available_bps
    return routed_apart(network.arcs, available_bps, [replace(each, reroute=True) for each in demands])


def crossings(network, demands):
    return sum(channel_load(network.arcs, each.routes, np.ones(len(each.bits))) for each in demands)


def problem_of(network, demand, available_bps=None):
    available_bps = network.available_bps if available_bps is None else available_bps
    return Problem(network.arcs, available_bps, demand.src, demand.dst, demand.bits)


def have_stayed(before, after):
    return [old.routes is new.routes for old, new in zip(before, after, strict=False)]


@pytest.mark.parametrize("network", FULL_BISECTION)
def test_rings_get_links_of_their_own_whenever_there_are_enough(network):
    for seed in range(25):
        assert crossings(network, one_by_one(network, random_rings(network, seed))).max() == 1


def test_jobs_that_share_hosts_do_not_hide_that_others_can_be_parted():
    network = leaf_spine(6, 2, 4, 1.0)
    for seed in range(15):
        hosts = np.random.default_rng(seed).permutation([host for host in range(24) if host % 4 < 2])
        live = one_by_one(network, [ring([2, 3]), ring([2, 3]), ring(hosts[:6]), ring(hosts[6:])])
        assert crossings(network, live[2:]).max() == 1


@pytest.mark.parametrize("network", [SMALL, leaf_spine(5, 2, 6, 1.0), fat_tree(4, 3, 1.0)])
def test_asking_again_moves_nothing(network):
    for seed in range(10):
        live = one_by_one(network, random_rings(network, seed))
        again = asked_again(network, live)
        assert all(have_stayed(live, again))
        assert not any(each.reroute for each in again)


def test_a_job_is_not_slowed_to_part_it_from_one_on_the_same_hosts():
    for seed in range(10):
        hosts = np.random.default_rng(seed).permutation(8)
        first = one_by_one(SMALL, [ring(hosts)])
        both = one_by_one(SMALL, [*first, ring(hosts)])
        assert have_stayed(first, both) == [True]
        assert [cct_s(problem_of(SMALL, each), each.routes) for each in both] == [1, 1]


def test_an_ecmp_job_stays_on_its_hashed_routes_and_the_others_avoid_it():
    network = leaf_spine(4, 4, 2, 1.0)
    for seed in range(10):
        ours, hashed = np.random.default_rng(seed).permutation(8).reshape(2, 4)
        ours, hashed = asked_again(network, one_by_one(network, [ring(ours), ring(hashed, algorithm="ecmp")]))
        assert hashed.routes.arcs.tolist() == route(problem_of(network, hashed), "ecmp").routes.arcs.tolist()
        assert not (crossings(network, [ours]) * crossings(network, [hashed])).any()


@pytest.mark.parametrize(("left", "moves"), [(0.0, True), (0.5, True), (0.95, False)])
def test_a_job_leaves_a_link_that_has_become_clearly_worse_and_only_when_it_asks(left, moves):
    [job] = one_by_one(SMALL, [ring([0, 2, 4, 6])])
    available_bps = SMALL.available_bps.copy()
    available_bps[SMALL.arcs.channel[job.routes[0][1]]] = left
    assert have_stayed([job], routed_apart(SMALL.arcs, available_bps, [job])) == [True]
    [mended] = asked_again(SMALL, [job], available_bps)
    assert cct_s(problem_of(SMALL, job, available_bps), mended.routes) == pytest.approx(1 if moves else 1 / left)


def test_a_job_whose_sizes_have_changed_is_mended():
    network, src = leaf_spine(2, 2, 3, 1.0), np.arange(3, dtype=np.int32)
    [job] = one_by_one(network, [Demand(src, src + 3, np.array([2.0, 1, 1]), "corba-plus", repeats=True)])
    [mended] = asked_again(network, [grown := replace(job, bits=np.array([1.0, 4, 4]))])
    assert [cct_s(problem_of(network, grown), each.routes) for each in (grown, mended)] == [8, 5]


def test_a_one_off_coflow_avoids_the_jobs_and_moves_none():
    jobs = one_by_one(SMALL, [ring([0, 2, 4, 6])])
    live = one_by_one(SMALL, [*jobs, ring([1, 3, 5, 7], repeats=False)])
    assert have_stayed(jobs, live) == [True]
    assert crossings(SMALL, live).max() == 1


def test_without_jobs_the_routes_are_those_of_a_sharing():
    demands = [replace(each, repeats=False) for each in random_rings(SMALL, 1)]
    shares = share("smallest-first", SMALL.arcs, SMALL.available_bps, demands)
    routed = routed_apart(SMALL.arcs, SMALL.available_bps, demands)
    assert [each.routes.arcs.tolist() for each in routed] == [each.routes.arcs.tolist() for each in shares]


def test_a_job_with_no_route_or_no_flows_does_not_affect_the_others():
    available_bps = SMALL.available_bps.copy()
    available_bps[SMALL.arcs.channel[SMALL.arcs.tail == 7]] = 0
    demands = [ring([6, 7]), ring([0, 2, 4]), ring([]), ring([1, 3, 5])]
    cut_off, *others = routed_apart(SMALL.arcs, available_bps, demands)
    assert cut_off.routes is None
    assert all(isinstance(each.routes, Routes) for each in others)
    assert crossings(SMALL, others).max() == 1
    assert routed_apart(SMALL.arcs, available_bps, []) == []
