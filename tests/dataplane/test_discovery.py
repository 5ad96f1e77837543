import re
import socket
import sys
import time
from dataclasses import replace

import pytest

from corba.client import Client
from corba.coflow import Coflow, Flow
from mininet_scripts.controller_process import ControllerProcess
from mininet_scripts.demo import make_shuffle
from mininet_scripts.namespaces import network_of
from mininet_scripts.traffic import Transfer
from tests.dataplane.checks import assert_on_time, assert_routed_as_planned
from tests.testbed import eventually, trunk_bytes
from tests.timing import assert_rate
from topology.generators import fat_tree, leaf_spine

pytestmark = pytest.mark.mininet

FLOOD = """
import socket, time
sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
sock.bind(("h1-eth0", 0))
head = bytes.fromhex("ffffffffffff 000000000001 0806 0001 0800 0604 0001 000000000001 0a000001 000000000000 0a07")
for number in range(60000):
    sock.send(head + number.to_bytes(2))
    if number % 100 == 0:
        time.sleep(0.005)
"""


def test_ping_works_across_loops_with_no_storm_and_a_flood_stalls_nobody(emulate, scratch):
    bed = emulate(fat_tree(4, 1, 10e6))
    assert bed.net.ping(bed.net.hosts[::2], timeout="3") == 0
    sent = [
        int(n)
        for switch in bed.layout.switches
        for n in re.findall(r"tx pkts=(\d+)", bed.ovs.ofctl("dump-ports", switch))
    ]
    assert max(sent) < 500
    assert {edge["capacity_source"] for edge in bed.client.topology()["edges"]} == {"tc"}

    (scratch / "flood.py").write_text(FLOOD)
    flood = bed.net["h1"].popen([sys.executable, str(scratch / "flood.py")])
    eventually(lambda: "muted" in bed.controller.log())
    transfer = bed.send([Flow("h2", "h16", 1_500_000)])
    assert_on_time(transfer.wait(10), transfer.coflow["cct_s"], late_s=0.2)
    assert flood.wait(60) == 0
    assert bed.client.health()["links"] == 64
    assert "is lost" not in bed.controller.log()


@pytest.mark.parametrize(
    ("network", "links", "least_full", "seconds"),
    [
        pytest.param(leaf_spine(4, 1, 2, 2e6), 8, 8, 8, id="leaf-spine"),
        pytest.param(fat_tree(6, 1, 2e6), 216, 22, 120, id="fat-tree", marks=pytest.mark.soak),
    ],
)
def test_saturated_links_are_not_taken_for_lost(emulate, network, links, least_full, seconds):
    bed = emulate(network)
    hosts = bed.layout.hosts
    for shift in len(hosts) // 2, len(hosts) // 3:
        for number, host in enumerate(hosts):
            bed.blast(host, hosts[(number + shift) % len(hosts)], 1.5e6)
    time.sleep(seconds)
    trunks = [edge for edge in bed.client.topology()["edges"] if edge["source_port"] and edge["target_port"]]
    loads = sorted(edge["load_bps"] / edge["capacity"] for edge in trunks)
    print(f"{sum(load > 0.9 for load in loads)} of {len(trunks)} directed links are full")
    assert len(trunks) == links
    assert "is lost" not in bed.controller.log()
    assert_rate(loads[-least_full], over_s=1, above=0.9)


@pytest.mark.mininet(timed=False)
@pytest.mark.parametrize(
    ("link_bps", "is_stock"),
    [pytest.param(500e3, True, id="stock queues"), pytest.param(100e3, False, id="slow", marks=pytest.mark.soak)],
)
def test_udp_that_overloads_links_loses_none_and_blames_no_bridge(emulate, monkeypatch, link_bps, is_stock):
    if is_stock:  # so that one link's queue takes the whole of the userspace datapath's send buffer
        monkeypatch.setattr("mininet_scripts.openvswitch.OpenVSwitch.widen_buffers", lambda *_: None)
        monkeypatch.setattr("mininet_scripts.building.queue_packets", lambda _: 1000)
    bed = emulate(leaf_spine(3, 2, 2, 10e6, link_bps))
    for src, dst in ("h1", "h3"), ("h2", "h5"), ("h4", "h6"), ("h3", "h2"):
        bed.blast(src, dst, 18 * link_bps)
    time.sleep(9 if is_stock else 20)
    assert re.findall(".*(?:is lost|plain bridge).*", bed.controller.log()) == []
    assert bed.client.health()["links"] == 12
    assert ("probes do not leave it" in bed.controller.log()) == (is_stock and bed.ovs.datapath == "user")


def test_a_coflow_completes_on_a_plain_mininet_leaf_spine_with_unequal_links(ovs, scratch):
    from mininet.link import TCLink
    from mininet.net import Mininet
    from mininet.node import OVSSwitch, RemoteController

    Mininet.inited = True  # or it would change the whole machine's sysctls
    RemoteController.checkListening = lambda _: None  # needs telnet
    net = Mininet(link=TCLink)
    net.addController(RemoteController("c0", port=6653))
    spines = [net.addSwitch(f"s{n}", OVSSwitch, datapath=ovs.datapath) for n in (1, 2)]
    for leaf in (net.addSwitch(f"s{n}", OVSSwitch, datapath=ovs.datapath) for n in (3, 4, 5, 6)):
        for spine, bw in zip(spines, (15, 5), strict=True):
            net.addLink(leaf, spine, bw=bw, txo=False)
        for _ in range(4):
            net.addLink(net.addHost(f"h{len(net.hosts) + 1}"), leaf, bw=10, txo=False)
    controller = ControllerProcess(scratch, "os-ken", {})
    controller.start()
    controller.wait_until_listening()
    net.start()
    ovs.widen_buffers("s1")  # or the first windows of some flows can crowd out the SYNs of others, which costs a second
    client = Client("http://127.0.0.1:8080")
    eventually(lambda: (health := client.health())["links"] == 16 and health["settled"], 120)

    def capacities():
        return {(edge["capacity"], edge["capacity_source"]) for edge in client.topology()["edges"]}

    eventually(lambda: capacities() == {(15e6, "tc"), (5e6, "tc")})

    def open_socket(ip, kind):
        with network_of(net[f"h{ip.split('.')[-1]}"].pid):
            return socket.socket(socket.AF_INET, kind)

    shuffle = make_shuffle([host.IP() for host in net.hosts])  # as in the demo
    flows = [replace(flow, dst_port=5000 + number) for number, flow in enumerate(shuffle.flows)]
    coflow = client.submit(Coflow(tuple(flows)))
    transfer = Transfer(flows, open_socket)
    transfer.pace([flow["pace_bps"] for flow in coflow["flows"]])
    transfer.start()
    measured_s = transfer.wait(90)
    assert coflow["cct_s"] < 1.15 * coflow["lower_bound_s"]  # the wider spine alone would take 1.33
    assert_on_time(measured_s, coflow["cct_s"])
    assert_routed_as_planned(coflow, trunk_bytes(net))
    assert client.wait(coflow["id"], 20)["state"] == "completed"
    assert "ERROR" not in controller.log()
