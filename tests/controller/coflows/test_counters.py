"""Counters that are stale, slow or absent, or that count something other than frames of payload."""

import pytest

from tests.controller.fabric.test_fabric import greet
from tests.controller.fake_switch import NOT_KEPT
from tests.controller.rig import Rig, flow
from topology.generators import leaf_spine, switch

TWO_LEAVES = leaf_spine(2, 1, 2, 1e9)


def count(rig, packets, wire_bytes, *, is_sent=True):
    """Add to the counters of the only flow's rules, and to its source's port if the packets are new."""
    for each in rig.fakes.switches.values():
        for rule in each.rules.values():
            if "src" in rule.fields:
                rule.packets, rule.bytes = rule.packets + packets, rule.bytes + wire_bytes
    src = rig.fakes.hosts["10.0.0.1"]
    src.switch.rx_bytes[src.port] += wire_bytes * is_sent


def progress(rig, coflow):
    status = rig.status(coflow)
    return status["state"], status["delivered_bytes"]


@pytest.mark.parametrize("starts_at_once", [False, True])
def test_what_a_new_rule_is_credited_with_is_not_delivered(starts_at_once):
    rig = Rig(TWO_LEAVES)
    coflow = rig.register(flow(1, 3, 1448_000, dst_port=5001))
    count(rig, 2000, 2000 * 1514, is_sent=False)
    rig.run(0 if starts_at_once else 6)
    count(rig, 400, 400 * 1514)
    rig.run(4)
    assert progress(rig, coflow) == ("active", 400 * 1448)
    count(rig, 600, 600 * 1514)
    rig.run(1.5)
    assert progress(rig, coflow) == ("completed", 1448_000)


@pytest.mark.parametrize("dst", [2, 3], ids=["one switch", "three"])
def test_other_traffic_from_the_source_excuses_none_of_that(dst):
    rig = Rig(TWO_LEAVES)
    greet(rig)
    rig.each_tick = lambda: rig.fakes.transfer(flow(1, 4), 100_000)
    rig.run(0.1)
    answer = rig.ask(flow(1, dst, 14_480, dst_port=5001))
    while not rig.coflow_entries():
        rig.run(0.025)
    count(rig, 20, 20 * 1514, is_sent=False)
    coflow = rig.answer(answer)
    rig.run(6)
    assert progress(rig, coflow) == ("active", 0)
    count(rig, 10, 10 * 1514)
    rig.run(1.5)
    assert progress(rig, coflow) == ("completed", 14_480)


@pytest.mark.parametrize(
    ("earlier", "is_registered", "is_read_first"),
    [
        (flow(1, 3, 10**8, dst_port=5002), False, True),
        (flow(1, 3, 10**4, dst_port=5002), False, False),
        (flow(1, 3, 10**8, dst_port=5002), True, False),
        (flow(1, 3, 10**8, dst_port=5001), True, True),
        (flow(1, 3, 10**8), True, True),
    ],
    ids=["other traffic", "a little", "a flow on another port", "on the same", "on any"],
)
def test_an_answer_waits_for_a_first_count_only_where_earlier_packets_may_be_in_it(
    earlier, is_registered, is_read_first
):
    rig = Rig(TWO_LEAVES)
    greet(rig)
    rig.run(3)
    before = is_registered and rig.register(earlier)
    rig.fakes.transfer(earlier, earlier["size"] // 2)
    if before:
        rig.end(before, "cancelled")
    answer = rig.ask(flow(1, 3, 10**7, dst_port=5001))
    while not rig.coflow_entries():
        rig.run(0.025)
    assert answer.done() != is_read_first


@pytest.mark.parametrize("ack_bytes", [66, 78, 94], ids=["plain", "one SACK block", "three"])
def test_the_handshake_and_acks_of_the_other_way_are_not_a_flow_that_names_no_port(ack_bytes):
    rig = Rig(TWO_LEAVES)
    coflow = rig.register(flow(1, 3, 100_000))
    for _ in range(20):
        count(rig, 501, 500 * ack_bytes + 74)
        rig.run(0.25)
    rig.run(4)
    assert progress(rig, coflow) == ("active", 0)
    count(rig, 70, 100_000 + 70 * 66)
    rig.run(1.5)
    assert progress(rig, coflow) == ("completed", 100_000)


@pytest.mark.parametrize("size_bytes", [1, 30, 1000])
@pytest.mark.parametrize("header_bytes", [54, 66], ids=["no timestamps", "timestamps"])
def test_a_tiny_flow_completes(size_bytes, header_bytes):
    rig = Rig(TWO_LEAVES)
    coflow = rig.register(flow(1, 3, size_bytes, dst_port=5001))
    count(rig, 4, 4 * header_bytes + (12 if header_bytes == 54 else 8) + size_bytes + (size_bytes + header_bytes == 55))
    rig.run(1.5)
    assert progress(rig, coflow) == ("completed", size_bytes)


@pytest.mark.parametrize("others", [[], [flow(2, 3, 10**6)]], ids=["alone", "with another"])
def test_a_flow_between_hosts_behind_one_port_waits_for_its_senders_word(tmp_path, others):
    rig = Rig(TWO_LEAVES, tmp_path / "db", idle_timeout_s=20)
    greet(rig)
    host = rig.fakes.hosts["10.0.0.1"]
    host.address = bytes([10, 0, 0, 99])
    host.ask("10.0.0.99")
    told, forgotten = rig.register(flow(1, 99), *others), rig.register(flow(99, 1))
    for sent in others:
        rig.fakes.transfer(sent, 10**6)
    rig.run(2)
    rig.restart()
    rig.run(6)
    assert progress(rig, told) == ("active", 10**6 * len(others))
    assert "flows[0] cannot be followed, since 10.0.0.1 and 10.0.0.99 are behind one port" in rig.status(told)["reason"]
    assert rig.end(told, "completed")["measured_cct_s"] > 9
    rig.run(15)
    assert progress(rig, forgotten) == ("failed", 0)


def hardware(refresh_s):
    """Switches whose rules' counters are refreshed this often, or are not kept, or stay at 0."""

    def prepare(rig):
        seen = {}

        def shown(rule):
            if refresh_s in (NOT_KEPT, 0):
                return refresh_s, refresh_s
            period = rig.now_s // refresh_s
            if seen.setdefault(rule.cookie, (period, 0, 0))[0] != period:
                seen[rule.cookie] = period, rule.packets, rule.bytes
            return seen[rule.cookie][1:]

        for each in rig.fakes.switches.values():
            each.description, each.shown = (b"A switch", b"1"), shown

    return prepare


@pytest.mark.parametrize("dst", [2, 3], ids=["one switch", "three"])
@pytest.mark.parametrize("refresh_s", [10, 20, NOT_KEPT, 0], ids=["10 s", "20 s", "absent", "always 0"])
def test_a_lone_flow_keeps_to_its_plan_whatever_the_counters_do(refresh_s, dst):
    rig = Rig(leaf_spine(2, 1, 2, 1e8), prepare=hardware(refresh_s), lending=False, idle_timeout_s=8)
    coflow = rig.register(flow(1, dst, 350_000_000))
    [sent], started_s = coflow["flows"], rig.now_s
    while sent.get("arrived") != sent["bytes"]:
        rig.send([coflow], 0.5)
        assert (rig.status(coflow)["state"], rig.status(coflow)["reason"]) == ("active", None)
    assert rig.now_s - started_s == pytest.approx(coflow["cct_s"], rel=0.03)
    assert any("keeps no counters" in warning for warning in rig.health()["warnings"]) == (refresh_s == NOT_KEPT)
    if refresh_s in (10, 20):
        rig.run(refresh_s + 2)
        assert progress(rig, coflow) == ("completed", sent["bytes"])


def test_an_unknown_size_is_not_ended_between_two_refreshes():
    rig = Rig(switch(2, 1e8), prepare=hardware(10))
    coflow = rig.register(flow(1, 2, "unknown"))
    rig.run(25, each_tick=lambda: rig.fakes.transfer(flow(1, 2), 100_000))
    assert rig.status(coflow)["state"] == "active"


def test_a_switch_of_another_make_is_believed_once_its_counters_prove_fresh():
    rig = Rig(switch(2, 1e9), prepare=hardware(0.2))
    rig.send([rig.register(flow(1, 2, 10**10))], 1)
    assert rig.core.fabric.switches[1].counts_promptly


@pytest.mark.parametrize(("segment_bytes", "protocol"), [(43 * 1448, "tcp"), (100, "udp")], ids=["offloaded", "small"])
def test_packets_of_another_size_keep_to_the_rate_on_the_wire_and_are_not_other_traffic(segment_bytes, protocol):
    rig = Rig(leaf_spine(2, 1, 2, 1e8), lending=False)
    coflow = rig.register(flow(1, 3, 10**9, protocol=protocol))
    rig.send([coflow], 6, segment_bytes)
    arrived_bytes, status = coflow["flows"][0]["arrived"], rig.status(coflow)
    edges = [edge for edge in rig.topology()["edges"] if edge["scheduled_bps"]]
    assert [edge["load_bps"] for edge in edges] == pytest.approx([0.97e8] * 4, rel=0.04)
    assert min(edge["available"] for edge in edges) > 0.99e8
    assert status["flows"][0]["pace_bps"] == pytest.approx(8 * arrived_bytes / 6, rel=0.05)
    assert status["eta_s"] == pytest.approx((10**9 - arrived_bytes) / (arrived_bytes / 6), rel=0.05)


def test_small_datagrams_are_not_taken_for_more_than_they_carry():
    rig = Rig(TWO_LEAVES)
    coflow = rig.register(flow(1, 3, 10**6, protocol="udp"))
    rig.fakes.transfer(coflow["flows"][0], 950_000, segment_bytes=100)
    rig.run(3)
    assert progress(rig, coflow) == ("active", 950_000)
