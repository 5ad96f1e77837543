import pytest

from tests.controller.rig import Rig, flow
from topology.generators import switch as one_switch


def rates(coflow):
    return [round(sent["rate_bps"]) for sent in coflow["flows"]]


def test_a_small_coflow_preempts_a_large_one_which_then_resumes():
    rig = Rig(lending=False)
    large = rig.register(flow(1, 32, 10**9))
    small = rig.register(flow(1, 31))
    assert (rates(small), rates(rig.status(large)), rig.status(large)["state"]) == ([0.97e9], [0], "waiting")
    assert 0 < rig.fakes.transfer(large["flows"][0], 10**6, seconds=1)[0] < 10_000  # enough to keep TCP alive
    rig.send([small], 1.3)
    assert (rates(rig.status(large)), rig.status(large)["state"]) == ([0.97e9], "active")


def test_a_coflow_that_must_wait_is_told_so(rig):
    rig.register(flow(1, 31))
    large = rig.register(flow(1, 32, 10**9))
    assert (large["state"], large["reason"], rates(large)) == ("waiting", "other coflows come first", [0])
    assert large["cct_s"] == pytest.approx(8.8e9 * 1514 / 1448 / 0.97e9, rel=1e-3)


def test_rates_stand_while_nothing_worth_a_change_happens():
    rig = Rig(lending=False)
    coflow = rig.register(*(flow(number, 32, number * 2 * 10**7) for number in range(1, 9)))
    while rig.status(coflow)["state"] == "active":
        assert rates(rig.status(coflow)) == rates(coflow)
        rig.send([coflow], 0.5)
        rig.end(rig.register(flow(9, 10)), "cancelled")


def fill(rig, end, rate_bps):
    return lambda: end[0].tx_bytes.update({end[1]: end[0].tx_bytes[end[1]] + round(rate_bps / 8 * 0.025)})


def test_a_coflow_moves_off_a_link_that_becomes_busy(rig):
    coflow = rig.register(flow(1, 32, 10**10))
    busy = rig.path(coflow["flows"][0])[1]
    rig.run(7, each_tick=fill(rig, busy, 0.7e9))
    assert rig.topology()["edges"][coflow["flows"][0]["links"][2]]["available"] == pytest.approx(0.3e9, rel=0.05)
    assert busy not in rig.path(coflow["flows"][0])
    assert rates(rig.status(coflow)) == [0.97e9]


def test_a_coflow_keeps_a_share_of_a_link_that_others_fill(rig):
    coflow = rig.register(flow(1, 32, 10**10))
    rig.run(7, each_tick=fill(rig, rig.path(coflow["flows"][0])[-1], 1e9))
    assert 0.2e9 <= rates(rig.status(coflow))[0] <= 0.25e9


def test_our_own_flows_are_not_taken_for_background(rig):
    coflow = rig.register(flow(1, 32, 10**10))
    rig.send([coflow], 8)
    assert min(edge["available"] for edge in rig.topology()["edges"]) > 0.95e9


def test_a_new_path_is_whole_before_packets_turn_onto_it(rig):
    coflow = rig.register(flow(1, 32, 10**10))
    [sent] = coflow["flows"]
    old = rig.path(sent)

    def check():
        for (switch, _), in_port in zip(
            path := rig.path(sent), [1, *(rig.fakes.far[end][1] for end in path[:-1])], strict=True
        ):
            assert any(
                r.priority == 20000 and r.fields.get("in_port", in_port) == in_port for r in switch.rules.values()
            )

    rig.after_each_event = check
    rig.run(5, each_tick=fill(rig, old[0], 0.9e9))
    assert rig.path(sent)[1:4] != old[1:4]
    assert len(rig.coflow_entries()) == 6


@pytest.mark.parametrize("fault", ["link", "switch"])
def test_a_fault_reroutes_at_once(rig, fault):
    coflow = rig.register(flow(1, 32))
    end = rig.path(coflow["flows"][0])[2]
    rig.fakes.set_link(end, False) if fault == "link" else rig.cables[end[0]].close()
    rig.run(0.05)
    assert end not in rig.path(coflow["flows"][0])
    assert rig.status(coflow)["state"] == "active"


def test_a_coflow_with_no_route_waits_and_resumes():
    rig = Rig(idle_timeout_s=3, no_route_timeout_s=10)
    coflow = rig.register(flow(1, 32))
    port = rig.path(coflow["flows"][0])[-1]
    rig.fakes.set_link(port, False)
    rig.run(8)
    assert rig.status(coflow)["reason"] == "flows[0] has no route from 10.0.0.1 to 10.0.0.32"
    rig.fakes.set_link(port, True)
    rig.run(1.1)
    assert rig.status(coflow)["state"] == "active"
    rig.fakes.set_link(port, False)
    rig.run(11)
    assert (rig.status(coflow)["reason"], rig.coflow_entries()) == ("it had no route for 10 s", [])


@pytest.mark.parametrize("mover", ["10.0.0.1", "10.0.0.32"])
def test_a_host_that_moves_is_followed(rig, mover):
    coflow = rig.register(flow(1, 32, 10**9))
    rig.send([coflow], 2)
    host, spare = rig.fakes.hosts[mover], rig.fakes.hosts["10.0.0.17"]
    rig.fakes.set_link((host.switch, host.port), False)
    host.switch, host.port = spare.switch, spare.port
    rig.fakes.far[spare.switch, spare.port] = host
    rig.send([coflow], 13)
    ended = rig.status(coflow)
    assert f"{spare.switch.dpid:016x}" in ended["flows"][0]["path"]
    assert (ended["state"], rig.coflow_entries()) == ("completed", [])


def test_a_new_controller_takes_over_without_touching_a_coflows_rules(tmp_path):
    rig = Rig(database=tmp_path / "db")
    coflow = rig.register(flow(1, 32, 10**9), flow(2, 31, 10**9), key="k")
    paused = rig.register(flow(1, 30, 2 * 10**9))
    rig.send([coflow], 2)
    entries = [id(entry) for entry in rig.coflow_entries()]
    kept = rig.coflow_entries()  # so that no id is used again
    rig.restart(connect=False)
    for switch in rig.fakes.switches.values():  # they come back one by one
        rig.connect(switch)
        rig.send([coflow], 0.2)
        assert rig.path(flow(32, 1))
    assert [id(entry) for entry in rig.coflow_entries()] == entries, kept
    assert rig.register(flow(1, 32, 10**9), flow(2, 31, 10**9), key="k")["id"] == coflow["id"]
    rig.send([coflow], 4)
    assert [rig.status(c)["state"] for c in (coflow, paused)] == ["completed", "active"]
    assert rig.status(coflow)["measured_cct_s"] == pytest.approx(coflow["cct_s"], rel=0.05)


def test_a_controller_that_stops_leaves_nobody_throttled(tmp_path):
    rig = Rig(database=tmp_path / "db", lending=False)
    rig.register(flow(1, 31))
    paused = rig.register(flow(1, 32, 10**9))
    rig.core.coflows.wind_down(rig.now_s)
    rig.run(0.05)
    assert rig.fakes.transfer(paused["flows"][0], 10**6, seconds=1)[0] == 10**6
    rig.restart()
    assert rig.status(paused)["delivered_bytes"] == 10**6
    assert rig.fakes.transfer(paused["flows"][0], 10**6, seconds=1)[0] < 10**4


def test_a_plan_that_arrives_while_the_controller_stops_throttles_nobody():
    rig = Rig(one_switch(3, 1e9), lending=False)
    large = rig.register(flow(1, 2, 10**9))
    rig.solve_s = 0.1
    rig.ask(flow(1, 3))
    rig.run(0.05)
    rig.core.coflows.wind_down(rig.now_s)
    rig.run(0.5)
    assert rig.fakes.transfer(large["flows"][0], 10**6, seconds=1)[0] == 10**6


def test_a_meter_deleted_just_before_its_rate_changes_is_put_back():
    rig = Rig(one_switch(3, 1e9), lending=False)
    large = rig.register(flow(1, 2, 10**9))
    rig.fakes.switches["s1"].delete_meter(min(rig.fakes.switches["s1"].meters))
    rig.register(flow(1, 3))
    rig.run(2)
    assert rig.status(large)["state"] == "waiting"
    rig.assert_switches_hold_what_is_desired()


def test_rates_change_without_meters_on_a_switch_that_has_billions():
    rig = Rig(
        one_switch(3, 1e9),
        prepare=lambda rig: setattr(rig.fakes.switches["s1"], "max_meters", 0xFFFF0000),
        enforcement="none",
    )
    large = rig.register(flow(1, 2, 10**9))
    rig.register(flow(1, 3))
    assert rates(rig.status(large)) == [0]


def test_a_flow_that_has_sent_all_does_not_hide_its_coflows_state(rig):
    coflow = rig.register(flow(1, 32, 10**6), flow(5, 31, 10**9))
    rig.fakes.transfer(coflow["flows"][0], 10**6)
    rig.run(0.3)
    rig.cables[rig.fakes.switches["t3.1"]].close()
    rig.run(0.2)
    assert rig.status(coflow)["reason"] == "flows[1] has no route from 10.0.0.5 to 10.0.0.31"
