"""A registered job leaves room for other traffic, and a sender that gave way comes back."""

import re
import socket
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from corba.coflow import Flow
from tests.controller.ports.rig import wire_rates_bps
from tests.dataplane.checks import PAYLOAD_SHARE
from tests.testbed import eventually
from tests.timing import assert_rate, assert_time
from topology.generators import switch

pytestmark = pytest.mark.mininet

LINK_BPS = 10e6
ENDLESS = 10**9
KEEPS_TO_ITS_METER = pytest.mark.xfail(reason="with no queue to hold it in, BBR keeps to a meter's rate", strict=True)


def request_times_s(bed, src, dst, count):
    """Each opens a connection and sends 1 kB, of which it waits for the receipt."""
    times_s = []
    with bed.open_socket(dst) as listener:
        listener.bind((bed.layout.address(dst), 0))
        listener.listen()
        for _ in range(count):
            with bed.open_socket(src) as client:
                started_s = time.monotonic()
                client.connect(listener.getsockname())
                client.sendall(bytes(1000))
                with listener.accept()[0] as server:
                    server.recv(1000, socket.MSG_WAITALL)
            times_s.append(time.monotonic() - started_s)
            time.sleep(0.05)
    return times_s


@pytest.mark.parametrize("enforcement", ["auto", "priorities"])
def test_a_copy_and_a_ping_pass_beside_three_registered_senders_and_a_flood_takes_no_more(emulate, enforcement):
    bed = emulate(switch(5, LINK_BPS), enforcement=enforcement)
    job = bed.send([Flow(src, "h5", ENDLESS) for src in ("h1", "h2", "h3")], paced=False)
    copy = bed.send([Flow("h4", "h5", ENDLESS)], register=False)
    pings = bed.net["h4"].popen("ping -c 20 -i 0.1 -W 1 10.0.0.5", text=True)
    (copy_bps,) = wire_rates_bps(copy, after_s=0.5)
    ping_s = statistics.median(map(float, re.findall(r"time=([\d.]+)", pings.communicate()[0]))) / 1000
    copy.stop()
    bed.blast("h4", "h5", LINK_BPS)
    job_bps = sum(wire_rates_bps(job))
    print(f"copy {copy_bps:.0f} bit/s, ping {ping_s:.3f} s; the job beside a flood {job_bps:.0f} bit/s")
    assert_rate(copy_bps, over_s=2, above=0.6 * LINK_BPS / 4)
    assert_time(ping_s, below=0.07)  # a full queue of stock Mininet's takes 60 ms
    assert_rate(job_bps, over_s=2, above=0.7 * LINK_BPS)


def test_a_request_does_not_wait_with_a_paused_coflow_that_names_no_port(emulate):
    bed = emulate(switch(3, LINK_BPS), enforcement="auto")
    large = bed.client.submit([{"src": "h1", "dst": "h3", "size": ENDLESS}])
    paused = bed.send([Flow("h1", "h3", ENDLESS)], register=False)
    eventually(lambda: paused.received_bytes[0] > 300_000)
    ahead = bed.send([Flow("h2", "h3", ENDLESS // 10)], paced=False)
    (ahead_bps,) = wire_rates_bps(ahead, seconds=1.5)
    assert bed.client.status(large["id"])["state"] == "waiting"
    times_s = request_times_s(bed, "h1", "h3", 15)
    print(f"ahead {ahead_bps:.0f} bit/s; requests", *(f"{each:.3f}" for each in times_s))
    assert_rate(ahead_bps, over_s=1.5, above=0.85 * LINK_BPS)
    assert_time(statistics.median(times_s), below=0.05)


@pytest.mark.parametrize(
    ("enforcement", "link_bps", "runs"),
    [
        ("auto", LINK_BPS, 1),
        pytest.param("auto", LINK_BPS, 7, marks=pytest.mark.soak),
        pytest.param("priorities", LINK_BPS, 7, marks=pytest.mark.soak),
        pytest.param("meters", 5 * LINK_BPS, 7, marks=[pytest.mark.soak, KEEPS_TO_ITS_METER]),
    ],
)
def test_bbr_comes_back_after_a_small_coflow_has_overtaken_it_on_its_senders_link(emulate, enforcement, link_bps, runs):
    """Three senders do so at once, each at another moment."""
    bed = emulate(switch(9, link_bps), enforcement=enforcement)
    large_s, small_s = 4.0, 2.0

    def send(src, dst, seconds):
        flow = Flow(f"h{src}", f"h{dst}", round(seconds * link_bps * PAYLOAD_SHARE / 8))
        return bed.send([flow], paced=False, congestion_control="bbr")

    def overtake(number):
        src = 3 * (number % 3) + 1
        large = send(src, src + 1, large_s)
        time.sleep(0.5 + number * 0.618 % 1 * 0.5)
        send(src, src + 2, small_s).wait(30)
        return large.wait(30)

    with ThreadPoolExecutor(3) as senders:
        times_s = [each for run in range(runs) for each in senders.map(overtake, range(3 * run, 3 * run + 3))]
    print("over the ideal:", *(f"{each / (large_s + small_s):.2f}" for each in times_s))
    assert_time(max(times_s), below=1.2 * (large_s + small_s))
