"""Sizes are beliefs, and forecasts follow from them."""

import pytest

from controller.api.service import RefusalError
from corba.reading import read_coflow
from tests.controller.rig import Rig, flow
from topology.generators import switch


def sending(coflow, size):
    """The coflow, for `Rig.send`, with the size that its flows really have."""
    return {"flows": [sent | {"bytes": size} for sent in coflow["flows"]]}


def test_a_flow_that_outruns_its_size_keeps_its_route_through_a_pause_and_ends_when_it_stops(rig):
    coflow = rig.register(flow(1, 32, 10**7))
    real, path = sending(coflow, 10**9), rig.path(coflow["flows"][0])
    rig.send([real], 3)
    rig.run(3)
    status = rig.status(coflow)
    assert (status["state"], status["flows"][0]["rate_bps"], len(rig.coflow_entries())) == ("active", 0.97e9, 6)
    assert rig.path(coflow["flows"][0]) == path
    rig.send([real], 12)
    status = rig.status(coflow)
    assert (status["state"], rig.coflow_entries()) == ("completed", [])
    assert status["flows"][0]["delivered_bytes"] == pytest.approx(10**9, abs=10)
    assert status["measured_cct_s"] == pytest.approx(3 + 10**9 / 12e7, abs=0.5)


def test_a_false_small_size_does_not_keep_a_coflow_in_front():
    rig = Rig(switch(3, 1e9))
    honest, liar = rig.register(flow(1, 2, 5 * 10**8)), rig.register(flow(1, 3, 1000))
    rig.send([honest, sending(liar, 10**11)], 12)
    assert [rig.status(coflow)["state"] for coflow in (honest, liar)] == ["completed", "active"]


def test_heartbeats_do_not_keep_a_flow_that_has_sent_all_alive(rig):
    coflow = rig.register(flow(1, 32, 10**6))
    rig.fakes.transfer(coflow["flows"][0], 10**6)
    for _ in range(10):
        rig.fakes.transfer(coflow["flows"][0], 100)
        rig.run(0.25)
    assert rig.status(coflow)["state"] == "completed"


def test_a_new_coflow_of_unknown_size_overtakes_one_that_has_sent_much(tmp_path):
    rig = Rig(switch(3, 1e9), database=tmp_path / "db")
    old = rig.register(flow(1, 2, "unknown"))
    assert [(sent["bytes"], sent["size_unknown"]) for sent in (old, old["flows"][0])] == [(0, True)] * 2
    assert old["lower_bound_s"] is None
    large = sending(old, 10**11)
    rig.send([large], 6)
    rig.restart()
    new = rig.register(flow(1, 3, "unknown"))
    assert (new["state"], rig.status(old)["state"]) == ("active", "waiting")
    rig.send([large, sending(new, 10**8)], 7)
    ended = rig.status(new)
    assert (ended["state"], ended["delivered_bytes"], rig.status(old)["state"]) == ("completed", 10**8, "active")
    assert ended["measured_cct_s"] == pytest.approx(10**8 / 12e7, abs=0.4)


def test_a_flow_of_unknown_size_that_has_not_begun_has_not_ended(rig):
    coflow = rig.register(flow(1, 32, "unknown"))
    rig.fakes.transfer(coflow["flows"][0], 40)
    rig.run(12)
    assert rig.status(coflow)["state"] == "active"


def test_a_plan_needs_sizes(rig):
    with pytest.raises(ValueError, match=r'flows\[1\].size: is "unknown"'):
        rig.api.plan(read_coflow([flow(1, 2), flow(1, 3, "unknown")]), None)
    with pytest.raises(RefusalError):
        rig.register(flow(1, 77, "unknown"))


def test_a_coflow_that_starts_on_crumbs_is_told_what_it_will_take():
    rig = Rig(switch(3, 20e6))
    rig.register(flow(1, 3, 20 * 10**6), flow(2, 3, 20_000))
    late = rig.register(flow(1, 2, 40 * 10**6))
    assert late["cct_s"] == late["eta_s"] == pytest.approx(60e6 * 8 * 1514 / 1448 / (0.97 * 20e6), rel=0.01)


def test_the_eta_follows_progress_and_arrivals_and_the_first_forecast_stays():
    rig = Rig(switch(3, 1e9), lending=False)
    coflow = rig.register(flow(1, 2, 10**9))
    rig.send([coflow], 4)
    assert rig.status(coflow)["eta_s"] == pytest.approx(coflow["cct_s"] - 4, abs=0.4)
    small = rig.register(flow(1, 3, 2 * 10**8))
    status = rig.status(coflow)
    assert status["eta_s"] == pytest.approx(coflow["cct_s"] - 4 + small["cct_s"], abs=0.4)
    assert (status["cct_s"], rig.api.coflows(None, None, 2).coflows[1]["eta_s"]) == (coflow["cct_s"], status["eta_s"])
    assert rig.end(small, "cancelled")["eta_s"] is None
    rig.fakes.set_link(rig.path(coflow["flows"][0])[-1], False)
    rig.run(0.2)
    assert rig.status(coflow)["eta_s"] is None
