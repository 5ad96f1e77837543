"""What is made of probes that go missing."""

import random
from dataclasses import replace

import pytest

from tests.controller.fabric.test_fabric import greet
from tests.controller.rig import Rig, flow
from topology.generators import leaf_spine


@pytest.fixture
def rig():
    """Two hosts of one leaf keep a port busy."""
    rig = Rig(leaf_spine(3, 2, 2, 1e9))
    greet(rig)
    rig.each_tick = lambda: rig.fakes.transfer(flow(1, 2), 10_000)
    rig.run(6)
    return rig


def ends(rig, *pairs):
    return {rig.fakes.end_towards(*each) for pair in pairs for each in (pair, pair[::-1])}


def all_ends(rig):
    return ends(rig, *((leaf, spine) for leaf in ("l1", "l2", "l3") for spine in ("s1", "s2")))


def test_a_slow_link_is_busy_with_one_full_frame_a_second(rig):
    rig.fakes.dropping.add(end := rig.fakes.end_towards("l1", "s1"))
    far, port = rig.fakes.far[end]
    for _ in range(15):
        far.rx_packets[port] += 1
        far.rx_bytes[port] += 1514
        rig.run(1)
        assert rig.health()["links"] == 12


@pytest.mark.parametrize("loss", [0.6, 0.9, 1])
def test_links_are_kept_while_their_switches_cannot_send(rig, loss):
    rng, every = random.Random(1), sorted(all_ends(rig), key=lambda end: (end[0].dpid, end[1]))
    for _ in range(120):
        rig.fakes.stuck = {end for end in every if rng.random() < loss}
        rig.run(0.5)
        assert rig.health()["links"] == 12
    assert loss < 1 or sum("probes do not leave it" in warning for warning in rig.health()["warnings"]) == 5
    rig.fakes.stuck = set()
    rig.run(6)
    assert rig.health()["warnings"] == []


def test_ports_that_cannot_send_lose_their_links_if_others_of_their_switch_can(rig):
    rig.fakes.stuck = ends(rig, ("l1", "s1"), ("l1", "s2"))
    rig.run(8)
    assert rig.health()["links"] == 8


def test_links_that_lose_what_is_sent_are_lost_even_all_at_once(rig):
    rig.fakes.dropping = all_ends(rig)
    rig.run(8)
    assert rig.health()["links"] == 0


def test_a_link_that_comes_back_one_way_first_is_not_taken_for_a_bridge(rig):
    rig.fakes.dropping = ends(rig, ("l1", "s1"))
    rig.run(8)
    rig.fakes.dropping.remove(rig.fakes.end_towards("l1", "s1"))
    for _ in range(60):
        rig.run(1)
        assert (rig.health()["links"], rig.health()["warnings"]) == (10, [])


def test_a_flooded_frame_that_comes_back_late_over_a_link_not_yet_found_moves_no_host(rig):
    """The host's rules would lead round in a loop, and it would keep the link from being found."""
    rig.fakes.dropping = ends(rig, ("l2", "s2"))
    rig.run(8)
    host, (spine, port) = rig.fakes.hosts["10.0.0.3"], rig.fakes.end_towards("s2", "l2")
    spine.take_frame(port, bytes.fromhex("333300000002") + host.mac + b"\x86\xdd")
    rig.run(0.1)
    assert rig.core.fabric.hosts.by_ip[host.ip].port == (host.switch.dpid, host.port)


def test_a_host_that_only_seems_to_be_on_a_links_port_does_not_keep_the_link_from_being_found():
    rig = Rig(leaf_spine(2, 1, 2, 1e9))
    rig.fakes.dropping = ends(rig, ("l2", "s1"))
    rig.run(8)
    host, hosts = rig.fakes.hosts["10.0.0.3"], rig.core.fabric.hosts
    replace(host, **dict(zip(("switch", "port"), rig.fakes.end_towards("s1", "l2"), strict=True))).ask(host.ip)
    rig.run(0.1)
    assert hosts.by_ip[host.ip].port.dpid != host.switch.dpid
    rig.fakes.dropping = set()
    rig.run(4)
    assert (hosts.by_ip[host.ip].port, rig.health()["links"]) == ((host.switch.dpid, host.port), 4)
