"""What the switches do while no controller runs, and how the next one finds them."""

from dataclasses import replace
from ipaddress import IPv4Interface

import pytest

from controller.openflow.entries import GATEWAY_MAC
from tests.controller.fake_switch import RefusedError
from tests.controller.rig import Rig, flow
from topology.generators import leaf_spine, switch
from topology.reading import read_network

BAD_SET_FIELD = 2, 13


def answers_to(asker, ip):
    """The MAC addresses that a host is given when it asks for `ip`."""
    asker.frames.clear()
    asker.ask(ip)
    return [frame[22:28] for frame in asker.frames if frame[12:14] == b"\x08\x06" and frame[21] == 2]


def greeted(*arguments, **options):
    rig = Rig(*arguments, **options)
    for host in rig.fakes.hosts.values():
        host.ask(host.ip)
    rig.run(0.5)
    return rig


def test_limits_stand_while_a_controller_runs_and_lapse_within_30_s_of_its_death():
    rig = Rig(leaf_spine(2, 2, 2, 1e9), lending=False, prepare=Rig.allow_queues, ovsdb=("unix:db",))
    first, paused = rig.register(flow(1, 3, 10**12)), rig.register(flow(1, 4, 10**13))
    entries = [id(entry) for entry in rig.coflow_entries()], rig.coflow_entries()  # kept, so that no id is used again
    rig.send([first], 40)
    assert [id(entry) for entry in rig.coflow_entries()] == entries[0]
    rig.kill()
    rig.pass_time(20)
    assert rig.fakes.transfer(paused["flows"][0], 10**6, seconds=1)[0] < 10_000
    rig.pass_time(10)
    assert rig.fakes.transfer(paused["flows"][0], 10**6, seconds=1)[0] == 10**6
    assert not any(rule.queue for each in rig.fakes.switches.values() for rule in each.rules.values())


def test_many_limits_are_renewed_in_turn():
    rig = Rig(switch(2, 1e9))
    coflow = rig.register(*(flow(1, 2, 10**9, dst_port=port) for port in range(1, 301)))
    rig.run(7)
    ages_s = sorted(rig.now_s - rule.added_s for rule in rig.fakes.switches["s1"].rules.values() if rule.timeout_s)
    assert (len(ages_s), len(set(ages_s)), ages_s[-1] < 6) == (coflow["flow_count"], 3, True)


@pytest.mark.parametrize("away_s", [20, 60])
def test_the_next_controller_renews_the_limits_or_puts_them_back(tmp_path, away_s):
    rig = Rig(leaf_spine(2, 2, 2, 1e9), tmp_path / "db", lending=False)
    first, paused = rig.register(flow(1, 3, 10**12)), rig.register(flow(1, 4, 10**13))
    rig.send([first], 1)
    changes = [each.changes for each in rig.fakes.switches.values()]
    rig.kill()
    rig.pass_time(away_s)
    rig.restart()
    rig.send([first], 10)
    assert rig.meter_of(paused["flows"][0])[0] < 80_000
    assert ([each.changes for each in rig.fakes.switches.values()] == changes) == (away_s < 28)


def test_a_muted_port_and_a_watched_interface_are_not_cut_off_for_good():
    rig = greeted(switch(2))
    noisy, other = rig.fakes.hosts.values()
    stranger = b"\x02" * 6
    other.send(stranger + other.mac + b"\x99\x99")
    for _ in range(500):
        noisy.ask("10.9.9.9")
    rig.run(0.1)
    rig.kill()
    frame = other.mac + stranger + b"\x99\x99"
    for away_s, is_heard in (0, False), (30, True):
        rig.pass_time(away_s)
        noisy.send(frame)
        assert (frame in other.frames, bool(answers_to(noisy, other.ip))) == (is_heard, is_heard)


def test_known_hosts_resolve_each_other_and_their_gateway_with_no_controller():
    rig = greeted(gateways=(IPv4Interface("10.0.0.254/24"),))
    rig.fakes.set_link(rig.fakes.end_towards("t0.0", "a0.0"), False)
    rig.run(0.5)
    rig.kill()
    hosts = list(rig.fakes.hosts.values())
    for asker in hosts:
        assert answers_to(asker, "10.0.0.254") == [bytes.fromhex(GATEWAY_MAC.replace(":", ""))]
        assert asker.frames[0][28:42] == bytes([10, 0, 0, 254]) + asker.mac + asker.address
        assert all(answers_to(asker, host.ip) == [host.mac] for host in hosts if host is not asker)


def test_a_switch_that_refuses_the_rules_for_arp_leaves_it_to_the_controller():
    def refuse(kind, entry):
        if kind == "rule" and entry.sets:
            raise RefusedError(BAD_SET_FIELD)

    rig = greeted(switch(2), prepare=lambda rig: setattr(rig.fakes.switches["s1"], "vet", refuse))
    asker, host = rig.fakes.hosts.values()
    assert answers_to(asker, host.ip) == []
    rig.run(0.1)
    assert host.mac in [frame[22:28] for frame in asker.frames]
    [warning] = rig.health()["warnings"]
    assert "its hosts need a running controller" in warning
    rig.assert_switches_hold_what_is_desired()


@pytest.mark.parametrize("when", ["while it is down", "just after it starts"])
def test_a_link_that_is_cut_around_a_restart_is_routed_around_before_every_switch_is_back(tmp_path, when):
    rig = Rig(leaf_spine(4, 2, 1, 1e9), tmp_path / "db", lending=False)
    cut, absent = rig.register(flow(1, 2, 10**11)), rig.register(flow(3, 4, 10**11))
    end, late = rig.path(cut["flows"][0])[0], rig.fakes.hosts["10.0.0.4"].switch
    rig.restart(connect=False)
    if when == "while it is down":
        rig.fakes.set_link(end, False)
    for each in rig.fakes.switches.values():
        if each is not late:
            rig.connect(each)
    rig.run(0.05)
    rig.fakes.set_link(end, False)
    rig.run(0.75)
    assert (bool(rig.path(cut["flows"][0])), rig.health()["settled"]) == (True, False)
    assert rig.meter_of(absent["flows"][0])[0] > 0.9e9
    rig.connect(late)
    rig.run(1)
    assert rig.health()["settled"]


@pytest.mark.parametrize("waits", [False, True])
def test_a_flow_leaves_a_link_whose_capacity_is_0_after_a_restart(tmp_path, waits):
    rig = Rig(leaf_spine(2, 2, 1, 1e9), tmp_path / "db")
    after = [rig.register(flow(2, 1, 10**11))["id"]] if waits else []
    coflow = rig.register(flow(1, 2, 10**11), after=after)
    leaf, spine = coflow["flows"][0]["path"][1:3]
    stated = {"nodes": [{"id": leaf}, {"id": spine}], "edges": [{"source": leaf, "target": spine, "capacity": 0}]}
    rig.config = replace(rig.config, capacities=read_network(stated))
    rig.restart()
    [sent] = rig.status(coflow)["flows"]
    assert (spine in sent["path"], sent["rate_bps"]) == (False, pytest.approx(0 if waits else 0.97e9))


def test_a_link_that_has_failed_in_silence_does_not_hold_the_takeover_for_its_whole_time(tmp_path):
    rig = Rig(leaf_spine(2, 2, 1, 1e9), tmp_path / "db")
    [sent] = rig.register(flow(1, 2, 10**11))["flows"]
    rig.fakes.dropping.add(rig.path(sent)[0])
    rig.restart()
    rig.run(2)
    assert rig.path(sent)


@pytest.mark.parametrize(("dst", "lending", "within_s"), [(3, True, 2), (3, False, 80), (2, True, 80)])
def test_a_coflow_that_was_sent_during_a_long_absence_completes(tmp_path, dst, lending, within_s):
    """At once if its last rule is still there, and otherwise once TCP can no longer be backing off."""
    rig = Rig(leaf_spine(2, 1, 2, 1e9), tmp_path / "db", Rig.allow_queues, lending=lending, ovsdb=("unix:db",))
    coflow = rig.register(flow(1, dst, 10**6))
    rig.kill()
    rig.fakes.transfer(coflow["flows"][0], 10**6)
    rig.pass_time(70)
    rig.restart()
    rig.run(within_s)
    assert rig.status(coflow)["state"] == "completed"
