"""Classes order real TCP."""

import pytest

from corba.client import RefusedError
from corba.coflow import Flow
from tests.controller.ports.rig import wire_rates_bps
from tests.dataplane.checks import PAYLOAD_SHARE, await_completion
from tests.testbed import eventually
from tests.timing import assert_rate, assert_time
from topology.generators import leaf_spine

pytestmark = pytest.mark.mininet

LINK_BPS = 10e6
ONE_TRUNK = leaf_spine(2, 1, 3, LINK_BPS)
PORTS = 6 + 4


def classed(emulate, **options):
    bed = emulate(ONE_TRUNK, enforcement="priorities", **options)
    eventually(lambda: len(bed.queues()) == 8 * PORTS and "u32" in bed.tc("filter", bed.interface("l1", "s1")))
    return bed


def transactions(bed):
    return bed.ovs.vsctl("get", "Open_vSwitch", ".", "next_cfg")


@pytest.mark.parametrize(("backend", "tcp"), [("ryu", "cubic"), ("os-ken", "bbr")])
def test_a_small_coflow_passes_a_large_one_which_then_recovers_and_ovsdb_is_left_alone(emulate, backend, tcp):
    bed = classed(emulate, backend=backend)
    before = transactions(bed)
    large = bed.send([Flow("h1", "h4", 10**9) for _ in range(3)], paced=False, congestion_control=tcp)
    alone_bps = sum(wire_rates_bps(large, seconds=1, after_s=0.5))
    small = bed.send([Flow("h2", "h5", 2 * 10**6)], paced=False, congestion_control=tcp)
    assert small.coflow["flows"][0]["enforced_by"] == ["priority"]
    assert [meter for meter in bed.meters() if "kbps" in meter] == []
    small_s, _ = await_completion(bed, small)
    after_bps = sum(wire_rates_bps(large, seconds=1, after_s=0.5))
    ideal_s = 8 * 2e6 / PAYLOAD_SHARE / LINK_BPS
    print(f"the small took {small_s / ideal_s:.2f} of its time alone; the large had {alone_bps:.0f}, {after_bps:.0f}")
    assert transactions(bed) == before
    assert_time(small_s, below=1.2 * ideal_s)  # four times, if nothing ordered them
    assert_rate(min(alone_bps, after_bps), over_s=1, above=0.9 * LINK_BPS)


def test_unregistered_traffic_keeps_a_quarter_and_its_delay_and_cannot_starve_a_coflow(emulate):
    bed = classed(emulate)
    coflow = bed.send([Flow("h1", "h4", 10**9) for _ in range(4)], paced=False)
    wire_rates_bps(coflow, seconds=0.1, after_s=0.5)
    ping_s = float(bed.net["h3"].cmd("ping -q -c 10 -i 0.05", bed.net["h6"].IP()).split("/")[-3]) / 1000
    other = bed.send([Flow("h2", "h5", 10**9)], register=False)
    (other_bps,) = wire_rates_bps(other, seconds=2, after_s=0.5)
    other.stop()
    bed.blast("h2", "h5", LINK_BPS)
    flooded_bps = sum(wire_rates_bps(coflow, seconds=2, after_s=0.5))
    print(f"ping {ping_s * 1000:.1f} ms; other TCP had {other_bps:.0f} bit/s; beside UDP the coflow {flooded_bps:.0f}")
    assert_time(ping_s, below=0.015)  # 60 ms, if it waited behind the coflow
    assert_rate(other_bps, over_s=2, above=0.22 * LINK_BPS, below=0.3 * LINK_BPS)
    assert_rate(flooded_bps, over_s=2, above=0.7 * LINK_BPS)


def test_the_earliest_deadline_is_kept_against_a_flood_and_rivals_on_its_own_link(emulate):
    bed = classed(emulate)
    bed.send([Flow("h1", "h2", 10**9) for _ in range(3)], paced=False)
    bed.send([Flow("h3", "h6", 10**8)], paced=False, weight=1000)
    flows = [Flow("h1", "h4", 3 * 10**6)]
    with pytest.raises(RefusedError) as refused:
        bed.send(flows, deadline_s=3)
    deadline_s = refused.value.earliest_deadline_s
    promised = bed.send(flows, paced=False, deadline_s=deadline_s)
    bed.blast("h2", "h5", LINK_BPS)
    measured_s, _ = await_completion(bed, promised)
    print(f"promised {deadline_s:.2f} s, measured {measured_s:.2f} s")
    assert_time(measured_s, below=deadline_s)


def test_the_order_holds_over_a_crash_and_a_change_of_mode_leaves_nothing_behind(emulate):
    bed = classed(emulate)
    tree = bed.interface("l1", "s1")
    behind = bed.send([Flow("h1", "h4", 10**9) for _ in range(3)], paced=False)
    ahead = bed.send([Flow("h2", "h5", 10**8)], paced=False)
    bed.controller.kill()
    (meanwhile_bps,) = wire_rates_bps(ahead, seconds=1, after_s=0.3)
    bed.start_controller()
    (after_bps,) = wire_rates_bps(ahead, seconds=1, after_s=1)
    assert_rate(min(meanwhile_bps, after_bps), over_s=1, above=0.85 * LINK_BPS)

    bed.controller.kill()
    bed.controller.options["enforcement"] = "auto"
    bed.start_controller()
    eventually(lambda: bed.client.status(behind.coflow["id"])["flows"][0]["enforced_by"] == ["meter", "queue"])
    for transfer in ahead, behind:
        bed.client.cancel(transfer.coflow["id"])
    eventually(lambda: not bed.queues() and "htb 5:1" in bed.tc("class", tree))
    assert [rule for rule in bed.flows() if "dscp" in rule and "icmp" not in rule] == []
