from dataclasses import replace
from math import inf

import numpy as np
import pytest

from corba.scheduling.policy import POLICIES, forecast, promise, share
from corba.scheduling.policy.forecast import finish_times_s
from corba.scheduling.sharing.demand import GUARD_SHARE, PATIENCE_S
from tests.corba.scheduling.policy.test_forecast import routed
from tests.corba.scheduling.policy.test_policy import STAR, demand, random_case, rates, total_load
from topology.generators import leaf_spine

DEFAULT = "smallest-first"
ON_STAR = STAR.arcs, STAR.available_bps


def ask(live, new, policy=DEFAULT):
    return promise(policy, *ON_STAR, routed(policy, *ON_STAR, live), new)


def ends_s(*demands, policy=DEFAULT):
    return [each.max() for each in finish_times_s(policy, *ON_STAR, routed(policy, *ON_STAR, demands))]


def test_a_promise_is_paced_to_end_early_and_a_quicker_coflow_gets_the_rest():
    paced_bps = 400 / (10 * (1 - POLICIES["smallest-first"].margin.part))
    assert rates(DEFAULT, demand((0, 1, 400), due_s=10), demand((0, 2, 10))) == [[paced_bps], [100 - paced_bps]]


def test_the_pace_does_not_slacken_as_the_deadline_nears():
    for promised in demand((0, 1, 400), due_s=10), demand((0, 1, 50), due_s=3, age_s=7):
        assert rates(DEFAULT, promised, demand((0, 2, 10))) == [[50], [50]]


def test_a_promise_with_time_to_spare_makes_way_for_a_tight_one():
    loose, tight = demand((0, 1, 500), due_s=10), demand((0, 2, 100), due_s=1)
    assert ask([loose], tight).is_admitted
    assert rates(DEFAULT, loose, tight) == [[0], [100]]
    assert ends_s(loose, tight) == pytest.approx([6, 1])


def test_promises_that_fit_in_no_order_and_at_no_steady_rates_are_still_kept():
    # On port 0 the newcomer needs a third all along, the first must end beside it, and the last gets what is left.
    live, new = [demand((0, 1, 100), due_s=2), demand((0, 5, 200), due_s=5)], demand((0, 2, 100), (3, 4, 300), due_s=3)
    assert ask(live, new).is_admitted
    assert all(np.array(ends_s(*live, new)) <= [each.due_s * (1 + 1e-9) for each in [*live, new]])


def test_in_a_crowd_only_a_small_coflow_may_use_the_others_spare_time():
    crowd = [demand((0, end, 200), due_s=20) for end in (1, 2, 3)]
    small, large = demand((0, 4, 100), due_s=1), demand((0, 4, 700), due_s=7)
    assert ask(crowd, small).is_admitted
    assert ask(crowd[:2], large).is_admitted
    assert (ask(crowd, large).is_admitted, ask(crowd, large).earliest_s) == (False, 10)


def test_promises_rank_first_and_the_soonest_first_of_all():
    demands = [demand((0, 1, 1)), demand((0, 2, 100), due_s=50), demand((0, 3, 200), due_s=20), demand((0, 4, 5))]
    assert [given.rank for given in share(DEFAULT, *ON_STAR, demands)] == [2, 1, 0, 3]
    assert [given.rank for given in share("fair", *ON_STAR, demands)] == [2, 1, 0, 2]


def test_a_refusal_gives_the_earliest_deadline_that_would_be_admitted():
    live, new = [demand((0, 1, 500), due_s=6), demand((3, 4, 100), due_s=90)], demand((0, 2, 300), due_s=4)
    refusal = ask(live, new)
    assert not refusal.is_admitted
    assert 8 <= refusal.earliest_s <= 8.1
    assert ask(live, replace(new, due_s=refusal.earliest_s)).is_admitted


def test_a_lone_coflow_is_promised_its_time_alone_and_no_less():
    answers = [ask([], demand((0, 1, 300), due_s=due_s)) for due_s in (3, 2.999)]
    assert [(each.is_admitted, each.earliest_s) for each in answers] == [(True, 3), (False, 3)]


def test_nothing_is_promised_to_a_coflow_with_no_route():
    available_bps = np.where(STAR.arcs.link_of_channel == 5, 0.0, STAR.available_bps)
    answer = promise(DEFAULT, STAR.arcs, available_bps, [], demand((0, 5, 1), due_s=99))
    assert (answer.is_admitted, answer.earliest_s, answer.routes) == (False, inf, None)


@pytest.mark.parametrize("budget", [0, forecast.BUDGET])
@pytest.mark.parametrize("due_s", [-5, 0, 2, 4.5, 5.5])
def test_a_lost_promise_ends_late_and_takes_no_other_with_it(monkeypatch, budget, due_s):
    monkeypatch.setattr(forecast, "BUDGET", budget)
    lost_s, kept_s = ends_s(demand((0, 1, 500), due_s=due_s, age_s=20), demand((0, 2, 200), due_s=4))
    assert lost_s == pytest.approx(7)
    assert kept_s <= 4 * (1 + 1e-9)


def test_a_promise_that_is_only_just_lost_is_still_hurried():
    assert rates(DEFAULT, demand((0, 1, 105), due_s=1, age_s=9), demand((0, 2, 10))) == [[100], [0]]
    assert rates(DEFAULT, demand((0, 1, 900), due_s=1, age_s=9), demand((0, 2, 10))) == [[0], [100]]


def test_an_overdue_coflow_keeps_its_share_against_new_promises_but_breaks_no_old_one():
    overdue, guard_bps = demand((0, 1, 1000), waited_s=PATIENCE_S), 100 * GUARD_SHARE
    assert not ask([overdue], demand((0, 2, 100), due_s=1)).is_admitted
    assert ask([overdue], demand((3, 2, 100), due_s=1)).is_admitted
    assert rates(DEFAULT, overdue, demand((0, 2, 100), due_s=1.1)) == [[guard_bps], [100 - guard_bps]]
    assert rates(DEFAULT, overdue, demand((0, 2, 100), due_s=1)) == [[0], [100]]


def test_a_promise_keeps_its_routes_until_they_are_too_slow():
    network = leaf_spine(leaves=2, spines=2, hosts=2, capacity_bps=100.0)
    [first] = share(DEFAULT, network.arcs, network.available_bps, [demand((0, 2, 500))])
    available_bps = network.available_bps.copy()
    available_bps[network.arcs.channel[first.routes[0][1]]] = 10
    for due_s, expected_bps in [(60, 10), (40, 100)]:
        asking = demand((0, 2, 500), routes=first.routes, reroute=True, due_s=due_s)
        assert share(DEFAULT, network.arcs, available_bps, [asking])[0].rate_bps == pytest.approx([expected_bps])


def test_a_deadline_is_not_refused_for_a_detour_round_coflows_that_have_none():
    network = leaf_spine(leaves=2, spines=2, hosts=2, capacity_bps=100.0)
    available_bps = network.available_bps.copy()
    available_bps[network.arcs.channel[network.arcs.tail == len(network.nodes) - 1]] = 80
    live = routed(DEFAULT, network.arcs, available_bps, [demand((1, 3, 500))])
    assert promise(DEFAULT, network.arcs, available_bps, live, demand((0, 2, 600), due_s=6)).is_admitted


@pytest.mark.parametrize("policy", POLICIES)
def test_whatever_is_admitted_fits_and_ends_in_time(monkeypatch, policy):
    monkeypatch.setattr(forecast, "BUDGET", inf)
    for seed in range(2):
        arcs, available_bps, demands = random_case(seed, coflows=6)
        live = routed(policy, arcs, available_bps, demands[:2])
        for new in demands[2:]:
            earliest_s = promise(policy, arcs, available_bps, live, replace(new, due_s=1e-9)).earliest_s
            answer = promise(policy, arcs, available_bps, live, new := replace(new, due_s=earliest_s))
            assert answer.is_admitted == (earliest_s < inf)
            live.append(replace(new, routes=answer.routes))
        assert (total_load(arcs, share(policy, arcs, available_bps, live)) <= available_bps * (1 + 1e-11)).all()
        finishes_s = finish_times_s(policy, arcs, available_bps, live)
        assert all(each.max() <= one.due_s * (1 + 1e-9) for each, one in zip(finishes_s, live, strict=True))
