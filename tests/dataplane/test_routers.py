"""Several subnets: joined by a Linux router, or by the switches."""

import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from corba.coflow import Flow
from mininet_scripts.demo import make_shuffle
from tests.dataplane.checks import (
    PAYLOAD_SHARE,
    assert_on_time,
    assert_routed_as_planned,
    await_clean_switches,
    await_completion,
)
from tests.testbed import eventually, sent_bytes, trunk_bytes
from topology.generators import fat_tree, leaf_spine
from topology.reading import read_network

pytestmark = pytest.mark.mininet

LINK_BPS = 10e6


def join_interfaces(bed, router, other):
    """Make two hosts one router, which has the interface of `other` too."""
    node, name = bed.net[router], bed.net[other].intf().name
    bed.net[other].cmd("ip link set", name, "netns", node.pid)
    node.cmd(f"ip address add {bed.layout.interfaces[other]} dev {name}; ip link set {name} up")
    node.cmd(f"tc qdisc replace dev {name} root tbf rate {LINK_BPS:.0f} burst 15k latency 1s")


def route_through(bed, router, gateway_of):
    bed.net[router].cmd("sysctl -w net.ipv4.ip_forward=1")
    for host, gateway in gateway_of.items():
        bed.net[host].cmd("ip route replace default via", gateway)


def test_a_router_that_alone_joins_two_switches_carries_a_coflow_through_a_restart(emulate):
    hosts = [{"id": f"h{number}", "kind": "host"} for number in range(1, 6)]
    links = [("h1", "s1"), ("h2", "s1"), ("h3", "s1"), ("h4", "s2"), ("h5", "s2")]
    network = {"nodes": [*hosts, {"id": "s1"}, {"id": "s2"}], "edges": [{"source": a, "target": b} for a, b in links]}
    bed = emulate(read_network(network, LINK_BPS), subnets=True, gateways="", enforcement="auto", controlled=False)
    join_interfaces(bed, "h3", "h5")
    route_through(bed, "h3", {"h1": "10.0.1.4", "h2": "10.0.1.4", "h4": "10.0.2.3"})
    bed.start_controller()
    transfer = bed.send([Flow("h1", "h4", 3_000_000), Flow("h2", "h4", 1_500_000), Flow("h4", "h1", 1_000_000)])
    sent = transfer.coflow["flows"]
    assert sent[0]["path"] == [
        "10.0.1.2",
        bed.layout.dpid("s1"),
        "10.0.1.4",
        sent[0]["path"][3],
        bed.layout.dpid("s2"),
        "10.0.2.2",
    ]
    assert [flow["rate_bps"] for flow in sent[:2]] == pytest.approx(
        [0.97 * LINK_BPS * part / 3 for part in (2, 1)], rel=0.01
    )
    eventually(lambda: all(transfer.received_bytes))  # ARP needs the controller
    bed.controller.kill()
    bed.start_controller()
    assert_on_time(await_completion(bed, transfer)[0], transfer.coflow["cct_s"])
    await_clean_switches(bed)


def test_a_flow_through_a_router_on_the_fabric_goes_through_it_and_on_time(emulate):
    """The router has one link, to a third leaf. Both hosts' routes cross it, though a shorter path joins them."""
    bed = emulate(leaf_spine(3, 2, 1, LINK_BPS), subnets=True, gateways="", enforcement="auto")
    bed.net["h3"].cmd("ip address add 10.0.1.1/24 dev h3-eth0; ip address add 10.0.2.1/24 dev h3-eth0")
    bed.net["h3"].cmd("sysctl -w net.ipv4.conf.all.send_redirects=0 net.ipv4.conf.h3-eth0.send_redirects=0")
    route_through(bed, "h3", {})
    bed.send([Flow("h1", "h2", 10_000)], register=False).wait(10)
    transfer = bed.send([Flow("h1", "h2", 1_500_000), Flow("h2", "h1", 1_000_000)])
    assert_on_time(await_completion(bed, transfer)[0], transfer.coflow["cct_s"])
    assert transfer.coflow["cct_s"] == pytest.approx(8 * 2_500_000 / PAYLOAD_SHARE / (0.97 * LINK_BPS), rel=0.01)
    assert sent_bytes(bed.interface("l3", "h3")) > 2_500_000
    await_clean_switches(bed)


def test_the_switches_route_a_fat_tree_with_a_subnet_for_each_rack(emulate):
    bed = emulate(fat_tree(4, 1, LINK_BPS), subnets=True, enforcement="auto")
    assert bed.net.pingAll(timeout="3") == 0
    assert " 0% packet loss" in bed.net["h1"].cmd("ping -c 1 -W 3 10.0.8.1")
    transfer = bed.send(make_shuffle(bed.layout.hosts).flows)
    assert_on_time(await_completion(bed, transfer)[0], transfer.coflow["cct_s"])
    assert_routed_as_planned(transfer.coflow, trunk_bytes(bed.net))
    await_clean_switches(bed)


def test_a_flow_through_nat_is_followed_as_far_as_the_router_and_completes(emulate):
    bed = emulate(leaf_spine(3, 1, 1, LINK_BPS), subnets=True, gateways="", enforcement="auto", idle_timeout_s=6)
    router = bed.net["h3"]
    router.cmd("ip address add 10.0.1.1/24 dev h3-eth0; ip address add 10.0.2.1/24 dev h3-eth0")
    router.cmd("sysctl -w net.ipv4.conf.all.send_redirects=0 net.ipv4.conf.h3-eth0.send_redirects=0")
    rules = "table ip nat { chain out { type nat hook postrouting priority 100; ip saddr 10.0.1.0/24 masquerade; }; }"
    assert not router.cmd(f"nft '{rules}'")
    route_through(bed, "h3", {})
    with bed.open_socket("h2") as listener, bed.open_socket("h1") as sender, ThreadPoolExecutor() as pool:
        listener.bind(("10.0.2.2", 5001))
        listener.listen()
        coflow = bed.client.submit([{"src": "10.0.1.2", "dst": "10.0.2.2", "dst_port": 5001, "size": 1_500_000}])
        sender.connect(listener.getsockname())
        pool.submit(sender.sendall, bytes(1_500_000))
        receiver, (source, _) = listener.accept()
        with receiver:
            assert (len(receiver.recv(1_500_000, socket.MSG_WAITALL)), source) == (1_500_000, "10.0.2.1")
    status = bed.client.wait(coflow["id"], 20)
    assert (status["state"], status["reason"], status["delivered_bytes"]) == ("completed", None, 1_500_000)
    await_clean_switches(bed)
