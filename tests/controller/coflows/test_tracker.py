import pytest

from controller.api.service import RefusalError
from controller.coflows.model.records import Phase
from tests.controller.rig import Rig, flow
from topology.generators import switch


@pytest.mark.parametrize("dst", [2, 32], ids=["one switch", "five switches"])
def test_progress_shows_and_the_end_removes_all_that_was_installed(rig, dst):
    coflow = rig.register(flow(1, dst, 400_000_000))
    rig.send([coflow], 2)
    assert rig.status(coflow)["delivered_bytes"] == pytest.approx(coflow["flows"][0]["arrived"], rel=0.15)
    rig.send([coflow], 3)
    ended = rig.status(coflow)
    assert (ended["state"], ended["delivered_bytes"], rig.coflow_entries()) == ("completed", 400_000_000, [])
    assert ended["measured_cct_s"] == pytest.approx(coflow["cct_s"], abs=0.25)


def test_what_a_meter_drops_on_the_only_switch_is_not_delivered(rig):
    coflow = rig.register(flow(1, 2, 10**9, protocol="udp"))
    rig.run(2, each_tick=lambda: rig.fakes.transfer(coflow["flows"][0], 30_000_000))
    assert rig.status(coflow)["delivered_bytes"] < 300_000_000


def test_a_sender_that_pauses_short_of_its_size_has_not_finished(rig):
    coflow = rig.register(flow(1, 32))
    rig.fakes.transfer(coflow["flows"][0], 95_000_000)
    rig.run(10)
    assert rig.status(coflow)["state"] == "active"


def test_a_coflow_that_does_not_send_gives_way_then_times_out_and_one_that_waits_does_not():
    rig = Rig(idle_timeout_s=8)
    idle, late, large = (rig.register(flow(*ends)) for ends in [(1, 32), (1, 30, 10**7), (1, 31, 10**10)])
    rig.send([large], 7)
    assert [rig.status(coflow)["state"] for coflow in (idle, late, large)] == ["active", "waiting", "waiting"]
    rig.send([large, late], 6)
    assert [rig.status(coflow)["state"] for coflow in (idle, late, large)] == ["waiting", "completed", "active"]
    rig.end(large, "cancelled")
    rig.run(4)
    assert rig.status(idle)["state"] == "failed"
    assert rig.status(idle)["reason"].startswith("nothing arrived for 8 s: flows[0] never started")


@pytest.mark.parametrize("lending", [True, False])
def test_a_sender_that_obeys_a_pace_of_0_is_not_failed_and_gets_its_turn(lending):
    rig = Rig(switch(3, 1e9), idle_timeout_s=8, lending=lending)
    obedient, large = rig.register(flow(1, 2)), rig.register(flow(1, 3, 10**11))
    rig.send([large], 6)  # it computes for so long that it loses its place
    paces = []
    while (status := rig.status(obedient))["state"] in ("waiting", "active") and len(paces) < 80:
        paces.append(status["flows"][0]["pace_bps"])
        rig.send([large, obedient] if paces[-1] else [large], 0.5)
    assert (status["state"], paces.count(0) > 2 * 8) == ("completed", True)


def test_a_dead_coflow_beside_a_live_one_fails_in_the_first_turn_after_its_time():
    rig = Rig(switch(3, 1e9))
    dead, large = rig.register(flow(1, 2)), rig.register(flow(1, 3, 10**11))
    rig.send([large], 69)
    assert rig.status(dead)["state"] == "waiting"
    rig.send([large], 7)
    assert rig.status(dead)["state"] == "failed"


def test_a_flow_of_unknown_size_that_ends_on_a_loan_is_seen_to_end():
    rig = Rig(switch(3, 1e9), policy="fifo")
    first, borrower = rig.register(flow(1, 3, 10**11)), rig.register(flow(1, 2, "unknown"))
    for _ in range(10):
        rig.fakes.transfer(borrower["flows"][0], 5000)
        rig.send([first], 0.1)
    rig.send([first], 4)
    assert rig.status(borrower)["state"] == "waiting"
    rig.send([first], 2)
    assert rig.status(borrower)["state"] == "completed"


def test_no_time_left_is_told_while_one_flow_has_no_route():
    rig = Rig(switch(3, 1e9))
    coflow = rig.register(flow(1, 2, 10**10), flow(1, 3, 10**10))
    rig.fakes.switches["s1"].set_port(3, False)
    rig.send([coflow], 1)
    assert (rig.status(coflow)["eta_s"], rig.status(coflow)["flows"][0]["rate_bps"] > 0) == (None, True)


def test_a_sender_that_waits_for_one_paused_flow_is_not_failed():
    rig = Rig(switch(4, 1e9), idle_timeout_s=2)
    first = rig.register(flow(1, 2, 10**9))
    second = rig.register(flow(1, 3, 10**10), flow(3, 4, 10**10))
    rig.send([first], 4)
    assert [bool(sent["pace_bps"]) for sent in rig.status(second)["flows"]] == [False, True]
    assert rig.status(second)["state"] == "active"


def test_the_senders_word_ends_a_coflow_and_the_last_bytes_are_counted(rig):
    coflow = rig.register(flow(1, 32))
    rig.fakes.transfer(coflow["flows"][0], 5000)
    assert rig.end(coflow, "completed")["state"] == rig.end(coflow, "completed")["state"] == "completed"
    assert len(rig.coflow_entries()) == 1
    rig.run(1.3)
    assert (rig.status(coflow)["delivered_bytes"], rig.coflow_entries()) == (5000, [])
    with pytest.raises(RefusalError, match="already ended as completed"):
        rig.end(coflow, "cancelled")


def test_a_flow_may_follow_a_completed_one_on_the_same_ports_at_once(rig):
    first = rig.register(flow(1, 32))
    rig.fakes.transfer(first["flows"][0], 10**8)
    rig.end(first, "completed")
    second = rig.register(flow(1, 32))
    rig.run(2)
    assert (rig.status(second)["delivered_bytes"], len(rig.coflow_entries())) == (0, 6)


def test_a_new_flow_is_not_credited_with_the_bytes_of_the_last_on_its_ports(rig):
    first = rig.register(flow(1, 32))
    rig.fakes.transfer(first["flows"][0], 50_000_000)
    rig.cables[rig.fakes.switches["c0.0"]].stalled = True  # so that the removal and the new rule meet in one round
    rig.register(flow(9, 17), installs=False)
    rig.run(0.1)
    rig.core.coflows.end(first["id"], Phase.CANCELLED, rig.now_s)
    answer = rig.ask(flow(1, 32, 40_000_000))
    rig.run(0.1)
    rig.cables[rig.fakes.switches["c0.0"]].stalled = False
    second = rig.answer(answer)
    rig.run(3)
    assert (rig.status(second)["state"], rig.status(second)["delivered_bytes"]) == ("active", 0)


@pytest.mark.parametrize("loss", ["restart", "deletion"])
def test_a_flow_completes_though_its_counters_are_lost(rig, loss):
    coflow = rig.register(flow(1, 32, 10**9))
    rig.send([coflow], 2)
    coflow["flows"][0]["arrived"] += rig.fakes.transfer(coflow["flows"][0], 50_000_000)[0]
    last = rig.fakes.switches["t3.1"]
    if loss == "restart":
        rig.cables[last].close()
        last.wipe()
        rig.run(1)
        assert rig.status(coflow)["state"] == "waiting"
        rig.connect(last)
    else:
        last.delete_rules(lambda rule: rule.priority == 20000)
    rig.send([coflow], 4)
    assert rig.status(coflow)["state"] == "active"
    rig.send([coflow], 8)
    assert (coflow["flows"][0]["arrived"], rig.status(coflow)["state"]) == (10**9, "completed")
    assert rig.coflow_entries() == []


def test_a_count_outlives_the_loss_of_its_rule_and_then_of_the_controller(tmp_path):
    rig = Rig(database=tmp_path / "db")
    coflow = rig.register(flow(1, 32, 10**9))
    rig.save_counters()  # so that none is due
    rig.fakes.transfer(coflow["flows"][0], 1448_000)
    rig.run(0.5)
    rig.fakes.switches["t3.1"].delete_rules(lambda rule: rule.priority == 20000)
    rig.run(2)
    rig.restart()
    assert rig.status(coflow)["delivered_bytes"] == 1448_000


def counting_rule(rig):
    return next(rule for rule in rig.fakes.switches["s1"].rules.values() if rule.priority == 20000)


@pytest.mark.parametrize("missing", [["packets"], ["bytes"], ["packets", "bytes"]])
def test_a_counter_that_the_switch_does_not_keep_is_not_believed(missing):
    rig = Rig(switch(2, 1e9), enforcement="none")
    coflow = rig.register(flow(1, 2, 2 * 1448_000))
    kept = len(missing) == 1
    for packets, state in (1000, "active"), (2000, "completed" if kept else "active"):
        rig.fakes.transfer(coflow["flows"][0], 1448_000)
        for counter, value in {"packets": packets, "bytes": packets * 1514}.items():
            setattr(counting_rule(rig), counter, 2**64 - 1 if counter in missing else value)
        rig.run(2)
        assert (rig.status(coflow)["state"], rig.status(coflow)["delivered_bytes"]) == (state, packets * 1448 * kept)


def test_the_acks_of_a_flow_the_other_way_do_not_end_a_flow():
    rig = Rig(switch(2, 1e9))
    coflow = rig.register(flow(1, 2, 1_000_000))
    rig.fakes.transfer(coflow["flows"][0], 100_000, segment_bytes=1)
    counting_rule(rig).packets, counting_rule(rig).bytes = 100_000, 100_000 * 66
    rig.run(2)
    assert (rig.status(coflow)["state"], rig.status(coflow)["delivered_bytes"]) == ("active", 0)


def test_a_flow_of_fragmented_datagrams_completes():
    rig = Rig(switch(2, 1e9))
    coflow = rig.register(flow(1, 2, 8192_000, protocol="udp"))
    rig.fakes.transfer(coflow["flows"][0], 8192_000, segment_bytes=1365)
    counting_rule(rig).packets, counting_rule(rig).bytes = 6000, 1000 * (8192 + 8 + 6 * 34)
    rig.run(2)
    assert rig.status(coflow)["state"] == "completed"


def test_a_coflow_is_not_idle_between_polls_that_are_far_apart(monkeypatch):
    monkeypatch.setattr("controller.coflows.tuning.READ_FLOWS_PER_S", 0.25)  # as with 8,000 flows for each of these
    rig = Rig(switch(4, 1e9), idle_timeout_s=3)
    busy, idle = rig.register(flow(1, 2, 10**10)), rig.register(flow(3, 4))
    rig.send([busy], 25)
    assert [rig.status(coflow)["state"] for coflow in (busy, idle)] == ["active", "failed"]


def test_flows_that_are_seldom_polled_are_not_taken_for_background(monkeypatch):
    monkeypatch.setattr("controller.coflows.tuning.READ_FLOWS_PER_S", 0.15)
    rig = Rig(switch(2, 1e9))
    coflow = rig.register(flow(1, 2, 10**11))
    for _ in range(40):
        rig.send([coflow], 1)
        assert min(edge["available"] for edge in rig.topology()["edges"]) > 0.95e9


def test_a_flow_that_has_sent_all_ends_though_its_last_switch_goes():
    rig = Rig(switch(2, 1e9), enforcement="none")
    coflow = rig.register(flow(1, 2, 10**6))
    rig.fakes.transfer(coflow["flows"][0], 10**6)
    rig.run(0.3)
    rig.cables[rig.fakes.switches["s1"]].close()
    rig.run(2)
    assert rig.status(coflow)["state"] == "completed"


def test_a_flow_that_was_sent_whole_while_its_rules_were_missing_completes_by_its_sources_port():
    rig = Rig(switch(2, 1e9))
    coflow = rig.register(flow(1, 2, 10**7, dst_port=5001))
    rig.fakes.switches["s1"].delete_rules(lambda rule: "dst_port" in rule.fields)
    assert rig.fakes.transfer(coflow["flows"][0], 10**7)[0] == 10**7
    rig.run(8)
    assert rig.status(coflow)["state"] == "completed"


@pytest.mark.parametrize(("missed_by", "state"), [([-1], "completed"), ([0, -1], "completed"), (None, "active")])
def test_a_flow_whose_first_packets_its_rules_missed_completes_and_one_that_stopped_short_does_not(
    rig, missed_by, state
):
    coflow = rig.register(flow(1, 32, 10**6, dst_port=5001))
    [sent] = coflow["flows"]
    if missed_by:
        path = rig.fakes.transfer(sent, 30_000)[1]
        for rule in (rule for hop in missed_by for rule in path[hop][0].rules.values() if "dst_port" in rule.fields):
            rule.packets = rule.bytes = 0
    rig.fakes.transfer(sent, 970_000)
    rig.run(7)
    assert rig.status(coflow)["state"] == state
