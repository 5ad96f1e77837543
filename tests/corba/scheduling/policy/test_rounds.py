from dataclasses import replace

import numpy as np
import pytest

from corba.scheduling.policy import share, share_batch
from corba.scheduling.sharing.batch import Demands
from corba.scheduling.sharing.draining import Draining
from tests.corba.scheduling.policy.test_policy import STAR, demand, random_case, rates, total_load


def ends_s(*demands, until_s, tick_s=0.25):
    """When each one ends, or each of its rounds does. A job has no gap between its rounds."""
    first = np.cumsum([0, *(len(each.bits) for each in demands)])
    live, now_s, ends, due = Draining(first[-1]), 0.0, [[] for _ in demands], range(len(demands))
    while now_s < until_s:
        for number in due:
            live.add(Demands.of([demands[number]]), np.array([number]), np.arange(first[number], first[number + 1]))
        live.accept(share_batch("smallest-first", STAR.arcs, STAR.available_bps, live.demands))
        now_s += (step_s := min(live.until_flow_ends_s(), tick_s))
        ended = live.advance(step_s).tolist()
        for number in ended:
            ends[number].append(round(now_s, 6))
        due = [number for number in ended if demands[number].repeats]
    return ends


def ranks(*demands):
    return [given.rank for given in share("smallest-first", STAR.arcs, STAR.available_bps, demands)]


@pytest.mark.parametrize("weight", [0.1, 1, 5])
def test_equal_jobs_take_turns_at_full_speed(weight):
    job = demand((0, 1, 100), (1, 0, 100), repeats=True, weight=weight)
    assert ends_s(job, job, job, until_s=6) == [[1, 4], [2, 5], [3, 6]]


def test_a_job_of_short_rounds_shares_about_equally_with_one_of_long_rounds():
    short, long = ends_s(demand((0, 1, 50), repeats=True), demand((0, 2, 500), repeats=True), until_s=42, tick_s=1)
    assert len(long) == 4
    assert len(short) == 44


@pytest.mark.parametrize("left_to_it", [0, 1])
def test_a_job_with_no_gaps_holds_up_a_large_coflow_about_as_long_as_fair_sharing_would(left_to_it):
    job = demand((0, 1, 100 - left_to_it), (2, 3, 100), (2, 1, left_to_it or 1e-9), repeats=True)
    _, [end_s] = ends_s(job, demand((0, 4, 1000)), until_s=25, tick_s=1)
    assert 19 <= end_s <= 22


def test_a_job_that_is_left_waiting_passes_smaller_newcomers():
    job, small = demand((0, 1, 300), repeats=True), demand((0, 2, 100))
    assert ranks(job, small) == [1, 0]
    assert ranks(replace(job, waited_s=3, age_s=3), small) == [0, 1]


def test_of_equal_jobs_given_as_whole_rounds_the_one_whose_turn_began_first_goes_first():
    older, newer = (demand((0, 1, 100), repeats=True, age_s=age_s, waited_s=age_s) for age_s in (0.6, 0.5))
    assert ranks(newer, older) == [1, 0]


def test_a_coflow_that_waits_elsewhere_does_not_put_a_job_behind_larger_ones():
    elsewhere = demand((4, 5, 5000), age_s=90, waited_s=90)
    assert ranks(demand((0, 1, 100), repeats=True), demand((0, 2, 1000)), elsewhere)[0] == 0


def test_one_off_coflows_keep_their_order_among_jobs():
    for seed in range(10):
        arcs, available_bps, demands = random_case(seed, coflows=7, dead_part=0.02)
        jobs = [replace(each, repeats=True) for each in demands[5:]]
        orders = [
            np.argsort([given.rank for given in share("smallest-first", arcs, available_bps, each)[:5]]).tolist()
            for each in (demands, demands[:5] + jobs)
        ]
        assert orders[0] == orders[1]


def test_jobs_that_meet_on_different_links_share_them_and_do_not_run_one_at_a_time():
    one, two, three = (0, 1, 100), (2, 3, 100), (4, 5, 100)
    jobs = [demand(*flows, repeats=True) for flows in ((one, two), (two, three), (three, one))]
    assert rates("smallest-first", *jobs) == [[50, 50]] * 3
    assert rates("smallest-first", replace(jobs[0], weight=3), *jobs[1:]) == [[75, 75], [25, 75], [25, 25]]


def test_in_a_crowd_each_flow_gets_what_fair_sharing_would_give_it():
    one, two = (0, 1, 100), (2, 3, 100)
    jobs = [demand(one, one, one, two, repeats=True), demand(one, two, two, two, repeats=True)]
    assert rates("smallest-first", *jobs) == [[25] * 4] * 2


def test_jobs_fill_a_channel_on_every_route_and_overfill_none():
    for seed in range(20):
        arcs, available_bps, demands = random_case(seed, coflows=6, dead_part=0.02)
        demands = [replace(each, repeats=number > 0) for number, each in enumerate([*demands, demand()])]
        shares = [given for given in share("smallest-first", arcs, available_bps, demands) if given.routes]
        load_bps = total_load(arcs, shares)
        assert (load_bps <= available_bps * (1 + 1e-11)).all()
        full = load_bps >= available_bps * (1 - 1e-8)
        assert all(full[arcs.channel[s.routes[flow]]].any() for s in shares for flow in range(len(s.routes)))
