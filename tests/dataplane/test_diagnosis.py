"""Real faults, all at once on one network, and what each coflow says of its own."""

import socket
import time

import pytest

from corba.coflow import Flow
from mininet_scripts.namespaces import network_of
from tests.testbed import eventually
from topology.generators import leaf_spine

pytestmark = pytest.mark.mininet(timed=False)


def test_each_silent_coflow_says_why_and_none_is_taken_for_completed(emulate):
    bed = emulate(leaf_spine(2, 1, 10, 10e6, 200e6), idle_timeout_s=7)
    address, coflows = bed.layout.address, {}

    def register(words, number, size_bytes=200_000, **more):
        flow = Flow(f"h{number}", f"h{number + 10}", size_bytes, **{"dst_port": 5001} | more)
        coflows[words] = bed.client.submit([flow])["id"]  # by the hosts' names
        return flow

    def send(number, size_bytes, dst_port=5001):
        return bed.send([Flow(f"h{number}", f"h{number + 10}", size_bytes, dst_port=dst_port)], register=False)

    def socket_on(host, kind):
        with network_of(bed.net[host].pid):
            return socket.socket(socket.AF_INET, kind)

    # Ordinary traffic with the flow's match has only just ended.
    send(1, 600_000).wait(10)
    register("never started: 10.0.0.1 has sent none of it", 1, 20_000)

    register("stopped part-way, at 72% of its size", 2)
    send(2, 144_000)

    register("that fit no flow; unless its sender is only late, check its ports and its protocol", 3)
    send(3, 200_000, dst_port=5002)

    register("name no port if its datagrams are fragmented", 4, protocol="udp")
    with socket_on("h4", socket.SOCK_DGRAM) as sock:
        for _ in range(10):
            sock.sendto(bytes(8000), (address("h14"), 5001))

    register("is lost on the way: its packets enter", 5)
    bed.ovs.ofctl("add-flow", "s1", f"priority=40000,tcp,nw_src={address('h5')},actions=drop")
    register("turn checksum offload off" if bed.ovs.datapath == "user" else "see that something listens", 6)
    bed.net["h6"].cmd("ethtool -K h6-eth0 tx on")
    connecting = {number: socket_on(f"h{number}", socket.SOCK_STREAM) for number in (5, 6)}
    for number, sock in connecting.items():
        sock.setblocking(False)
        sock.connect_ex((address(f"h{number + 10}"), 5001))

    bed.net["h7"].cmd("ip route add 10.0.0.17 via 10.0.0.254")
    register("10.0.0.7 asks for 10.0.0.254, which nobody has", 7)

    # It names no port, so it matches the handshake and the ACKs of a transfer the other way.
    register("never started: 10.0.0.8 has sent none of it", 8, 3000 * 4, dst_port=None)
    bed.send([Flow("h18", "h8", 2_000_000)], register=False).wait(10)

    bed.net["h9"].cmd("ip route add 10.0.0.19 via 10.0.0.10")
    bed.net["h10"].cmd("sysctl -w net.ipv4.ip_forward=0")
    register("10.0.0.9 sends it to 10.0.0.10, which does not pass it on", 9)

    first = next(iter(coflows.values()))
    assert eventually(lambda: (status := bed.client.status(first))["reason"] and status)["state"] == "active"
    started_s = time.monotonic()
    for words, coflow_id in coflows.items():
        status = bed.client.wait(coflow_id, 30 - (time.monotonic() - started_s))
        assert (status["state"], words in (status["reason"] or "")) == ("failed", True), status
