import time

import pytest

from corba.coflow import Flow
from tests.dataplane.checks import await_clean_switches, await_completion
from tests.testbed import eventually
from topology.generators import leaf_spine

pytestmark = pytest.mark.mininet(timed=False)

NETWORK = leaf_spine(2, 2, 2, 10e6)


def resolves(bed, src, dst):
    """Whether a ping passes between two hosts that have forgotten all their neighbours."""
    for host in src, dst:
        bed.net[host].cmd("ip neigh flush all")
    return " 0% packet loss" in bed.net[src].cmd(f"ping -c 1 -W 2 {bed.layout.address(dst)}")


def test_after_sigkill_hosts_still_find_each_other_and_a_paused_flow_is_free_within_30_s(emulate):
    bed = emulate(NETWORK, subnets=True, enforcement="auto", lending=False)
    assert resolves(bed, "h2", "h1") and resolves(bed, "h2", "h4")
    first = bed.client.submit(list(bed.addressed([Flow("h1", "h3", 10**6)])))
    paused = bed.send([Flow("h1", "h4", 4 * 10**6)], paced=False)
    assert (paused.coflow["state"], paused.coflow["flows"][0]["enforced_by"]) == ("waiting", ["meter", "queue"])
    port = bed.interface("l2", "h4")
    eventually(lambda: "u32" in bed.tc("filter", port))
    bed.controller.kill()
    killed_s = time.monotonic()
    assert resolves(bed, "h2", "h1") and resolves(bed, "h2", "h4")
    time.sleep(20 - (time.monotonic() - killed_s))
    assert paused.received_bytes[0] < 400_000

    def has_lapsed():
        rules = [rule for rule in bed.flows() if "nw_src" in rule and ("meter" in rule or "queue" in rule)]
        return not rules and "flowid" not in bed.tc("filter", port)

    eventually(has_lapsed, 10)
    print(f"limits gone {time.monotonic() - killed_s:.1f} s after the kill")
    paused.wait(30)  # at its meter's rate it would need seven minutes
    assert resolves(bed, "h3", "h1")
    bed.start_controller()
    for coflow in first, paused.coflow:
        bed.client.complete(coflow["id"])
    await_clean_switches(bed)


def test_a_link_that_is_cut_while_it_is_down_is_routed_around_when_it_is_back(emulate):
    bed = emulate(NETWORK)
    transfer = bed.send([Flow("h1", "h3", 4 * 10**6)], paced=False)
    bed.controller.kill()
    bed.cut(*transfer.coflow["flows"][0]["path"][1:3])
    bed.start_controller(settle=False)
    eventually(lambda: bed.client.health()["switches"] == 4)
    eventually(lambda: "1 flows rerouted" in bed.controller.log(), 10)  # a takeover that waits takes 15 s
    await_completion(bed, transfer)
