import pytest

from tests.controller.fabric.test_fabric import greet
from tests.controller.fake_network import BROADCAST
from tests.controller.rig import Rig, flow
from topology.generators import leaf_spine

OTHER = b"\x88\xb5"  # a type that is kept for experiments


def copies(rig, frame):
    return [host.frames.count(frame) for host in rig.fakes.hosts.values()]


@pytest.mark.parametrize("dst", [BROADCAST, bytes.fromhex("333300000001"), bytes.fromhex("020000009999")])
def test_each_other_host_gets_a_frame_once_each_time_that_it_is_sent(rig, dst):
    sender = rig.fakes.hosts["10.0.0.1"]
    for count in 1, 2:
        sender.send(frame := dst + sender.mac + OTHER + b"hello")
        rig.run(0.1)
        assert copies(rig, frame) == [0] + [count] * 31


def test_a_frame_that_keeps_coming_back_to_its_own_port_dies_out(rig):
    sender = rig.fakes.hosts["10.0.0.1"]
    for _ in range(20):
        sender.send(frame := BROADCAST + sender.mac + OTHER)
    rig.run(0.1)
    assert max(copies(rig, frame)) == 8


def test_nobody_answers_for_an_address_that_its_host_has_given_up(rig):
    greet(rig)
    asker, leaver = rig.fakes.hosts["10.0.0.1"], rig.fakes.hosts["10.0.0.32"]
    leaver.address = bytes([10, 0, 0, 99])
    rig.run(1)
    asker.frames.clear()
    asker.ask("10.0.0.32"), asker.ask("10.0.0.31")
    rig.run(4)
    assert [frame[31] for frame in asker.frames if frame[12:14] == b"\x08\x06" and frame[21] == 2] == [31]


def test_frames_for_bridges_themselves_are_not_carried(rig):
    sender = rig.fakes.hosts["10.0.0.1"]
    sender.send(frame := bytes.fromhex("0180c2000000") + sender.mac + b"\0\x26" + bytes(38))
    rig.run(0.1)
    assert not any(copies(rig, frame))


def test_a_broadcast_makes_no_storm_over_links_that_are_not_known(rig):
    for port in list(rig.core.fabric.links.peer)[::3]:
        rig.core.fabric.links.drop(port)
    sender = rig.fakes.hosts["10.0.0.1"]
    sender.send(frame := BROADCAST + sender.mac + OTHER)
    rig.run(0.5)
    assert max(copies(rig, frame)) == 1
    assert rig.health()["warnings"] == []


def test_an_interface_that_only_answers_gets_rules_and_keeps_them_over_a_restart(rig):
    greet(rig, 1)
    asker, silent, bystander = (rig.fakes.hosts[f"10.0.0.{number}"] for number in (1, 32, 17))

    def talk(number):
        asker.send(frame := silent.mac + asker.mac + OTHER + bytes([number]))
        rig.run(0.1)
        silent.send(answer := asker.mac + silent.mac + OTHER + bytes([number]))
        rig.run(0.1)
        assert (silent.frames.count(frame), asker.frames.count(answer)) == (1, 1)
        return frame in bystander.frames

    assert [talk(number) for number in range(3)] == [True, False, False]
    rig.restart()
    assert not any(talk(number) for number in range(3, 80))
    assert all("eth_src" not in rule.fields for rule in asker.switch.rules.values())


def test_nothing_crosses_a_partition():
    rig = Rig(leaf_spine(2, 1, 2, 1e9))
    greet(rig)
    rig.fakes.set_link(rig.fakes.end_towards("l1", "s1"), False)
    rig.run(0.1)
    near, _, far, _ = rig.fakes.hosts.values()
    near.frames.clear(), far.frames.clear()
    near.ask(far.ip)
    near.send(far.mac + near.mac + b"\x08\x00\x45" + bytes(11) + near.address + far.address)
    near.send(broadcast := BROADCAST + near.mac + OTHER)
    rig.run(1)
    assert copies(rig, broadcast) == [0, 1, 0, 0]
    assert [frame for frame in far.frames if frame[12:14] != b"\x88\xcc"] == []
    assert not any(far.mac in frame for frame in near.frames)
    assert rig.path(flow(1, 3)) is None


def test_floods_keep_to_a_budget_and_say_so(rig, monkeypatch):
    monkeypatch.setattr("controller.fabric.relay._COPIES_BURST", 100)
    sender, last = rig.fakes.hosts["10.0.0.1"], rig.fakes.hosts["10.0.0.32"]
    for number in range(10):
        sender.send(BROADCAST + sender.mac + OTHER + bytes([number]))
    rig.run(0.1)
    assert sum(frame[12:14] == OTHER for frame in last.frames) == 4
    assert "some are dropped" in rig.health()["warnings"][0]
