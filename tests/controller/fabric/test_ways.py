"""What tracing costs, and what happens without an answer. tests/dataplane/test_routers.py has real routers."""

from ipaddress import IPv4Interface

import pytest

from controller.fabric.frames import Ping
from tests.controller.fabric.test_fabric import greet
from tests.controller.rig import Rig, flow
from topology.generators import leaf_spine


def pings(rig):
    return sum(Ping.of(frame) is not None for host in rig.fakes.hosts.values() for frame in host.frames)


def test_one_ping_answers_for_a_whole_subnet_and_reaches_nobody_else(rig):
    greet(rig)
    rig.register(flow(1, 32))
    started_s = rig.now_s
    rig.register(*(flow(number, number + 1) for number in range(2, 31)))
    assert (pings(rig), rig.now_s - started_s) == (1, pytest.approx(0.025))


def test_hosts_that_answer_no_ping_are_waited_for_once(rig):
    greet(rig)
    rig.fakes.hosts["10.0.0.1"].macs.clear()
    waits_s = []
    for src in 1, 2:
        started_s = rig.now_s
        assert rig.path(rig.register(flow(src, 32))["flows"][0])
        waits_s.append(rig.now_s - started_s)
    assert waits_s == pytest.approx([0.35, 0.025], abs=0.03)


def make_router(rig, host):
    """Have a host pass on the pings that others send it."""
    take_frame = host.take_frame

    def route(frame):
        take_frame(frame)
        if frame[:6] == host.mac and Ping.of(frame) and frame[30:34] != host.address:
            host.send(host.macs[frame[30:34]] + host.mac + frame[12:])

    host.take_frame = route


def test_a_flow_follows_its_hosts_routes_when_they_change_and_over_a_restart(tmp_path):
    rig = Rig(leaf_spine(3, 1, 1, 1e9), tmp_path / "db", ovsdb=("unix:none",), prepare=Rig.allow_queues)
    greet(rig)
    src, dst, router = rig.fakes.hosts.values()
    make_router(rig, router)
    coflow = rig.register(flow(1, 2))
    assert router.ip not in coflow["flows"][0]["path"]
    src.macs = src.macs | {dst.address: router.mac}
    rig.run(11)
    [sent] = rig.status(coflow)["flows"]
    assert [node for node in sent["path"] if "." in node] == [src.ip, router.ip, dst.ip]
    assert (len(sent["links"]), sent["enforced_by"], sent["rate_bps"]) == (8, ["meter", "queue"], pytest.approx(0.97e9))
    changes = [each.changes for each in rig.fakes.switches.values()]
    rig.restart()
    rig.run(2)
    assert rig.status(coflow)["flows"] == [sent]
    assert [each.changes for each in rig.fakes.switches.values()] == changes
    rig.assert_desired_follows_from_the_ledger()


def test_the_rules_of_gateways_read_back_as_they_were_sent():
    rig = Rig(gateways=(IPv4Interface("10.0.0.14/28"), IPv4Interface("10.0.0.30/28")))
    greet(rig)
    assert "claims 10.0.0.14, for which the switches route" in rig.health()["warnings"][0]
    assert rig.path(rig.register(flow(1, 17))["flows"][0])
    changes = [each.changes for each in rig.fakes.switches.values()]
    rig.run(12)
    assert [each.changes for each in rig.fakes.switches.values()] == changes
    rig.assert_switches_hold_what_is_desired()
