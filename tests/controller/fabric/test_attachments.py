"""What a silent coflow says of a host with a VLAN tag or a bond."""

import pytest

from tests.controller.fabric.test_fabric import greet
from tests.controller.fake_network import BROADCAST
from tests.controller.rig import Rig, flow
from topology.generators import switch
from topology.links import Port


def ask_with_a_tag(host):
    question = bytes.fromhex("8100 0007 0806 0001 0800 0604 0001") + host.mac + host.address + bytes(6) + b"\n\0\0\x09"
    host.send(BROADCAST + host.mac + question)


def speak_lacp(host):
    host.send(bytes.fromhex("0180c2000002") + host.mac + bytes.fromhex("8809 0101") + bytes(108))


def reason_after(*acts):
    rig = Rig(switch(2))
    greet(rig)
    coflow = rig.register(flow(1, 2))
    for act, number in acts:
        act(rig.fakes.hosts[f"10.0.0.{number}"])
    rig.run(7)
    return rig.status(coflow)["reason"]


@pytest.mark.parametrize("number", [1, 2], ids=["sender", "receiver"])
@pytest.mark.parametrize(
    ("act", "words"), [(ask_with_a_tag, "sends frames tagged for VLAN 7"), (speak_lacp, "is on an LACP bond")]
)
def test_it_names_the_host_and_how_it_is_attached(act, words, number):
    assert f"10.0.0.{number} {words}" in reason_after((act, number))


def test_a_tag_is_not_blamed_if_both_hosts_have_it_or_it_has_gone():
    plain = reason_after()
    assert reason_after((ask_with_a_tag, 1), (ask_with_a_tag, 2)) == plain
    assert reason_after((ask_with_a_tag, 1), (lambda host: host.ask("10.0.0.2"), 1)) == plain


def test_the_switchs_own_bond_is_named_and_not_said_to_leave_lacp_unanswered():
    rig = Rig(switch(2))
    greet(rig)
    speak_lacp(host := rig.fakes.hosts["10.0.0.1"])
    rig.run(0.1)
    rig.facts = lambda port: rig.shaped(port, bond="pair")
    rig.watch([Port(host.switch.dpid, host.port)])
    rig.run(0.1)
    speak_lacp(host)
    coflow = rig.register(flow(1, 2))
    rig.run(7)
    [warning] = rig.health()["warnings"]
    assert "the members of bond pair are separate ports" in warning
    assert "10.0.0.1 is on the switch's bond pair" in rig.status(coflow)["reason"]


def test_a_tagged_frame_that_comes_back_from_a_flood_is_not_blamed_on_that_port():
    rig = Rig(switch(2))
    sender, echoing = rig.fakes.hosts.values()
    ask_with_a_tag(sender)
    rig.run(0.1)
    [echo] = (frame for frame in echoing.frames if frame[6:12] == sender.mac)
    echoing.send(echo)
    rig.run(0.1)
    assert [warning.split()[1] for warning in rig.health()["warnings"]] == [f"{Port(1, sender.port)}"]
