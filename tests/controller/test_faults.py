"""The loop's own faults: stalls, exceptions, and callers that give up."""

import pytest

from controller.api.service import RefusalError, caller_has_gone
from tests.controller.rig import Rig, flow, routed_flows
from topology.generators import leaf_spine, switch


def test_our_own_stalls_lose_no_link_and_end_no_flow():
    rig = Rig(leaf_spine(2, 2, 1, 1e9))
    coflow = rig.register(flow(1, 2, "unknown"))
    rig.fakes.transfer(coflow["flows"][0], 10**6)
    rig.run(1)
    for _ in range(8):
        rig.pass_time(1)
        rig.core.step(rig.now_s)
        rig.take_events()  # the switches answer what they were asked
        rig.pass_time(11)
        rig.fakes.transfer(coflow["flows"][0], 10**6)
        rig.take_events()
    assert (rig.health()["links"], rig.status(coflow)["state"]) == (8, "active")
    assert rig.fault() == "the event loop stood still for 11 s"
    rig.run(31)
    assert rig.health()["status"] == "ok"


def test_an_exception_in_one_stage_stops_no_other_and_is_logged_once_and_reported(caplog, monkeypatch):
    monkeypatch.setattr(Rig, "hides_faults", True)
    rig = Rig(switch(2))
    assert b"\ncorba_faults_total 0.0" in rig.api.metrics()
    rig.register(flow(2, 1))
    rig.core.coflows.tick = lambda _now_s: {}["oops"]
    rig.run(1)
    assert rig.register(flow(1, 2))["state"] == "active"
    assert rig.fault().startswith("a fault in the event loop: KeyError at test_faults.py:")
    assert sum(bool(record.exc_info) for record in caplog.records) == 1
    assert b"\ncorba_degraded 1.0" in rig.api.metrics()


def test_every_counter_is_there_from_the_start():
    metrics = Rig(switch(2)).api.metrics().decode()
    for state in "completed", "cancelled", "failed":
        assert f'corba_coflows_ended_total{{state="{state}"}} 0.0' in metrics


def give_up(rig, *flows, key=None):
    """Register, and go away before the answer."""
    token, wait_for = caller_has_gone.set(lambda: bool(rig.core.coflows.ledger.live)), rig.api.loop._wait_for
    rig.api.loop._wait_for = lambda _future, seconds: rig.run(seconds)
    with pytest.raises(RefusalError):
        rig.register(*flows, key=key)
    caller_has_gone.reset(token)
    rig.api.loop._wait_for = wait_for


@pytest.mark.parametrize("solve_s", [0.5, 30])
def test_a_registration_whose_caller_has_gone_is_withdrawn_and_does_not_block_its_retry(solve_s):
    rig = Rig(switch(2))
    rig.solve_s = solve_s
    give_up(rig, flow(1, 2), key="first")
    rig.solve_s = 0.0
    retry = rig.register(flow(1, 2), key="second")
    rig.end(retry, "cancelled")
    rig.run(solve_s + 1)
    assert (rig.health()["coflows"], rig.coflow_entries()) == (0, [])
    assert rig.api.coflows("failed", None, 9).coflows[0]["reason"] == "its caller went away before it was answered"
    assert rig.register(flow(1, 2), key="first")["state"] == "active"


def test_a_caller_that_comes_straight_back_with_its_key_gets_the_plan_that_was_under_way():
    rig = Rig(switch(2))
    rig.solve_s, rig.jobs = 5.0, []
    give_up(rig, flow(1, 2), key="k")
    assert rig.register(flow(1, 2), key="k")["state"] == "active"
    assert sum(map(routed_flows, rig.jobs)) == 1
