"""Packets go where the plan says, and that is quicker than ECMP."""

from itertools import pairwise

import pytest

from corba.coflow import Flow
from tests.dataplane.checks import PAYLOAD_SHARE, assert_on_time, assert_routed_as_planned, await_completion
from tests.testbed import eventually, trunk_bytes
from tests.timing import assert_rate, assert_time
from topology.generators import leaf_spine
from topology.model import Link, Network, Node

pytestmark = pytest.mark.mininet

TRUNK_BPS = 10e6


def two_short_ways_and_a_long_one():
    """h1 to h3 are on l1, and h4 to h6 on l2. The leaves are joined by s1, by s2, and by s3 and s4 in a row."""
    names = [f"h{n}" for n in range(1, 7)] + ["l1", "l2", "s1", "s2", "s3", "s4"]
    cables = [(f"h{n}", "l1" if n <= 3 else "l2", 2 * TRUNK_BPS) for n in range(1, 7)]
    for way in ["s1"], ["s2"], ["s3", "s4"]:
        cables += [(*ends, TRUNK_BPS) for ends in pairwise(["l1", *way, "l2"])]
    links = (Link(names.index(first), names.index(second), bps, bps) for first, second, bps in cables)
    return Network(tuple(Node(name, is_host=name.startswith("h")) for name in names), tuple(links), directed=False)


def test_a_coflow_beats_ecmp_however_ecmp_hashes(emulate):
    """ECMP has only the two shortest ways. We fill all three, each with a large flow and a small one."""
    bed = emulate(two_short_ways_and_a_long_one())
    flows = [Flow(f"h{n}", f"h{n + 3}", size_bytes) for n in (1, 2, 3) for size_bytes in (1_600_000, 800_000)]
    luckiest_s = 8 * sum(flow.size_bytes for flow in flows) / PAYLOAD_SHARE / (2 * TRUNK_BPS)
    transfer = bed.send(flows)
    ours_s = transfer.wait(30)
    assert_on_time(ours_s, transfer.coflow["cct_s"])
    assert_routed_as_planned(transfer.coflow, trunk_bytes(bed.net))
    await_completion(bed, transfer)
    ecmp_s = bed.send(flows, register=False).wait(30)  # last, or the plan would count it as load
    print(f"ours {ours_s:.2f} s, ECMP {ecmp_s:.2f} s ({ours_s / ecmp_s:.2f}), its best hash {luckiest_s:.2f} s")
    assert ecmp_s > 0.98 * luckiest_s
    assert_time(ours_s, below=0.77 * luckiest_s)  # two thirds, with the headroom and a tenth to spare


def test_background_load_is_measured_and_the_next_plan_goes_around_it(emulate):
    bed = emulate(leaf_spine(2, 2, 2, TRUNK_BPS))

    def busy_edges():
        edges = bed.client.topology()["edges"]
        return {(e["source"], e["target"]): e["available"] for e in edges if e["available"] < 4e6}

    bed.net["h1"].cmd("ping -c1 10.0.0.3")
    bed.blast("h1", "h3", 7e6)
    eventually(lambda: len(busy_edges()) == 4)
    transfer = bed.send([Flow("h2", "h4", 2_500_000)])
    [flow] = transfer.coflow["flows"]
    cct_s, _ = await_completion(bed, transfer)
    busy = busy_edges()
    print(f"available on the busy links: {min(busy.values()) / 1e6:.2f} to {max(busy.values()) / 1e6:.2f} Mbit/s of 3")
    assert len(busy) == 4
    assert busy.keys().isdisjoint(pairwise(flow["path"]))
    assert flow["rate_bps"] > 9e6
    for available_bps in busy.values():
        assert_rate(TRUNK_BPS - available_bps, over_s=1, above=6.7e6, below=7.3e6)
    assert_on_time(cct_s, transfer.coflow["cct_s"])
