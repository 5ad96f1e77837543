"""A change touches the coflows that it competes with, however many others are live."""

import random
from itertools import count

import pytest

from controller.coflows import tuning
from controller.coflows.model.records import Phase
from controller.coflows.scheduling.plans import State
from tests.controller.rig import Rig, flow
from topology.generators import leaf_spine, switch

SECOND = 115_960_000  # the payload that a link's rate carries in one


def crowded(network, pairs, size=100 * SECOND, **options):
    rig = Rig(network, **options)
    answers = [rig.ask(flow(*pair, size + port, dst_port=port)) for port, pair in enumerate(pairs, 1)]
    coflows = [rig.answer(answer) for answer in answers]
    rig.run(0.5)
    return rig, coflows


def without_reviews(rig, monkeypatch):
    monkeypatch.setattr(tuning, "REVIEWED_FLOWS_PER_S", 1e-3)
    monkeypatch.setattr(rig.core.coflows.scheduler._rerouter, "tick", lambda _now_s: None)
    rig.run(0.2)
    rig.jobs = []


def rate_of(rig, coflow):
    return sum(sent["rate_bps"] for sent in rig.status(coflow)["flows"])


@pytest.mark.parametrize("policy", ["smallest-first", "rapier", "varys", "sincronia"])
def test_an_arrival_and_an_end_concern_only_rivals_and_change_only_the_one_that_gives_way(monkeypatch, policy):
    rig, coflows = crowded(switch(6, 1e9), [(1, 2), (3, 4), (5, 6)] * 40, policy=policy)
    without_reviews(rig, monkeypatch)
    live = rig.core.coflows.ledger.live
    before = {key: record.allocation for key, record in live.items()}
    small = rig.register(flow(1, 2, SECOND))
    assert [key for key in before if live[key].allocation is not before[key]] == [coflows[0]["id"]]
    assert [rate_of(rig, each) for each in (small, coflows[0])] == pytest.approx([0.97e9, 0])
    assert live[small["id"]].allocation.rank < min(live[each["id"]].allocation.rank for each in coflows[::3])
    rig.end(small, "completed")
    assert rate_of(rig, coflows[0]) == pytest.approx(0.97e9)
    assert [len(job.claims.demands) for job in rig.jobs] == [41, 41, 40]
    rig.core.coflows.scheduler.check()


def test_a_forecast_counts_every_rival_that_comes_first(monkeypatch):
    rig, _ = crowded(switch(4, 1e9), [(1, 2), (3, 4)] * 40, size=SECOND)
    without_reviews(rig, monkeypatch)
    late = rig.register(flow(1, 2, 2 * SECOND))
    assert (late["state"], late["cct_s"]) == ("waiting", pytest.approx(42, rel=0.01))


def test_a_rival_takes_nothing_from_a_coflow_that_was_left_out_and_the_review_then_orders_them(monkeypatch):
    rig, _ = crowded(switch(6, 1e9), [(3, 6)] * 40)
    first, second, third = (rig.register(flow(*ends, n * SECOND)) for n, ends in enumerate([(1, 2), (1, 4), (3, 4)], 9))
    with monkeypatch.context() as patch:
        without_reviews(rig, patch)
        rig.end(first, "completed")
        assert [rate_of(rig, each) for each in (second, third)] == pytest.approx([0, 0.97e9])
    rig.run(0.3)
    assert [rate_of(rig, each) for each in (second, third)] == pytest.approx([0.97e9, 0])


def test_of_a_wide_rival_only_the_flows_that_are_in_the_way_and_on_its_bottleneck_are_planned(monkeypatch):
    rig = Rig(switch(12, 1e9), lending=False)
    wide = rig.register(*(flow(1 + port % 6, 7 + port % 6, SECOND, dst_port=port) for port in range(1, 602)))
    without_reviews(rig, monkeypatch)
    small = rig.register(flow(1, 2, SECOND))
    assert (rate_of(rig, small), [len(job.claims.rate_bps) for job in rig.jobs]) == (0.97e9, [202, 202])
    rig.run(0.2)
    assert {sent["src"] for sent in rig.status(wide)["flows"] if not sent["rate_bps"]} == {"10.0.0.1"}


def test_a_deadline_is_kept_against_a_crowd(monkeypatch):
    rig, _ = crowded(switch(4, 1e9), [(1, 2), (3, 4)] * 20)
    due = rig.register(flow(1, 2, 8 * SECOND), deadline_s=10)
    without_reviews(rig, monkeypatch)
    rig.register(flow(3, 2, SECOND))
    assert 0.94e9 < rate_of(rig, due) <= 0.97e9


@pytest.mark.parametrize("terms", [{}, {"deadline_s": 1.6}], ids=["plain", "with a deadline"])
def test_a_promise_that_is_on_time_is_not_taken_for_lost_between_reviews(monkeypatch, terms):
    rig, _ = crowded(switch(2, 1e9), [(1, 2)] * 40)
    without_reviews(rig, monkeypatch)
    due = rig.register(flow(1, 2, 2 * SECOND, dst_port=98), deadline_s=2.8)
    rig.send([due], 1.5)
    answer = rig.ask(flow(1, 2, SECOND, dst_port=99), **terms)
    rig.send([due], 3)
    assert (rig.status(due)["deadline_state"], answer.exception(0) is not None) == ("met", bool(terms))


@pytest.mark.parametrize("protocol", ["tcp", "udp"])
def test_a_rivals_meter_stays_closed_on_a_link_that_belongs_to_a_coflow_that_was_left_out(monkeypatch, protocol):
    rig, _ = crowded(switch(4, 1e9), [(1, 2)] * 40)
    first = rig.register(flow(3, 4, 8 * SECOND, protocol=protocol))
    rival = rig.register(*(flow(n, n + 1, 20 * SECOND, dst_port=99, protocol=protocol) for n in (1, 3)))
    rig.send([first, rival], 1)
    without_reviews(rig, monkeypatch)
    rig.register(flow(1, 2, SECOND, dst_port=100))
    assert rig.core.coflows.ledger.live[rival["id"]].allocation.limit_bps[1] < 20e6


def churn(rig, src, dst):
    """A small coflow comes or goes at every tick."""
    ports, answers = count(5000), []

    def tick():
        if not answers:
            answers.append(rig.ask(flow(src, dst, SECOND // 100, dst_port=next(ports))))
        elif answers[0].done():
            rig.core.coflows.end(answers.pop().result().id, Phase.COMPLETED, rig.now_s)

    rig.each_tick = tick


def test_a_deadline_that_waits_for_a_coflow_draws_no_stranger_into_jobs_and_stops_no_review():
    rig = Rig(switch(10, 1e9))
    rig.register(flow(7, 8, SECOND), after=[rig.register(flow(5, 6, 100 * SECOND))["id"]], deadline_s=500)
    due, other = rig.register(flow(1, 2, 8 * SECOND), deadline_s=10), rig.register(flow(1, 2, 4 * SECOND, dst_port=9))
    churn(rig, 9, 10)
    rig.jobs = []
    rig.send([due, other], 11)
    assert rig.status(due)["deadline_state"] == "met"
    grants = [job for job in rig.jobs if job.claims.is_new.any() and job.claims.demands.is_routed.all()]
    assert sum(len(job.claims.demands) == 1 for job in grants) > len(grants) / 2  # the others joined a review


def test_a_wide_coflow_is_answered_while_small_ones_keep_changing_its_rates():
    rig = Rig(switch(2, 1e9))
    rig.end(rig.register(flow(1, 2)), "cancelled")
    churn(rig, 1, 2)
    wide = rig.ask(*(flow(1, 2, SECOND, dst_port=port) for port in range(1, 2001)))
    rig.run(2)
    assert (wide.done(), len(rig.core.coflows.scheduler._work) <= 1) == (True, True)


def test_a_newcomer_goes_round_coflows_that_share_none_of_its_hosts(monkeypatch):
    rig, _ = crowded(leaf_spine(2, 2, 4, 1e9), [(3, 4)] * 40)
    without_reviews(rig, monkeypatch)
    for port in range(1, 9):
        pair = [rig.register(flow(n, 4 + n, dst_port=port)) for n in (1, 2)]
        assert [rate_of(rig, each) for each in pair] == pytest.approx([0.97e9] * 2)
        for each in pair:
            rig.end(each, "cancelled")


def test_better_routes_are_sought_for_all_but_a_few_at_a_time_and_within_a_budget():
    rng = random.Random(0)
    rig, _ = crowded(leaf_spine(2, 2, 4, 1e9), [rng.sample(range(1, 9), 2) for _ in range(80)], idle_timeout_s=1000)
    rig.run(1)
    searches = []

    def submit(function, job, on_result):
        if function.__name__ == "find_better_routes":
            searches.append((rig.now_s, len(job.claims.demands)))
        rig.solve_s = 0.1 * (function.__name__ == "find_better_routes")
        Rig.submit(rig, function, job, on_result)

    rig.submit = submit
    rig.end(rig.register(flow(1, 2)), "cancelled")
    rig.run(2.5)
    assert [size for _, size in searches] == [32, 32, 16]
    assert searches[1][0] - searches[0][0] >= 0.1 * (1 + tuning.REROUTING_REST)


def test_the_check_and_the_table_of_transitions_catch_mistakes():
    rig = Rig(switch(2, 1e9))
    scheduler = rig.core.coflows.scheduler
    plan = scheduler.plans.by_id[rig.register(flow(1, 2))["id"]]
    scheduler.check()
    with pytest.raises(RuntimeError, match="cannot go from PLANNED to ROUTING"):
        scheduler.plans.move(plan, State.ROUTING)
    plan.rate_bps /= 2
    with pytest.raises(AssertionError, match="drifted"):
        scheduler.check()
    scheduler.plans.book(plan, plan.claim)
    with pytest.raises(AssertionError, match="differs from the ledger"):
        scheduler.check()


@pytest.mark.parametrize("step", ["find_routes", "grant"])
def test_when_the_solver_fails_a_new_coflow_is_refused_and_a_live_one_is_mended_later(step):
    rig = Rig(leaf_spine(2, 2, 2, 1e9))
    [sent] = rig.register(flow(1, 3, 10**12))["flows"]
    rig.submit = lambda function, *rest: Rig.submit(
        rig, (lambda _: None) if function.__name__ == step else function, *rest
    )
    rig.after_each_step = rig.core.coflows.scheduler.check
    rig.fakes.set_link(rig.path(sent)[0], False)
    answer = rig.ask(flow(2, 4))
    rig.run(1)
    assert ("the solver failed" in str(answer.exception(0)), rig.path(sent)) == (True, None)
    del rig.submit
    rig.run(0.3)
    assert rig.path(sent)
