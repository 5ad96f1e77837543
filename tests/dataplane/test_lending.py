"""A rate is a promise and not a ceiling, unless lending is off."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from corba.coflow import Flow
from tests.controller.ports.rig import wire_rates_bps
from tests.testbed import sent_bytes
from tests.timing import around, assert_rate, assert_time
from topology.generators import leaf_spine

pytestmark = pytest.mark.mininet

LINK_BPS = 10e6
ONE_TRUNK = leaf_spine(2, 1, 2, LINK_BPS)


def register(bed, *flows):
    """Register flows and send nothing. Returns them with their ports, and the coflow."""
    flows = bed.addressed(flows)
    return flows, bed.client.submit(list(flows))


@pytest.mark.parametrize("enforcement", ["meters", "auto"])
def test_bbr_borrows_from_a_silent_coflow_gives_way_to_it_and_recovers(emulate, enforcement):
    """The two share their sender's own link, where only a meter can order them."""
    bed = emulate(ONE_TRUNK, enforcement=enforcement)
    first, _ = register(bed, Flow("h1", "h3", 50_000_000))
    time.sleep(0.7)  # until it counts as idle; before that, BBR would start with the pause that is tried below
    behind = bed.send([Flow("h1", "h2", 10**9)], paced=False, congestion_control="bbr")
    assert behind.coflow["flows"][0]["rate_bps"] == 0
    (borrowed_bps,) = wire_rates_bps(behind, seconds=1, after_s=1.5)
    ahead = bed.send(first, register=False)
    (ahead_bps,) = wire_rates_bps(ahead, seconds=2, after_s=1)
    ahead.stop()
    stopped_s = time.monotonic()
    while wire_rates_bps(behind, seconds=0.4, after_s=0)[0] < 0.85 * LINK_BPS and time.monotonic() < stopped_s + 15:
        pass
    recovered_s = time.monotonic() - stopped_s
    print(f"borrowed {borrowed_bps:.0f} bit/s; the first then had {ahead_bps:.0f}; back after {recovered_s:.1f} s")
    assert_rate(borrowed_bps, over_s=1, above=0.85 * LINK_BPS)
    assert_rate(ahead_bps, over_s=2, above=0.85 * LINK_BPS)  # half, if nothing ordered them
    assert_time(recovered_s, below=5)  # from a trickle it takes over 15 s


def test_without_lending_each_flow_is_held_to_its_rate_on_an_idle_network(emulate):
    """The third flow sends nothing, so the trunk has room that the others must not take."""
    bed = emulate(ONE_TRUNK, enforcement="auto", lending=False)
    sizes = [("h1", "h3", 4 * 10**8), ("h2", "h4", 2 * 10**8), ("h1", "h4", 4 * 10**8)]
    flows, coflow = register(bed, *(Flow(*each) for each in sizes))
    planned_bps = [flow["rate_bps"] for flow in coflow["flows"][:2]]
    rates_bps = wire_rates_bps(bed.send(flows[:2], register=False), seconds=3)
    print(f"planned {[round(rate) for rate in planned_bps]}, measured {[round(rate) for rate in rates_bps]} bit/s")
    assert planned_bps == pytest.approx([0.4 * 0.97 * LINK_BPS, 0.2 * 0.97 * LINK_BPS], rel=0.01)
    for rate_bps, each_bps in zip(rates_bps, planned_bps, strict=True):
        assert_rate(rate_bps, over_s=3, **around(each_bps, 0.05))


def test_ten_coflows_a_second_do_not_inflate_a_meter(emulate):
    bed = emulate(leaf_spine(2, 1, 3, 2 * LINK_BPS), enforcement="meters", lending=False)
    address = bed.layout.address

    def udp(src, dst, size_bytes):
        return {"src": address(src), "dst": address(dst), "size": size_bytes, "protocol": "udp"}

    # The first flow has 30% of the trunk, less whatever a small coflow takes of it.
    coflow = bed.client.submit([udp("h1", "h4", 3 * 10**9), udp("h2", "h5", 7 * 10**9)])
    most_bps, port = coflow["flows"][0]["rate_bps"], bed.interface("l2", "h4")
    bed.blast("h1", "h4", 1.9 * LINK_BPS)
    granted_bps = set()

    def come_and_go():
        small = bed.client.submit([udp("h3", "h6", 20_000), udp("h5", "h6", 100_000)])
        granted_bps.add(bed.client.status(coflow["id"])["flows"][0]["rate_bps"])
        time.sleep(0.03)
        bed.client.cancel(small["id"])

    time.sleep(0.3)
    before_bytes, started_s = sent_bytes(port), time.monotonic()
    with ThreadPoolExecutor(1) as pool:
        for _ in range(40):
            pool.submit(come_and_go)
            time.sleep(0.1)
    passed_bps = 8 * (sent_bytes(port) - before_bytes) / (time.monotonic() - started_s)
    print(f"granted {min(granted_bps):.0f} to {most_bps:.0f} bit/s, passed {passed_bps:.0f}")
    assert min(granted_bps) < 0.9 * most_bps
    assert_rate(passed_bps, over_s=4, above=min(granted_bps), below=1.1 * most_bps)
