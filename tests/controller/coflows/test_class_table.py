"""A marked packet gets its class's queue on every Open vSwitch that it passes, though only its first rule marks it."""

from dataclasses import replace

import pytest

from controller.openflow.entries import CLASS_TABLE
from controller.ports.messages import CLASS_QUEUE_IDS
from tests.controller.fake_switch import FakeRule
from tests.controller.rig import Rig, flow
from topology.generators import leaf_spine

DSCP = 31, 27
OPTIONS = {"enforcement": "priorities", "policy": "fifo", "dscp": DSCP, "ovsdb": ("unix:db.sock",)}


def start(database=":memory:", prepare=Rig.allow_queues, **options):
    return Rig(leaf_spine(2, 1, 2, 1e9), database, prepare, **OPTIONS | options)


def hops(rig, coflow):
    """The DSCP and the queue with which its packets leave each switch."""
    assert rig.path(coflow["flows"][0])
    return rig.fakes.hops


def in_class(number):
    return [(DSCP[number], CLASS_QUEUE_IDS[number])] * 3


def table_sizes(rig):
    return [sum(rule.table == CLASS_TABLE for rule in each.rules.values()) for each in rig.fakes.switches.values()]


def test_a_change_of_order_moves_a_flow_to_another_queue_on_every_switch_by_one_rule():
    rig = start(policy="smallest-first")
    large = rig.register(flow(1, 3, 10**10))
    assert hops(rig, large) == in_class(0)
    transit = [r for r in rig.fakes.switches["s1"].rules.values() if "src" in r.fields]
    last = [r for r in rig.fakes.switches["l2"].rules.values() if "src" in r.fields]
    small = rig.register(flow(2, 4, 10**9))
    rig.run(0.5)
    assert hops(rig, small) == in_class(0)
    assert hops(rig, large) == in_class(1)
    held = {id(rule) for switch in rig.fakes.switches.values() for rule in switch.rules.values()}
    assert [id(rule) in held for rule in transit + last] == [True, True]
    rig.assert_switches_hold_what_is_desired()


def test_unregistered_traffic_gets_no_class_whatever_its_dscp():
    rig = start()
    rig.register(flow(1, 3, dst_port=5001))
    assert hops(rig, {"flows": [flow(1, 3, dscp=DSCP[0])]}) == [(DSCP[0], 0)] * 3


def test_packets_pass_while_the_table_is_missing_and_it_is_put_back():
    rig = start()
    coflow = rig.register(flow(1, 3, 10**10))
    rig.fakes.switches["s1"].delete_rules(lambda rule: rule.table == CLASS_TABLE)
    assert [queue_id for _, queue_id in hops(rig, coflow)] == [CLASS_QUEUE_IDS[0], 0, CLASS_QUEUE_IDS[0]]
    rig.run(1.5)
    assert hops(rig, coflow) == in_class(0)


def test_a_new_controller_takes_over_the_table_and_the_rules_that_consult_it_as_they_are(tmp_path):
    rig = start(tmp_path / "db")
    coflow = rig.register(flow(1, 3, 10**10))
    rig.run(1)
    before = [rule for rule in rig.fakes.switches["s1"].rules.values() if rule.table or rule.resubmit]
    rig.restart()
    rig.run(6)
    after = [rule for rule in rig.fakes.switches["s1"].rules.values() if rule.table or rule.resubmit]
    assert len(before) == len(DSCP) + 1
    assert list(map(id, after)) == list(map(id, before))
    assert hops(rig, coflow) == in_class(0)


@pytest.mark.parametrize(
    ("options", "size"),
    [({"enforcement": "meters"}, 0), ({"ovsdb": ()}, 0), ({"enforcement": "auto"}, 1), ({"dscp": (27, 31, 23)}, 3)],
)
def test_the_table_follows_a_change_of_mode(tmp_path, options, size):
    rig = start(tmp_path / "db")
    coflow = rig.register(flow(1, 3, 10**10))
    rig.run(1)
    assert table_sizes(rig) == [len(DSCP)] * 3
    rig.config = replace(rig.config, **options)
    rig.restart()
    assert table_sizes(rig) == [size] * 3
    assert any(queue_id in CLASS_QUEUE_IDS for _, queue_id in hops(rig, coflow)) == ("dscp" in options)
    rig.assert_switches_hold_what_is_desired()


def test_a_switch_of_another_make_gets_no_table_even_in_the_place_of_one_that_had_it():
    rig = start()
    coflow = rig.register(flow(1, 3, 10**10))
    spine = rig.fakes.switches["s1"]
    rig.cables[spine].close()
    spine.wipe()
    spine.description = b"Vendor", b"1.0"
    rig.connect(spine)
    rig.run(3)
    first, _, last = in_class(0)
    assert hops(rig, coflow) == [first, (DSCP[0], 0), last]
    assert sorted(table_sizes(rig)) == [0, len(DSCP), len(DSCP)]
    assert rig.core.fabric.fleet.error_count == 0


def test_our_table_hides_no_stranger_and_one_in_another_table_is_left_alone():
    rig = start()
    rig.register(flow(1, 3, 10**10))
    spine = rig.fakes.switches["s1"]
    spine.add_rule(elsewhere := FakeRule(40000, {}, cookie=7, table=1))
    rig.run(6)
    assert rig.health()["warnings"] == []
    spine.add_rule(FakeRule(40000, {}, cookie=7))
    rig.run(6)
    assert ["not ours overrides ours" in text for text in rig.health()["warnings"]] == [True]
    assert elsewhere in spine.rules.values()
