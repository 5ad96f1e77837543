"""What a long solve and a wide coflow may and may not hold up."""

import pytest

from controller.core import TICK_S
from tests.controller.rig import Rig, flow, routed_flows
from topology.generators import leaf_spine, switch

NETWORK = leaf_spine(2, 2, 2, 1e9)


def many(src, dst, count, size=10**8):
    return [flow(src, dst, size, dst_port=port) for port in range(1, count + 1)]


def slow_for_many_new_flows(job):
    return 2.0 * (routed_flows(job) > 100)


def test_neither_a_reroute_nor_a_small_coflow_waits_behind_a_long_solve():
    rig = Rig(NETWORK)
    [sent] = rig.register(flow(1, 3, 10**12))["flows"]
    rig.solve_s = slow_for_many_new_flows
    slow, beside = rig.ask(*many(2, 4, 150)), rig.ask(flow(4, 1))
    rig.run(0.1)
    assert beside.done()
    rig.fakes.set_link(rig.path(sent)[0], False)
    rig.run(0.1)
    assert rig.path(sent)
    later = rig.ask(flow(3, 2))
    rig.run(0.2)
    assert (later.done(), slow.done()) == (True, False)
    coflow = rig.answer(slow)
    rig.run(0.5)
    assert all(rig.path(each) for each in coflow["flows"])
    assert max(edge["scheduled_bps"] for edge in rig.topology()["edges"]) <= 0.97e9 * 1.000001


def test_a_small_coflow_overtakes_a_wide_one_whose_flows_then_give_way():
    rig = Rig(switch(4, 1e9), lending=False)
    wide = rig.register(*many(1, 2, 600))
    rig.run(0.5)
    small = rig.register(flow(1, 3, 10**8))
    assert (small["state"], small["cct_s"]) == ("active", pytest.approx(0.862, rel=0.01))
    rig.run(0.5)
    assert (rig.status(wide)["state"], rig.meter_of({"src": "10.0.0.1", "dst": "10.0.0.3"})[0] > 0.97e9) == (
        "waiting",
        True,
    )
    rig.assert_desired_follows_from_the_ledger()
    rig.end(small, "cancelled")
    rig.run(0.5)
    assert sum(each["rate_bps"] for each in rig.status(wide)["flows"]) == pytest.approx(0.97e9)
    rig.assert_switches_hold_what_is_desired()


@pytest.mark.parametrize(
    ("policy", "size", "share"), [("smallest-first", 10**13, 0), ("fifo", 10**6, 0), ("fair", 10**6, 1 / 601)]
)
def test_a_coflow_that_does_not_come_before_a_wide_one_is_planned_with_it(policy, size, share):
    rig = Rig(switch(4, 1e9), policy=policy)
    rig.register(*many(1, 2, 600))
    assert rig.register(flow(1, 3, size))["flows"][0]["rate_bps"] == pytest.approx(share * 0.97e9)


def test_a_wide_coflow_is_installed_in_slices_and_answered_after_the_last():
    rig = Rig(switch(4, 1e9))
    answer, counts = rig.ask(*many(1, 2, 600)), []
    rig.after_each_event = lambda: counts.append(len(rig.coflow_entries()) // 2)
    while not answer.done():
        rig.run(TICK_S)
    assert (min(filter(None, counts)), counts[-1], answer.result().forecast.cct_s > 0) == (128, 600, True)


def test_a_new_coflow_is_not_answered_with_a_route_that_was_cut_during_its_solve():
    rig = Rig(NETWORK)
    rig.solve_s = slow_for_many_new_flows
    answer = rig.ask(*many(1, 3, 150))
    rig.run(1)
    rig.fakes.set_link(rig.fakes.end_towards("l1", "s1"), False)
    assert all(rig.path(each) for each in rig.answer(answer)["flows"])


def test_a_coflow_behind_a_wide_one_is_routed_once():
    rig = Rig(switch(4, 1e9), policy="fifo")
    rig.register(*many(1, 2, 600))
    rig.jobs = []
    rig.register(flow(1, 3))
    assert sum(map(routed_flows, rig.jobs)) == 1


def test_a_wide_coflows_reroute_does_not_wait_for_a_registration_that_is_stuck():
    rig = Rig(NETWORK)
    wide = rig.register(*many(1, 3, 600))
    rig.writer.is_stuck = True
    rig.ask(flow(2, 4))
    rig.fakes.set_link(rig.fakes.end_towards("l1", "s1"), False)
    rig.run(8 * TICK_S)
    assert all(rig.path(each) for each in wide["flows"])


def test_a_solver_that_is_full_of_long_jobs_says_so_and_still_reroutes():
    rig = Rig(NETWORK)
    [sent] = rig.register(flow(1, 3, 10**12))["flows"]
    rig.solve_s = lambda job: 60.0 * (job.claims.is_new & ~job.claims.demands.is_routed).any()
    for port in range(1, 10):
        rig.ask(flow(2, 4, dst_port=port))
        rig.run(0.4)
    rig.run(3)
    assert "the solver has 8 long jobs" in rig.fault()
    rig.fakes.set_link(rig.path(sent)[0], False)
    rig.run(0.1)
    assert rig.path(sent)
