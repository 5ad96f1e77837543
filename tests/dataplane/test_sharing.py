"""Flows get the rates that they were given, and coflows go in the policy's order."""

import re
import time

import pytest

from corba.coflow import Coflow, Flow
from corba.simulation import simulate
from mininet_scripts.measuring import Sending, measure
from mininet_scripts.replaying import replay
from tests.dataplane.checks import PAYLOAD_SHARE, assert_on_time, await_clean_switches, await_completion
from tests.testbed import eventually, sent_bytes
from tests.timing import around, assert_rate, assert_time
from topology.generators import leaf_spine

pytestmark = pytest.mark.mininet

LINK_BPS = 10e6
RECOVERY_S = 0.4  # what TCP can lose to timeouts once a meter has dropped a whole window
ONE_TRUNK = leaf_spine(2, 1, 2, LINK_BPS)  # from h1 and h2 to h3 and h4, no route avoids another


def test_meters_split_a_link_as_planned_between_senders_that_never_slow_down(emulate):
    bed = emulate(ONE_TRUNK, enforcement="meters")
    sizes = {("h1", "h3"): "300 MB", ("h2", "h4"): "100 MB"}
    address = bed.layout.address
    coflow = bed.client.submit(
        [
            {"src": address(src), "dst": address(dst), "size": size, "protocol": "udp"}
            for (src, dst), size in sizes.items()
        ]
    )
    for src, dst in sizes:
        bed.blast(src, dst, 0.9 * LINK_BPS)
    ports = [bed.interface("l2", dst) for _, dst in sizes]
    time.sleep(0.5)  # for the meters' bursts to be spent
    before, started_s = [sent_bytes(port) for port in ports], time.monotonic()
    time.sleep(2)
    after, elapsed_s = [sent_bytes(port) for port in ports], time.monotonic() - started_s
    rates_bps = [8 * (end - start) / elapsed_s for start, end in zip(before, after, strict=True)]
    planned_bps = [flow["rate_bps"] for flow in coflow["flows"]]
    print(f"planned {[round(rate) for rate in planned_bps]}, counted {[round(rate) for rate in rates_bps]} bit/s")
    assert planned_bps == pytest.approx([0.75 * 0.97 * LINK_BPS, 0.25 * 0.97 * LINK_BPS], rel=0.01)
    # A full queue might split the link like that by chance, but it would drop 4 packets in 9.
    sent, dropped = re.search(r"(\d+) pkt \(dropped (\d+)", bed.tc("qdisc", bed.interface("l1", "s1"))).groups()
    assert int(dropped) < 0.1 * int(sent)
    for rate_bps, each_bps in zip(rates_bps, planned_bps, strict=True):
        assert_rate(rate_bps, over_s=elapsed_s, **around(each_bps / 0.97, 0.05))  # they borrow the headroom


@pytest.mark.parametrize(
    ("enforcement", "pacings"), [("meters", [True, False]), ("auto", [False])], ids=["meters", "auto"]
)
def test_a_small_coflow_overtakes_a_large_one_and_both_complete(emulate, enforcement, pacings):
    """They share the trunk and both senders. Left alone, the small one would take twice as long."""
    bed = emulate(ONE_TRUNK, enforcement=enforcement)
    small = Coflow((Flow("h1", "h3", 800_000), Flow("h2", "h4", 800_000)))
    for paced in pacings:
        alone_s = measure(bed, small, Sending(paced=paced)).measured_cct_s
        large = bed.send([Flow("h1", "h3", 1_600_000), Flow("h2", "h4", 1_600_000)], paced=paced)
        eventually(lambda: sum(large.received_bytes) > 500_000)  # noqa: B023
        before_bytes = sum(large.received_bytes)
        behind_s = measure(bed, small, Sending(paced=paced)).measured_cct_s
        leaked_share = 8 * (sum(large.received_bytes) - before_bytes) / behind_s / LINK_BPS
        large_s, status = await_completion(bed, large)
        counted_s = status["measured_cct_s"]
        print(f"{paced=}: small {alone_s:.2f} s alone, {behind_s:.2f} s behind ({behind_s / alone_s:.2f})")
        print(f"large: {leaked_share:.0%} of the link meanwhile; {large_s:.2f} s, by the counters {counted_s:.2f} s")
        assert_time(behind_s, below=1.1 * alone_s + (0 if paced else RECOVERY_S))
        assert_rate(leaked_share, over_s=behind_s, below=0.2)
        assert_time(counted_s, above=large_s - 0.75, below=large_s + 0.75)  # the counters' lag
        await_clean_switches(bed)


def test_the_simulator_foretells_several_coflows(emulate):
    arrivals = [
        (0.0, Coflow((Flow("h1", "h5", 4_000_000), Flow("h2", "h6", 4_000_000)))),
        (0.6, Coflow((Flow("h1", "h7", 2_000_000), Flow("h2", "h8", 2_000_000)))),
        (1.0, Coflow((Flow("h3", "h7", 400_000), Flow("h4", "h7", 400_000)))),
        (3.5, Coflow((Flow("h3", "h5", 1_000_000), Flow("h4", "h6", 1_000_000)))),
    ]
    payload_bps = 0.97 * PAYLOAD_SHARE * LINK_BPS  # what headroom and headers leave
    model = leaf_spine(2, 2, 4, payload_bps, 2 * payload_bps)
    foretold_s = [outcome.cct_s for outcome in simulate(model, arrivals)]
    unordered_s = [outcome.cct_s for outcome in simulate(model, arrivals, policy="fair")]
    bed = emulate(leaf_spine(2, 2, 4, LINK_BPS, 2 * LINK_BPS))
    measured_s = [measurement.measured_cct_s for measurement in replay(bed, arrivals, Sending())]
    for foretold, measured, pauses in zip(foretold_s, measured_s, (2, 1, 0, 0), strict=True):
        assert_on_time(measured, foretold, late_s=0.1 + pauses * RECOVERY_S)
    for foretold, unordered in zip(foretold_s[1:], unordered_s[1:], strict=True):
        assert unordered > 1.45 * foretold, "these arrivals no longer tell an order from none"


def test_a_flow_that_sends_more_than_it_declared_gets_all_of_it_through(emulate):
    bed = emulate(ONE_TRUNK)
    [flow] = bed.addressed([Flow("h1", "h3", 3_500_000)])
    coflow = bed.client.submit([{"src": flow.src, "dst": flow.dst, "dst_port": flow.dst_port, "size": 100_000}])
    at_full_rate_s = 8 * flow.size_bytes / PAYLOAD_SHARE / LINK_BPS
    assert_on_time(bed.send([flow], register=False).wait(30), at_full_rate_s, late_s=RECOVERY_S)
    assert bed.client.wait(coflow["id"], 10)["state"] == "completed"
    await_clean_switches(bed)


def test_an_all_to_all_that_names_no_ports_keeps_to_its_plan(emulate):
    """Each flow's meter also sees the ACKs of the flow the other way."""
    bed = emulate(leaf_spine(4, 2, 1, LINK_BPS), enforcement="meters")
    hosts = bed.layout.hosts
    pairs = [(src, dst) for src in hosts for dst in hosts if src != dst]
    flows = bed.addressed(Flow(src, dst, 1_500_000 if src < dst else 300_000) for src, dst in pairs)
    coflow = bed.client.submit([{"src": flow.src, "dst": flow.dst, "size": flow.size_bytes} for flow in flows])
    assert_on_time(bed.send(flows, register=False).wait(60), coflow["cct_s"], late_s=2 * RECOVERY_S)
    assert bed.client.wait(coflow["id"], 20)["state"] == "completed"
