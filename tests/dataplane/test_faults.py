import os
import signal
import time
from itertools import permutations

import pytest

from corba.coflow import Flow
from mininet_scripts.namespaces import run_tool
from tests.dataplane.checks import assert_on_time, await_clean_switches, await_completion
from tests.testbed import eventually, sent_bytes
from tests.timing import assert_rate, assert_time
from topology.generators import leaf_spine, switch

pytestmark = pytest.mark.mininet

NETWORK = leaf_spine(2, 2, 4, 10e6, uplink_bps=25e6)  # one spine can carry it all, so a fault costs only its outage


def start(emulate, size_bytes=3_500_000, **options):
    bed = emulate(NETWORK, enforcement="auto", **options)
    transfer = bed.send([Flow(src, dst, size_bytes) for src, dst in [("h1", "h5"), ("h2", "h6"), ("h3", "h4")]])
    eventually(lambda: transfer.received_bytes[0] > 700_000)
    return bed, transfer, transfer.coflow["flows"][0]["path"]


def finish(bed, transfer, late_s):
    cct_s, _ = await_completion(bed, transfer)
    assert_on_time(cct_s, transfer.coflow["cct_s"], late_s=late_s)
    await_clean_switches(bed)


@pytest.mark.parametrize("how", ["down", "no-forward"])
def test_a_link_cut_in_mid_transfer_is_routed_around(emulate, how):
    bed, transfer, path = start(emulate)
    bridge, interface = bed.name(path[1]), bed.interface(path[1], path[2])
    port = bed.ovs.vsctl("get", "Interface", interface, "ofport").strip()

    def is_turned():
        [rule] = (rule for rule in bed.flows(bridge) if "nw_src=10.0.0.1," in rule)
        return not rule.endswith(f"output:{port}")

    assert not is_turned()
    cut_s = time.monotonic()
    bed.cut(path[1], path[2]) if how == "down" else bed.ovs.ofctl("mod-port", bridge, port, how)
    eventually(is_turned)
    turned_s = time.monotonic() - cut_s
    print(f"new rules within {turned_s * 1000:.0f} ms of the cut")
    assert_time(turned_s, below=0.5)
    finish(bed, transfer, late_s=0.5)


@pytest.mark.parametrize("hop", [2, 3], ids=["spine", "last"])
def test_a_switch_restart_in_mid_transfer_loses_nothing(emulate, hop):
    bed, transfer, path = start(emulate, backend="os-ken")
    bed.restart_switch(path[hop])
    finish(bed, transfer, late_s=2)  # the switch's next call, and TCP's doubling timeout
    assert f"switch {path[hop]} has gone" in bed.controller.log()


def test_traffic_goes_on_while_a_killed_controller_is_replaced(emulate):
    bed, transfer, _ = start(emulate, 8_000_000)
    bed.controller.kill()
    bed.start_controller(settle=False)
    silences_s = []
    while not transfer.ends_within(0.02):
        silences_s.append(transfer.silent_s)
    print(f"longest silence: {max(silences_s) * 1000:.0f} ms")
    assert_time(max(silences_s), below=0.2)  # TCP's shortest timeout
    finish(bed, transfer, late_s=0)
    assert "taken over, active" in bed.controller.log()


def test_deleted_entries_come_back_and_a_strangers_stay(emulate):
    bed, transfer, path = start(emulate)
    bridge = bed.name(path[1])
    bed.ovs.ofctl("del-flows", bridge)
    bed.ovs.ofctl("del-meters", bridge)
    bed.ovs.ofctl("add-flow", bridge, "cookie=7,priority=5,udp,tp_dst=9,actions=drop")
    eventually(lambda: any("nw_src=10.0.0.1," in rule and "meter" in rule for rule in bed.flows(bridge)))
    finish(bed, transfer, late_s=2)  # a second until the next count of rules, and TCP's doubling timeout
    assert any(rule.startswith("cookie=0x7,") for rule in bed.flows(bridge))


def test_steady_udp_comes_back_when_deleted_rules_do(emulate):
    """With no rules, a broadcast leaves a wide drop in the datapath's cache, which overlaps the flows' own entries.

    The operator's rule has such entries looked at first, so that Open vSwitch 3.1 mends them in place of the flows'.
    """
    bed = emulate(switch(6, 10e6), enforcement="meters")
    hosts, bridge = bed.layout.hosts, bed.layout.switches[0]
    bed.ovs.ofctl("add-flow", bridge, "priority=65100,ipv6,actions=drop")
    run_tool("ovs-appctl", "revalidator/purge")
    chatter = [bed.net[host].popen(["ping", "-q", "-w", "30", "-i", "0.05", f"ff02::1%{host}-eth0"]) for host in hosts]
    time.sleep(0.3)
    pairs = list(permutations(hosts, 2))
    bed.client.submit([{"src": src, "dst": dst, "size": 10**9, "protocol": "udp"} for src, dst in pairs])
    for pair in pairs:
        bed.blast(*pair, 2e5)

    def passing():
        cached = run_tool("ovs-appctl", "dpctl/dump-flows").splitlines()
        return sum("ipv4(src=10." in line and "proto=17" in line and "actions:meter" in line for line in cached)

    eventually(lambda: passing() == len(pairs))
    for _ in range(2):  # the second time, the cache has been swept before
        os.kill(bed.controller.pid, signal.SIGSTOP)
        bed.ovs.ofctl("del-flows", bridge, "cookie=0xc0ba000000000000/0xffff000000000000")
        eventually(lambda: not passing())
        for host in hosts:
            bed.net[host].cmd("ping -b -c 1 -W 0.01 10.255.255.255")
        os.kill(bed.controller.pid, signal.SIGCONT)
        eventually(lambda: passing() == len(pairs), 6)
    before = [sent_bytes(bed.interface(bridge, host)) for host in hosts]
    time.sleep(1)
    for host, before_bytes in zip(hosts, before, strict=True):
        assert_rate(8 * (sent_bytes(bed.interface(bridge, host)) - before_bytes), over_s=1, above=4.5 * 2e5)
    for ping in chatter:
        ping.terminate()
