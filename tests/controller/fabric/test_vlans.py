"""Hosts 1 and 3 are in VLAN 10, host 2 is in VLAN 20, and host 4 has no tag. Each leaf has two."""

import itertools
from ipaddress import IPv4Interface

import pytest

from controller.api.service import RefusalError
from controller.fabric import vlan_guards
from controller.openflow.entries import GATEWAY_MAC, Priority
from tests.controller.fabric.test_fabric import answers_heard_by, greet
from tests.controller.fake_network import BROADCAST
from tests.controller.rig import Rig, flow
from topology.generators import leaf_spine


def tag(rig, vlans):
    hosts = ((rig.fakes.hosts[f"10.0.0.{number}"], vlan) for number, vlan in vlans.items())
    by_port = {(host.switch.dpid, host.port): vlan for host, vlan in hosts}
    rig.facts = lambda port: rig.shaped(port, vlan=by_port.get(port, 0))
    rig.watch(list(rig.core.fabric.capacities.facts))
    rig.run(0.1)


def tagged(**options):
    rig = Rig(leaf_spine(2, 2, 2, 1e9), **options)
    tag(rig, {1: 10, 2: 20, 3: 10})
    greet(rig)
    return rig


def joined(rig):
    return [pair for pair in itertools.permutations((1, 2, 3, 4), 2) if rig.path(flow(*pair))]


def guards(rig):
    return [
        rule for each in rig.fakes.switches.values() for rule in each.rules.values() if rule.priority == Priority.VLAN
    ]


def test_hosts_are_joined_as_their_tags_are_now():
    rig = tagged()
    assert joined(rig) == [(1, 3), (3, 1)]
    tag(rig, {1: 10, 2: 20, 3: 20})
    assert joined(rig) == [(2, 3), (3, 2)]
    tag(rig, {})
    assert (len(joined(rig)), guards(rig), rig.health()["settled"]) == (12, [], True)
    assert sum(rule.priority == Priority.KNOWN_ARP for rule in rig.fakes.switches["l1"].rules.values()) == 4
    rig.assert_switches_hold_what_is_desired()


@pytest.mark.parametrize("dst_mac", [BROADCAST, bytes.fromhex("020000000099")], ids=["broadcast", "unknown"])
def test_a_flooded_frame_stays_in_its_vlan(dst_mac):
    rig = tagged()
    sender, *others = rig.fakes.hosts.values()
    sender.send(frame := dst_mac + sender.mac + b"\x88\xb5" + bytes(46))
    rig.run(0.1)
    assert [frame in host.frames for host in others] == [False, True, False]


def test_arp_is_heard_and_answered_only_within_a_vlan():
    rig = tagged()
    asker, *others = rig.fakes.hosts.values()
    for host in rig.fakes.hosts.values():
        host.frames.clear()
    for host in others:
        asker.ask(host.ip)
    rig.run(3.5)
    assert answers_heard_by(asker) == [others[1].mac + others[1].address]
    assert [any(frame[12:14] == b"\x08\x06" for frame in host.frames) for host in others] == [False, True, False]
    [warning] = rig.health()["warnings"]
    assert "is in VLAN 10 and asks for 10.0.0.4, which is in VLAN 0" in warning


def test_a_coflow_between_two_vlans_is_refused_with_their_numbers():
    with pytest.raises(RefusalError, match="their ports are in VLANs 10 and 20"):
        tagged().register(flow(1, 2))


def test_a_live_flow_stops_while_its_hosts_are_in_two_vlans():
    rig = tagged()
    coflow = rig.register(flow(1, 3, 10**12))
    tag(rig, {1: 10, 3: 20})
    rig.run(0.5)
    assert (rig.path(coflow["flows"][0]), rig.status(coflow)["state"]) == (None, "waiting")
    tag(rig, {1: 20, 3: 20})
    rig.run(0.5)
    assert rig.path(coflow["flows"][0]) and rig.status(coflow)["state"] == "active"


def test_a_gateway_routes_between_vlans_even_to_a_host_that_has_not_spoken():
    rig = Rig(leaf_spine(2, 2, 2, 1e9), gateways=(IPv4Interface("10.0.0.2/30"), IPv4Interface("10.0.0.5/30")))
    tag(rig, {1: 10, 4: 20})
    src, dst = rig.fakes.hosts["10.0.0.1"], rig.fakes.hosts["10.0.0.4"]
    packet = b"\x08\x00" + bytes(12) + src.address + dst.address + b"hello"
    src.send(bytes.fromhex(GATEWAY_MAC.replace(":", "")) + src.mac + packet)
    rig.run(0.2)
    assert any(frame.endswith(packet) for frame in dst.frames)
    assert rig.register(flow(1, 4))["state"] == "active"


def test_a_new_controller_neither_joins_vlans_nor_cuts_a_link_that_it_has_yet_to_find():
    rig = tagged()
    rig.restart(connect=False)
    for names in ("l1", "l2"), ("s1", "s2"):
        for name in names:
            rig.connect(rig.fakes.switches[name])
        for _ in range(12):
            rig.run(0.5 if "l1" in names else 1)
            assert joined(rig) == [(1, 3), (3, 1)]
    rig.assert_switches_hold_what_is_desired()


def test_an_address_in_two_vlans_is_warned_of():
    rig = tagged()
    twin = rig.fakes.hosts["10.0.0.2"]
    twin.address = rig.fakes.hosts["10.0.0.1"].address
    twin.ask("10.0.0.1")
    rig.run(0.1)
    assert "10.0.0.1 has answered in two VLANs" in rig.health()["warnings"][0]


def test_vlans_that_would_take_too_many_rules_are_warned_of(monkeypatch):
    monkeypatch.setattr(vlan_guards, "MOST_GUARDS", 9)
    rig = tagged()
    assert not guards(rig)
    assert "would take 10 rules" in rig.health()["warnings"][0]
