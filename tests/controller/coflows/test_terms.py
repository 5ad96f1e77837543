"""Weights, deadlines, and coflows that come after others."""

import re
from dataclasses import replace

import numpy as np
import pytest

from controller.api.service import RefusalError
from corba.scheduling.live.granting import grant
from tests.controller.rig import Rig, flow, routed_flows
from topology.errors import InputError
from topology.generators import leaf_spine, switch

NETWORK = switch(6, 100e6)
SECOND = 11_596_000  # the payload that a link's promised rate carries in one
# The earliest deadlines below follow from the margin of 15%. On real TCP, 10% missed one: see docs/measurements.md.


def refusal_of(rig, *flows, **terms):
    with pytest.raises(RefusalError) as raised:
        rig.register(*flows, **terms)
    return raised.value


def rate_of(rig, coflow):
    return sum(each["rate_bps"] for each in rig.status(coflow)["flows"])


def send_paced(rig, coflows, seconds):
    """Each flow sends at the pace that it has. Gives the time at which each coflow's last byte left."""
    started_s, ends_s = rig.now_s, {}
    while rig.now_s - started_s < seconds:
        for coflow in coflows:
            for sent, now in zip(coflow["flows"], rig.status(coflow)["flows"], strict=True):
                if count := min(sent["bytes"] - sent.setdefault("arrived", 0), int(now["pace_bps"] / 80)):
                    sent["arrived"] += rig.fakes.transfer(sent, count, 0.1)[0]
                    ends_s[coflow["id"]] = rig.now_s + 0.1
        rig.run(0.1)
    return ends_s


def metric(rig, name):
    return float(re.search(rf"^{re.escape(name)} (\S+)", rig.api.metrics().decode(), re.M)[1])


def test_a_heavy_coflow_overtakes_a_lighter_one_that_is_smaller():
    rig = Rig(NETWORK)
    light = rig.register(flow(1, 3, 5 * SECOND))
    assert rig.register(flow(2, 3, 10 * SECOND), weight=1.5)["state"] == "waiting"
    heavy = rig.register(flow(4, 3, 10 * SECOND), weight=4)
    rig.run(0.2)
    assert (heavy["weight"], rate_of(rig, heavy), rate_of(rig, light)) == (4, pytest.approx(97e6), 0)


def test_a_refusal_leaves_nothing_and_gives_a_deadline_that_is_then_promised():
    rig = Rig(NETWORK)
    refusal = refusal_of(rig, flow(1, 2, 10 * SECOND), deadline_s=5, key="key")
    assert (refusal.status, refusal.field) == (422, "deadline_s")
    assert refusal.earliest_deadline_s == pytest.approx((10 + 0.3) / 0.85, abs=0.15)
    assert f"{refusal.earliest_deadline_s} s" in refusal.cause
    rig.run(0.5)
    assert (rig.api.coflows(None, None, 9).coflows, rig.coflow_entries()) == ([], [])
    coflow = rig.register(flow(1, 2, 10 * SECOND), deadline_s=refusal.earliest_deadline_s, key="key")
    assert (coflow["state"], coflow["deadline_state"], coflow["reason"]) == ("active", "promised", None)
    assert [metric(rig, f'corba_deadlines_total{{outcome="{each}"}}') for each in ("refused", "admitted")] == [1, 1]
    rig.assert_desired_follows_from_the_ledger()


def test_a_deadline_needs_sizes():
    with pytest.raises(InputError, match=r'flows\[1\].size: is "unknown", but a deadline'):
        Rig(NETWORK).register(flow(1, 2), flow(1, 3, "unknown"), deadline_s=500)


@pytest.mark.parametrize("policy", ["smallest-first", "fifo", "fair"])
def test_a_promise_is_kept_against_later_coflows_and_through_a_restart(policy, tmp_path):
    rig = Rig(NETWORK, database=tmp_path / "db", policy=policy)
    due = rig.register(flow(1, 6, 6 * SECOND), deadline_s=10)
    assert refusal_of(rig, flow(2, 6, 4 * SECOND), deadline_s=6).earliest_deadline_s > 11
    others = [rig.register(flow(n, 6, 2 * SECOND), weight=100) for n in (2, 3, 4, 5)]
    send_paced(rig, [due, *others], 1)
    rig.restart()
    assert refusal_of(rig, flow(2, 6, 4 * SECOND, dst_port=9), deadline_s=6).status == 422
    assert send_paced(rig, [due, *others], 18)[due["id"]] < due["registered_unix_s"] + 10
    assert [rig.status(each)["state"] for each in (due, *others)] == ["completed"] * 5
    assert (rig.status(due)["deadline_state"], metric(rig, 'corba_deadlines_total{outcome="met"}')) == ("met", 1)


def test_of_two_deadlines_that_are_asked_for_at_once_only_one_is_promised():
    rig = Rig(NETWORK)
    answers = [rig.ask(flow(n, 6, 6 * SECOND), deadline_s=10) for n in (1, 2)]
    rig.run(0.5)
    assert [answer.exception(0) is None for answer in answers] == [True, False]


def test_a_promise_that_is_made_during_a_long_solve_is_not_overbooked_by_it():
    rig = Rig(NETWORK)
    rig.solve_s = lambda job: 1.0 * (routed_flows(job) > 100)
    slow = rig.ask(*(flow(1, 6, SECOND // 25, dst_port=port) for port in range(1, 151)), deadline_s=10)
    rig.run(0.1)
    quick = rig.ask(flow(2, 6, 6 * SECOND), deadline_s=10)
    rig.run(4)
    assert sorted(answer.exception(0) is None for answer in (slow, quick)) == [False, True]


def test_a_wide_deadline_is_answered_while_small_ones_keep_coming():
    rig = Rig(NETWORK)
    rig.solve_s = lambda job: 0.25 * (len(job.claims.demands.bits) > 100)
    wide = rig.ask(*(flow(1, 2, SECOND // 25, dst_port=port) for port in range(1, 601)), deadline_s=500)
    for port in range(1, 9):
        rig.ask(flow(3, 4, SECOND // 100, dst_port=port), deadline_s=50)
        rig.run(0.2)
    assert wide.result(0).phase.state == "active"


def test_a_link_that_is_cut_during_a_slow_admission_leaves_it_admitted():
    rig = Rig(leaf_spine(2, 2, 4, 100e6))
    [probe] = rig.register(flow(1, 5))["flows"]
    rig.register(*(flow(3, 4, SECOND, dst_port=port) for port in range(1, 601)), deadline_s=2000)
    rig.run(1)
    slow_s = [1.5]
    rig.solve_s = lambda job: slow_s.pop() if slow_s and len(job.claims.demands.bits) > 601 else 0
    answer = rig.ask(flow(2, 1, SECOND), deadline_s=3)
    rig.run(0.3)
    rig.fakes.set_link(rig.path(probe)[0], False)
    coflow = rig.answer(answer)
    rig.run(2)
    assert (slow_s, rig.end(coflow, "cancelled")["state"]) == ([], "cancelled")


def test_the_earliest_deadline_allows_for_a_slow_solver():
    rig = Rig(NETWORK)
    rig.solve_s = 0.6
    earliest_s = refusal_of(rig, flow(1, 2, SECOND), deadline_s=0.1).earliest_deadline_s
    assert rig.register(flow(1, 2, SECOND), deadline_s=earliest_s)["deadline_state"] == "promised"


def test_a_deadline_whose_time_the_solver_has_used_up_is_refused():
    rig = Rig(NETWORK)
    rig.solve_s = lambda job: 0.0 if routed_flows(job) else 2.0
    assert refusal_of(rig, flow(1, 2, SECOND), deadline_s=2).earliest_deadline_s > 3


def test_promises_that_are_drawing_on_their_margins_still_count_against_a_new_one():
    rig = Rig(NETWORK)
    both = [rig.register(flow(n, 6, seconds * SECOND), deadline_s=14.3) for n, seconds in ((1, 4), (2, 6))]
    for _ in range(3):
        rig.run(0.8)
        send_paced(rig, both, 0.6)
    assert refusal_of(rig, flow(3, 6, 3 * SECOND), deadline_s=9.5).status == 422


def test_a_forecast_from_before_a_restart_is_not_taken_for_a_new_one(tmp_path):
    rig = Rig(NETWORK, database=tmp_path / "db")
    coflow = rig.register(flow(1, 2, 6 * SECOND), deadline_s=7.5)
    send_paced(rig, [coflow], 3)
    rig.restart(connect=False)
    rig.run(0.2)
    assert rig.status(coflow)["deadline_state"] == "promised"


def test_a_wide_coflow_keeps_its_promise_against_small_ones():
    rig = Rig(NETWORK)
    wide = rig.register(*(flow(1, 6, SECOND // 6, dst_port=port) for port in range(1, 601)), deadline_s=120)
    rig.run(0.5)
    assert refusal_of(rig, flow(2, 6, 20 * SECOND), deadline_s=40).earliest_deadline_s > 120
    assert rig.register(flow(2, 6, 20 * SECOND))["flows"][0]["rate_bps"] < 10e6
    assert rate_of(rig, wide) > 87e6


def test_a_late_sender_is_told_so_and_its_promise_gives_way_to_a_firm_one():
    rig = Rig(NETWORK)
    late = rig.register(flow(1, 6, 3 * SECOND), deadline_s=7)
    prompt = rig.register(flow(2, 6, 6 * SECOND), deadline_s=11)
    send_paced(rig, [prompt], 4.5)
    job = rig.jobs[-1]
    assert job.claims.is_firm.tolist() == [False, True]
    # Either could now be kept, but not both. Left to itself, the policy would keep the smaller.
    demands = replace(job.claims.demands, bits=97e6 * np.array([3.0, 6.0]), due_s=np.array([3.5, 7.0]))
    assert (grant(replace(job, claims=replace(job.claims, demands=demands))).finish_s <= 7).tolist() == [False, True]
    send_paced(rig, [late, prompt], 14)
    assert [rig.status(each)["deadline_state"] for each in (late, prompt)] == ["missed", "met"]
    assert "its sender was late" in rig.status(late)["reason"]


def test_a_promise_that_a_fault_breaks_says_so_and_its_coflow_completes():
    rig = Rig(leaf_spine(2, 2, 2, 100e6))
    coflow = rig.register(flow(1, 3, 4 * SECOND), flow(2, 4, 4 * SECOND), deadline_s=5.5)
    send_paced(rig, [coflow], 1)
    assert rig.status(coflow)["deadline_state"] == "promised"
    rig.fakes.set_link(rig.path(coflow["flows"][0])[0], False)
    send_paced(rig, [coflow], 1)
    assert re.match(r"it is likely to miss its deadline by about 1\.\d s: the network", rig.status(coflow)["reason"])
    assert metric(rig, 'corba_live_deadlines{state="at_risk"}') == 1
    send_paced(rig, [coflow], 8)
    [listed] = rig.api.coflows(None, None, 1).coflows
    assert (listed["state"], listed["deadline_state"]) == ("completed", "missed")
    assert listed["reason"].startswith("it has missed its deadline by about 1.")
    assert metric(rig, 'corba_deadlines_total{outcome="missed"}') == 1


def test_a_chain_runs_in_order_through_a_restart_and_waiting_is_not_idleness(tmp_path):
    rig = Rig(NETWORK, database=tmp_path / "db", idle_timeout_s=4)
    first = rig.register(flow(1, 2, 9 * SECOND))
    second = rig.register(flow(3, 4, SECOND), after=[first["id"]])
    third = rig.register(flow(5, 6, SECOND), after=[first["id"], second["id"]])
    assert (second["state"], second["reason"]) == ("waiting", f"it comes after coflow {first['id']}")
    assert [each["cct_s"] for each in (second, third)] == pytest.approx([10.75, 12.5], abs=0.2)
    assert rig.meter_of(second["flows"][0])[0] < 100e3
    chain = [first, second, third]
    send_paced(rig, chain, 2)
    rig.restart()
    send_paced(rig, chain, 6)
    assert [rate_of(rig, each) > 0 for each in chain] == [True, False, False]
    while rig.status(first)["state"] == "active":
        assert rate_of(rig, second) == 0
        send_paced(rig, chain, 0.05)
    rig.run(0.1)
    assert (rig.status(second)["state"], rate_of(rig, second)) == ("active", pytest.approx(97e6))
    assert rig.status(third)["reason"] == f"it comes after coflow {second['id']}"
    send_paced(rig, chain, 6)
    assert [rig.status(each)["state"] for each in chain] == ["completed"] * 3
    assert rig.status(third)["measured_cct_s"] > 12


def test_those_that_come_after_a_cancelled_coflow_fail_and_say_why():
    rig = Rig(NETWORK)
    first, bystander = rig.register(flow(1, 2)), rig.register(flow(2, 1))
    second = rig.register(flow(3, 4), after=[bystander["id"], first["id"]])
    third = rig.register(flow(5, 6), after=second["id"])
    rig.end(first, "cancelled")
    assert [(rig.status(each)["state"], rig.status(each)["reason"]) for each in (second, third, bystander)] == [
        ("failed", f"it comes after coflow {first['id']}, which has ended as cancelled"),
        ("failed", f"it comes after coflow {second['id']}, which has ended as failed"),
        ("active", None),
    ]
    rig.run(0.2)
    rig.assert_desired_follows_from_the_ledger()


def test_after_is_checked_against_the_history():
    rig = Rig(NETWORK)
    completed, cancelled = (rig.end(rig.register(flow(1, 2)), state)["id"] for state in ("completed", "cancelled"))
    rig.run(5)
    unknown, lost = (refusal_of(rig, flow(1, 2), after=[completed, other]) for other in ("nobody", cancelled))
    assert [(each.status, each.field) for each in (unknown, lost)] == [(400, "after[1]"), (409, "after[1]")]
    assert rig.register(flow(1, 2), after=[completed])["state"] == "active"


def test_a_coflow_with_nothing_to_send_keeps_its_place_in_a_chain():
    rig = Rig(NETWORK)
    first = rig.register(flow(1, 2))
    barrier = rig.register(flow(3, 3), after=[first["id"]], deadline_s=0.5)
    assert refusal_of(rig, flow(5, 6, SECOND), after=[barrier["id"]], deadline_s=5).earliest_deadline_s > 10
    last = rig.register(flow(5, 6), after=[barrier["id"]])
    rig.run(1)
    assert [rig.status(each)["state"] for each in (barrier, last)] == ["waiting", "waiting"]
    rig.end(first, "completed")
    rig.run(0.1)
    assert [rig.status(each)["state"] for each in (barrier, last)] == ["completed", "active"]
    assert (rig.status(barrier)["deadline_state"], rig.status(barrier)["measured_cct_s"] > 1) == ("missed", True)


def test_a_deadline_after_another_coflow_needs_time_for_both_and_hurries_the_first():
    rig = Rig(NETWORK)
    first = rig.register(flow(1, 2, 4 * SECOND))
    earliest_s = refusal_of(rig, flow(3, 4, 2 * SECOND), after=[first["id"]], deadline_s=5).earliest_deadline_s
    assert earliest_s == pytest.approx((4 + 0.75 + 2 + 0.3) / 0.85, abs=0.15)
    second = rig.register(flow(3, 4, 2 * SECOND), after=[first["id"]], deadline_s=earliest_s)
    assert second["deadline_state"] == "conditional"
    assert refusal_of(rig, flow(5, 4, 6 * SECOND), deadline_s=8).status == 422
    smaller = [rig.register(flow(n, 2, 3 * SECOND)) for n in (5, 6)]
    send_paced(rig, [first, second, *smaller], 10)
    assert rig.status(second)["deadline_state"] == "met"
