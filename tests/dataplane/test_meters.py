"""What a paused flow gets past its meter or its queue."""

import socket
import time
from contextlib import suppress

import pytest

from corba.coflow import Coflow, Flow
from tests.dataplane.lax_meters import ignore_meters
from tests.testbed import eventually
from topology.generators import leaf_spine

pytestmark = pytest.mark.mininet(timed=False)


def paused(bed, first, *flows):
    return bed.client.submit(Coflow(bed.addressed(flows), after=(first["id"],)))


def test_only_the_switches_that_ignore_their_meters_are_named_and_no_longer_said_to_enforce(emulate):
    """On l1 the flow has two rules, and on l2 one. Both kinds are on l3, whose meters work."""
    bed = emulate(leaf_spine(3, 1, 4, 10e6, 40e6), controlled=False)
    bed.start_controller()
    for bridge in "l1", "l2":
        ignore_meters(bed, bridge)
    eventually(lambda: bed.controller.log().count("has joined") == 6)
    bed.settle()
    first = bed.client.submit([Flow("h3", "h4", 10**9)])
    pairs = ("h1", "h8"), ("h5", "h6"), ("h9", "h2"), ("h10", "h11")
    coflow = paused(bed, first, *(Flow(src, dst, 10**9, protocol="udp", dst_port=5001) for src, dst in pairs))
    assert [flow["enforced_by"] for flow in coflow["flows"]] == [["meter"]] * 4
    bed.blast("h12", "h11", 2e6)  # so that this port's count looks like a leak
    senders = [bed.open_socket(src, socket.SOCK_DGRAM) for src, _ in pairs]
    for _ in range(700):
        for sender, (_, dst) in zip(senders, pairs, strict=True):
            sender.sendto(bytes(1400), (bed.layout.address(dst), 5001))
        time.sleep(0.01)
    for sender in senders:
        sender.close()
    enforcers = [flow["enforced_by"] for flow in bed.client.status(coflow["id"])["flows"]]
    assert enforcers == [[], [], ["meter"], ["meter"]]
    named = sorted(warning.partition(" (")[0] for warning in bed.client.health()["warnings"])
    assert named == [f"switch {bed.layout.dpid(name)}: it accepts meters and ignores them" for name in ("l1", "l2")]


@pytest.mark.soak
@pytest.mark.parametrize("enforcement", ["auto", "meters", "queues"])
def test_a_paused_flow_leaves_most_of_a_link_of_50_kbits(emulate, enforcement):
    bed = emulate(leaf_spine(2, 1, 3, 10e6, 50e3), enforcement=enforcement)
    first = bed.client.submit([Flow("h1", "h2", 10**9)])  # off the slow link, so that only the pause holds the other
    paused(bed, first, Flow("h3", "h4", 10**6, protocol="udp", dst_port=5001))
    with bed.open_socket("h3", socket.SOCK_DGRAM) as sender, bed.open_socket("h4", socket.SOCK_DGRAM) as receiver:
        receiver.bind(("", 5001))

        def arriving_bps(seconds):
            started_s, count = time.monotonic(), 0
            while time.monotonic() < started_s + seconds:
                sender.sendto(bytes(458), (bed.layout.address("h4"), 5001))  # frames of 500 bytes
                time.sleep(0.01)
                with suppress(BlockingIOError):
                    while receiver.recv(999, socket.MSG_DONTWAIT):
                        count += 1
            return count * 4000 / seconds

        eventually(lambda: arriving_bps(0.1))
        arriving_bps(3)  # the meter's first bucket is 100 kbit, and the link takes over 2 s for that
        rate_bps = arriving_bps(6)
    print(f"{rate_bps:,.0f} bit/s")
    assert 0 < rate_bps < (15e3 if enforcement == "queues" else 5e3)  # no queue of Open vSwitch's has under 12 kbit/s
