"""What is said of a coflow after an outage, against what its hosts really did."""

from itertools import pairwise

import pytest

from corba.reading import read_coflow
from tests.controller.fabric.test_fabric import greet
from tests.controller.rig import Rig, flow
from topology.generators import leaf_spine, switch

TWO_LEAVES = leaf_spine(2, 2, 2, 1e9)
ONE_RACK, TWO_RACKS = 2, 3


def wipe_flow_rules(rig):
    for each in rig.fakes.switches.values():
        each.delete_rules(lambda rule: "src" in rule.fields)


@pytest.mark.parametrize("dst", [ONE_RACK, TWO_RACKS])
@pytest.mark.parametrize("ports", [{}, {"dst_port": 5001}], ids=["any port", "one port"])
@pytest.mark.parametrize(("away_s", "is_wiped"), [(1, True), (32, False)], ids=["rules deleted", "rules lapsed"])
@pytest.mark.parametrize("is_sent", [True, False], ids=["sent", "never sent"])
def test_the_sources_port_tells_whether_a_flow_was_sent_while_the_controller_was_away(
    tmp_path, dst, ports, away_s, is_wiped, is_sent
):
    rig = Rig(TWO_LEAVES, tmp_path / "db", idle_timeout_s=8, lending=False)
    greet(rig)
    rig.fakes.transfer(flow(1, 4), 10**7)
    rig.run(2)
    coflow = rig.register(flow(1, dst, 10**6, **ports))
    rig.kill()
    if is_sent:
        assert rig.fakes.transfer(coflow["flows"][0], 10**6)[0] == 10**6
    rig.pass_time(away_s)
    if is_wiped:
        wipe_flow_rules(rig)
    rig.restart()
    rig.run(away_s + 12)
    status, is_count_lost = rig.status(coflow), is_wiped or dst == ONE_RACK
    assert status["state"] == ("completed" if is_sent else "failed")
    if is_sent:
        presumed = "flows[0] is only presumed to have arrived: after a fault, 0% of it was counted"
        assert status["reason"] == (presumed if is_count_lost else None)


@pytest.mark.parametrize("dst", [ONE_RACK, TWO_RACKS])
@pytest.mark.parametrize("is_restarted", [False, True])
def test_a_sender_that_died_part_way_is_not_presumed_done_when_its_last_rule_is_lost(tmp_path, dst, is_restarted):
    rig = Rig(TWO_LEAVES, tmp_path / "db", idle_timeout_s=8)
    coflow = rig.register(flow(1, dst, 10**6, dst_port=5001))
    rig.fakes.transfer(coflow["flows"][0], 6 * 10**5)
    rig.run(1)
    rig.save_counters()
    rig.fakes.hosts[coflow["flows"][0]["dst"]].switch.delete_rules(lambda rule: "src" in rule.fields)
    if is_restarted:
        rig.restart()
    rig.run(12)
    status = rig.status(coflow)
    assert status["state"] == "failed"
    assert "flows[0] stopped part-way, at 60%" in status["reason"]


@pytest.mark.parametrize("is_restarted", [False, True])
def test_other_traffic_from_its_source_does_not_pass_for_a_flow_whose_first_rule_saw_none(tmp_path, is_restarted):
    rig = Rig(TWO_LEAVES, tmp_path / "db", idle_timeout_s=8)
    greet(rig)
    coflow = rig.register(flow(1, 3, 10**6, dst_port=5001))
    assert rig.fakes.transfer(flow(1, 2), 10**7)[0]
    rig.fakes.switches["l2"].delete_rules(lambda rule: "src" in rule.fields)
    rig.run(1.5)
    if is_restarted:
        rig.restart()
    rig.run(14)
    assert rig.status(coflow)["state"] == "failed"


def test_a_sender_that_was_long_silent_is_not_presumed_to_have_sent_just_when_its_count_was_lost():
    rig = Rig(TWO_LEAVES, idle_timeout_s=8)
    greet(rig)
    coflow = rig.register(flow(1, ONE_RACK, 10**6, dst_port=5001))
    rig.fakes.transfer(flow(1, 3), 10**7)
    rig.run(3)
    wipe_flow_rules(rig)
    rig.run(12)
    status = rig.status(coflow)
    assert status["state"] == "failed"
    assert "how far it came is not known" in status["reason"]


def test_a_new_controller_fails_no_coflow_before_it_has_read_its_counters(tmp_path):
    rig = Rig(TWO_LEAVES, tmp_path / "db", idle_timeout_s=8)
    coflow = rig.register(flow(1, 3, 10**6))
    rig.run(7.5)
    rig.save_counters()
    rig.restart(connect=False)
    rig.fakes.transfer(coflow["flows"][0], 10**6)
    rig.run(5)
    for each in rig.fakes.switches.values():
        rig.connect(each)
    rig.run(5)
    assert rig.status(coflow)["state"] == "completed"


def test_a_flow_of_unknown_size_that_was_sent_while_nothing_counted_is_presumed_done(tmp_path):
    rig = Rig(TWO_LEAVES, tmp_path / "db", idle_timeout_s=8)
    coflow = rig.register(flow(1, ONE_RACK, "unknown"))
    rig.kill()
    rig.fakes.transfer(coflow["flows"][0], 10**6)
    rig.pass_time(32)
    rig.restart()
    rig.run(45)
    status = rig.status(coflow)
    assert (status["state"], status["reason"][:25]) == ("completed", "flows[0] is only presumed")


@pytest.mark.parametrize(("size", "quiet_s"), [(10**6, 2), ("unknown", 12)])
def test_a_flow_that_waits_in_a_queue_is_given_longer_to_show_that_it_has_not_ended(size, quiet_s):
    rig = Rig(switch(3, 1e9), prepare=Rig.allow_queues, ovsdb=("unix:db",))
    ahead = rig.register(flow(1, 3, 10**11), weight=10**6)
    behind = rig.register(flow(2, 3, size, dst_port=5001), weight=1e-6)
    rig.send([ahead], 1)
    rig.fakes.transfer(behind["flows"][0], 10**6)
    rig.send([ahead], quiet_s)
    assert rig.status(behind)["state"] == ("waiting" if size == "unknown" else "active")
    rig.send([ahead], quiet_s)
    assert rig.status(behind)["state"] == "completed"


def test_a_count_that_retransmissions_have_taken_past_the_size_does_not_complete_a_flow_that_a_fault_has_stalled():
    rig = Rig(TWO_LEAVES)
    coflow = rig.register(flow(1, 3, 10**6))
    rig.run(1)
    rig.fakes.transfer(coflow["flows"][0], 1_020_000)
    rig.fakes.switches["l1"].delete_rules(lambda _rule: True)
    rig.run(2.5)
    assert rig.status(coflow)["state"] == "active"
    assert rig.fakes.transfer(coflow["flows"][0], 30_000)[0]
    rig.run(3)
    assert (rig.status(coflow)["state"], rig.status(coflow)["reason"]) == ("completed", None)


@pytest.mark.parametrize(("counted_bytes", "is_presumed"), [(10**6, False), (1_020_000, True)])
def test_a_flow_with_retransmissions_whose_route_is_cut_at_its_end_is_only_presumed_done(counted_bytes, is_presumed):
    rig = Rig(TWO_LEAVES)
    coflow = rig.register(flow(1, 3, 10**6))
    path = rig.fakes.transfer(coflow["flows"][0], counted_bytes)[1]
    rig.run(0.3)
    rig.fakes.set_link(path[0], False)
    rig.run(4)
    status = rig.status(coflow)
    assert (status["state"], "only presumed" in str(status["reason"])) == ("completed", is_presumed)


@pytest.mark.parametrize(
    ("before_bytes", "after_bytes", "state", "reason"),
    [
        (0, 10**6, "completed", None),
        (4 * 10**5, 6 * 10**5, "completed", "only presumed to have arrived"),
        (10**6, 0, "failed", "how far it came is not known"),
    ],
)
def test_a_flow_is_followed_once_its_hosts_turn_out_not_to_be_behind_one_port(before_bytes, after_bytes, state, reason):
    rig = Rig(TWO_LEAVES, idle_timeout_s=8)
    greet(rig)
    host = rig.fakes.hosts["10.0.0.1"]
    own_address, host.address = host.address, rig.fakes.hosts["10.0.0.3"].address
    host.ask("10.0.0.3")
    host.address = own_address
    coflow = rig.register(flow(1, 3, 10**6))
    assert not rig.coflow_entries()
    assert rig.fakes.transfer(coflow["flows"][0], before_bytes)[0] == before_bytes
    greet(rig)
    rig.run(1)
    assert rig.status(coflow)["flows"][0]["rate_bps"] > 0
    rig.fakes.transfer(coflow["flows"][0], after_bytes)
    rig.run(14)
    status = rig.status(coflow)
    assert status["state"] == state
    assert reason in status["reason"] if reason else status["reason"] is None


def test_a_flow_that_may_have_passed_its_rule_by_is_not_said_to_have_never_started():
    rig = Rig(TWO_LEAVES)
    coflow = rig.register(flow(1, 3, 10**6, dst_port=5001))
    rig.fakes.transfer(coflow["flows"][0], 1)
    rig.run(7)
    assert "never started: only its handshake" in rig.status(coflow)["reason"]
    rig.fakes.transfer(flow(1, 3, dst_port=80), 10**6)
    rig.run(3)
    assert "how far it came is not known" in rig.status(coflow)["reason"]


def test_the_idle_timeout_completes_a_flow_of_unknown_size_that_has_sent():
    rig = Rig(switch(3, 1e9), idle_timeout_s=3)
    coflow = rig.register(flow(1, 2, "unknown"))
    rig.run(1, each_tick=lambda: rig.fakes.transfer(coflow["flows"][0], 2_000_000))
    rig.run(6)
    assert (rig.status(coflow)["state"], rig.status(coflow)["reason"]) == ("completed", None)


@pytest.mark.parametrize("down_s", [9, 30])
def test_a_flow_of_unknown_size_is_not_ended_while_tcp_backs_off_from_a_cut(down_s):
    rig = Rig(switch(2, 1e9))
    coflow = rig.register(flow(1, 2, "unknown"))
    [sent] = coflow["flows"]
    rig.run(1, each_tick=lambda: rig.fakes.transfer(sent, 100_000))
    rig.fakes.switches["s1"].set_port(2, False)
    rig.run(down_s)
    rig.fakes.switches["s1"].set_port(2, True)
    rig.run(down_s)
    assert rig.status(coflow)["state"] in ("active", "waiting")
    rig.run(1, each_tick=lambda: rig.fakes.transfer(sent, 100_000))
    rig.run(6)
    status = rig.status(coflow)
    assert (status["state"], status["delivered_bytes"], status["reason"]) == ("completed", 8 * 10**6, None)


@pytest.mark.parametrize("every_s", [2.5, 3, 4])
def test_a_flow_of_unknown_size_is_seen_to_end_though_others_keep_overtaking_it(every_s):
    rig = Rig(switch(3, 1e9), idle_timeout_s=20)
    coflow = rig.register(flow(1, 2, "unknown"))
    rig.run(2, each_tick=lambda: rig.fakes.transfer(coflow["flows"][0], 2_000_000))
    for _ in range(5):
        other = rig.register(flow(1, 3, 50_000_000), weight=1000)
        rig.send([other], 0.6)
        rig.end(other, "completed")
        rig.run(every_s - 0.6)
    assert rig.status(coflow)["state"] == "completed"


def test_a_flow_of_unknown_size_that_resumes_after_a_pause_is_not_ended_by_its_silence_before():
    rig = Rig(switch(3, 1e9), lending=False)
    coflow = rig.register(flow(1, 2, "unknown"))
    rig.run(2, each_tick=lambda: rig.fakes.transfer(coflow["flows"][0], 2_000_000))
    rig.run(4.3)
    rig.send([rig.register(flow(1, 3, 10**9), weight=10**6)], 9)
    assert rig.status(coflow)["flows"][0]["pace_bps"] > 0
    rig.run(2, each_tick=lambda: rig.fakes.transfer(coflow["flows"][0], 2_000_000))
    assert rig.status(coflow)["state"] == "active"


@pytest.mark.parametrize("has_ended", [False, True], ids=["live", "ended"])
def test_after_a_cut_a_coflow_names_only_links_of_its_own(has_ended):
    rig = Rig(leaf_spine(3, 1, 2, 1e9))
    coflow = rig.register(flow(1, 3), flow(2, 4))
    if has_ended:
        rig.end(coflow, "cancelled")
    rig.fakes.set_link(rig.fakes.end_towards("l1", "s1"), False)
    rig.run(1)
    status, edges = rig.status(coflow), [(edge["source"], edge["target"]) for edge in rig.topology()["edges"]]
    steps = [list(pairwise(sent["path"])) for sent in status["flows"]]
    edges = {None: None} | dict(enumerate(edges))
    named = [[edges[link] for link in sent["links"]] for sent in status["flows"]]
    assert named == [[first, None, *rest] for first, _, *rest in steps]
    assert [edges[link] for link in status["bottleneck_links"]] == [None, steps[0][2]]


def test_a_coflow_whose_sender_has_died_does_not_blame_the_others():
    rig = Rig(switch(3, 1e9))
    dead, large = rig.register(flow(1, 2)), rig.register(flow(1, 3, 10**11))
    rig.fakes.transfer(dead["flows"][0], 10**7)
    rig.send([large], 8)
    status = rig.status(dead)
    assert (status["state"], status["reason"][:33]) == ("waiting", "flows[0] stopped part-way, at 10%")


@pytest.mark.parametrize("times", [0.25, 4])
def test_new_sizes_get_a_new_forecast(times):
    rig = Rig(TWO_LEAVES)
    coflow = rig.register(flow(1, 3, 10**8), repeats=True)
    rig.api.renew(coflow["id"], read_coflow({"flows": [flow(1, 3, int(times * 10**8))], "repeats": True}))
    rig.run(0.1)
    status = rig.status(coflow)
    assert status["cct_s"] == status["flows"][0]["finish_s"] == pytest.approx(times * coflow["cct_s"], rel=0.01)
    assert status["lower_bound_s"] is None


def test_a_flow_that_sends_its_last_bytes_just_after_it_has_lost_its_place_completes():
    rig = Rig(enforcement="priorities")
    behind = rig.register(flow(1, 5, 10**7, dst_port=1), weight=0.001)
    rig.run(0.6)
    rig.register(flow(1, 5, 10**9, dst_port=2), weight=1000)
    rig.run(0.3)
    assert rig.status(behind)["state"] == "waiting"
    rig.send([behind], 8)
    assert rig.status(behind)["state"] == "completed"


def test_retransmissions_into_a_cut_link_do_not_shorten_the_wait_for_tcp_to_come_back():
    rig = Rig(TWO_LEAVES)
    greet(rig)
    coflow = rig.register(flow(1, ONE_RACK, "unknown"))
    [link] = rig.fakes.transfer(coflow["flows"][0], 500_000)[1]
    rig.run(1)
    rig.fakes.set_link(link, False)
    for _ in range(9):
        rig.run(1)
        rig.fakes.transfer(coflow["flows"][0], 1448)
    rig.fakes.set_link(link, True)
    greet(rig)
    rig.run(8)
    assert rig.status(coflow)["state"] == "active"
    rig.run(8)
    assert rig.status(coflow)["state"] == "completed"


def test_a_flood_of_bare_headers_is_no_proof_that_a_flow_has_arrived():
    """A SYN that circles in a loop is counted at every lap."""
    rig = Rig(TWO_LEAVES, idle_timeout_s=8)
    coflow = rig.register(flow(1, 3, 100_000, dst_port=5001))
    rules = [rule for rule in rig.coflow_entries() if hasattr(rule, "packets")]
    for _ in range(20):
        for rule in rules:
            rule.packets, rule.bytes = rule.packets + 1000, rule.bytes + 74_000
        rig.run(0.25)
    rig.run(15)
    assert "only presumed" in rig.status(coflow)["reason"]


def test_no_coflow_fails_while_its_last_switch_is_connected_and_does_not_answer(tmp_path):
    rig = Rig(TWO_LEAVES, tmp_path / "db", idle_timeout_s=4)
    coflow, last = rig.register(flow(1, 3, "unknown")), rig.fakes.switches["l2"]
    rig.fakes.transfer(coflow["flows"][0], 10**6)
    rig.run(0.3)
    rig.save_counters()
    rig.restart()
    cable, unread = rig.cables[last], []
    last.write = unread.append
    rig.run(4.5)
    last.write = cable._hear
    for data in unread:
        cable._hear(data)
    rig.run(3)
    assert rig.status(coflow)["state"] == "completed"


def test_what_was_dropped_before_a_restart_is_not_taken_for_a_loss_now(tmp_path):
    rig = Rig(TWO_LEAVES, tmp_path / "db", idle_timeout_s=8)
    coflow = rig.register(flow(1, 3, 10**6))
    rig.fakes.dropping.add(rig.fakes.transfer(coflow["flows"][0], 500_000)[1][0])
    rig.fakes.transfer(coflow["flows"][0], 3000)
    rig.fakes.dropping.clear()
    rig.run(1)
    rig.save_counters()
    rig.restart()
    rig.run(12)
    assert "stopped part-way, at 50%" in rig.status(coflow)["reason"]
