"""Switches that lack what Open vSwitch has, or advertise it and then refuse it."""

import itertools
import math

import pytest

from controller.ports.messages import PortFacts
from tests.controller.fabric.test_fabric import greet
from tests.controller.fake_switch import (
    BAD_METER_FLAGS,
    CONTROLLER,
    OUT_OF_GROUPS,
    OUT_OF_METERS,
    UNKNOWN_GROUP,
    UNKNOWN_METER,
    RefusedError,
)
from tests.controller.rig import Rig, flow
from topology.generators import fat_tree, switch
from topology.links import Port


def refusing(error, condition):
    def prepare(rig):
        for each in rig.fakes.switches.values():

            def vet(kind, entry, each=each):
                if condition(each, kind, entry):
                    raise RefusedError(error)

            each.vet = vet

    return prepare


@pytest.mark.parametrize(
    ("error", "condition", "words"),
    [
        (OUT_OF_GROUPS, lambda _, kind, entry: kind == "group", "refuses select groups"),
        (UNKNOWN_GROUP, lambda _, kind, rule: kind == "rule" and rule.group, "refuses select groups"),
        (BAD_METER_FLAGS, lambda _, kind, flags: kind == "meter" and flags & 2, "refuses to meter packet-ins"),
        (
            UNKNOWN_METER,
            lambda _, kind, rule: kind == "rule" and rule.meter and rule.output == CONTROLLER,
            "packet-ins",
        ),
    ],
    ids=["group", "rule with a group", "packet meter", "metered packet-in"],
)
def test_every_host_reaches_every_other_without_what_the_switches_refuse(error, condition, words):
    rig = Rig(fat_tree(4, 1, 1e9), prepare=refusing(error, condition))
    greet(rig)
    assert rig.health()["links"] == 64
    assert all(rig.path({"src": src, "dst": dst}) for src, dst in itertools.permutations(rig.fakes.hosts, 2))
    assert rig.register(flow(1, 16))["flows"][0]["enforced_by"] == ["meter"]
    warnings = rig.health()["warnings"]
    assert warnings and all(words in warning for warning in warnings)
    rig.assert_switches_hold_what_is_desired()


def test_a_group_that_someone_deletes_is_put_back_and_not_given_up(rig):
    greet(rig, 1, 32)
    edge = rig.fakes.switches["t0.0"]
    edge.groups.clear()
    edge.delete_rules(lambda rule: rule.group)
    greet(rig, 31)
    assert (len({tuple(rig.path(flow(1, 31, dst_port=port))) for port in range(1, 99)}), rig.health()["warnings"]) == (
        4,
        [],
    )


def few_meters(rig):
    rig.fakes.switches["s1"].max_meters = 256


@pytest.mark.parametrize(
    ("prepare", "room"),
    [
        (few_meters, 127),
        (refusing(OUT_OF_METERS, lambda each, kind, _: kind == "meter" and len(each.meters) > 100), 100),
    ],
    ids=["advertised", "refused"],
)
def test_the_meters_that_fit_are_used_and_the_rest_follow_when_there_is_room(prepare, room):
    def metered(coflow):
        return sum(sent["enforced_by"] == ["meter"] for sent in rig.status(coflow)["flows"])

    rig = Rig(switch(4, 1e9), prepare=prepare)
    first = rig.register(*(flow(1, 2, dst_port=port) for port in range(1, 81)))
    second = rig.register(*(flow(3, 4, dst_port=port) for port in range(1, 81)))
    assert (second["state"], metered(first), metered(second)) == ("active", 80, room - 80)
    assert all(rig.path(sent) for sent in second["flows"])
    rig.run(3)
    assert rig.health()["warnings"][0].startswith(f"switch 0000000000000001: it has meters for only {room} flows")
    rig.end(first, "cancelled")
    rig.run(3)
    assert (metered(second), rig.health()["warnings"]) == (80, [])
    rig.assert_switches_hold_what_is_desired()


@pytest.mark.parametrize(
    ("facts", "capacity_bps", "words"),
    [
        (PortFacts(no_queues=None), 1e9, "1 Gbps is only a guess for ports 1, 2, as nothing gives a speed"),
        (PortFacts(no_queues=None, speed_bps=10e6, is_virtual=True), 1e9, "nothing gives a speed"),
        (PortFacts(no_queues=None, speed_bps=10e9, is_virtual=True), 10e9, "a virtual interface says so"),
    ],
    ids=["no speed", "an old tap", "a veth"],
)
def test_nothing_is_held_to_a_guess_and_each_is_reported_until_it_is_known(facts, capacity_bps, words):
    def prepare(rig):
        rig.facts, rig.fakes.switches["s1"].speed_bps = lambda _port: facts, {}

    rig = Rig(switch(2), prepare=prepare, ovsdb=("unix:none",))
    [sent] = rig.register(flow(1, 2, 10**11))["flows"]
    assert (sent["rate_bps"], sent["enforced_by"], rig.queues) == (pytest.approx(0.97 * capacity_bps), ["meter"], {})
    assert rig.meter_of(sent)[0] >= 400e9
    assert words in rig.health()["warnings"][0]
    rig.facts = lambda _port: PortFacts(no_queues=None, speed_bps=25e9)
    rig.watch(list(rig.core.fabric.capacities.facts))
    rig.run(0.1)
    assert (rig.health()["warnings"], {edge["capacity"] for edge in rig.topology()["edges"]}) == ([], {25e9})


@pytest.mark.parametrize(
    ("version", "fastest_bps"), [(b"3.1.0", 8 * (2**32 - 1)), (b"3.2.0", math.inf), (b"4.0", math.inf)]
)
def test_a_wire_loses_its_gaps_and_a_fast_one_is_shaped_where_open_vswitch_can(version, fastest_bps):
    def prepare(rig):
        rig.facts = lambda _port: PortFacts(no_queues=None)
        rig.fakes.switches["s1"].description = b"Open vSwitch", version

    rig = Rig(switch(2, 100e9), prepare=prepare, ovsdb=("unix:none",))
    [sent] = rig.register(flow(1, 2, 10**11))["flows"]
    [wanted] = rig.queues.values()
    assert (sent["pace_bps"], wanted.capacity_bps) == pytest.approx([0.97 * 100e9 * 1448 / 1538, 100e9 * 1514 / 1538])
    assert wanted.fastest_bps == fastest_bps


def test_small_frames_take_more_of_a_wire_than_their_bytes():
    rig = Rig(switch(2, 1e9), prepare=lambda rig: setattr(rig, "facts", lambda _port: PortFacts()))
    greet(rig)
    rig.run(6, each_tick=lambda: rig.fakes.transfer(flow(1, 2, protocol="udp"), 22 * 25_000, segment_bytes=22))
    wire_bps = 10**6 * (64 + 24) * 8  # a million frames a second
    assert max(edge["load_bps"] for edge in rig.topology()["edges"]) == pytest.approx(wire_bps * 1514 / 1538, rel=0.03)


def test_a_warning_of_what_is_seen_only_now_and_then_clears_once_that_stops():
    rig = Rig(switch(2, 1e9))
    tagged = bytes.fromhex("ffffffffffff 020000000002 8100 0007 88b5") + bytes(46)
    for _ in range(3):
        rig.core.fabric.fleet.greet("192.0.2.1", [1], rig.now_s)
        rig.core.fabric.packet_came(Port(1, 1), tagged, rig.now_s)
        rig.run(15)
        assert len(rig.health()["warnings"]) == 2
    rig.run(16)
    assert rig.health()["warnings"] == []
