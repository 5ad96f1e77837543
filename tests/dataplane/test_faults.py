import time

import pytest

from corba.coflow import Flow
from tests.dataplane.checks import await_clean_switches, await_completion
from tests.testbed import eventually
from topology.generators import fat_tree

pytestmark = pytest.mark.mininet


def start(emulate, size_bytes=6_000_000, **options):
    bed = emulate(fat_tree(4, 1, 10e6), enforcement="auto", **options)
    transfer = bed.send([Flow(src, dst, size_bytes) for src, dst in [("h1", "h9"), ("h5", "h13"), ("h3", "h4")]])
    eventually(lambda: transfer.received_bytes[0] > 1_000_000)
    return bed, transfer, transfer.coflow["flows"][0]["path"]


def finish(bed, transfer):
    cct_s, _ = await_completion(bed, transfer)
    print(f"planned {transfer.coflow['cct_s']:.2f} s, measured {cct_s:.2f} s")
    await_clean_switches(bed)


def test_a_link_cut_in_mid_transfer_is_routed_around(emulate):
    bed, transfer, path = start(emulate)
    bridge, interface = bed.name(path[1]), bed.interface(path[1], path[2])
    port = bed.ovs.vsctl("get", "Interface", interface, "ofport").strip()

    def is_turned():
        [rule] = (rule for rule in bed.flows(bridge) if "nw_src=10.0.0.1," in rule)
        return not rule.endswith(f"output:{port}")

    assert not is_turned()
    cut_s = time.monotonic()
    bed.cut(path[1], path[2])
    eventually(is_turned)
    print(f"new rules within {(time.monotonic() - cut_s) * 1000:.0f} ms of the cut")
    finish(bed, transfer)


@pytest.mark.parametrize("hop", [3, 5], ids=["core", "last"])
def test_a_switch_restart_in_mid_transfer_loses_nothing(emulate, hop):
    bed, transfer, path = start(emulate, backend="os-ken")
    bed.restart_switch(path[hop])
    finish(bed, transfer)
    assert f"switch {path[hop]} has gone" in bed.controller.log()


def test_traffic_goes_on_while_a_killed_controller_is_replaced(emulate):
    bed, transfer, _ = start(emulate, 14_000_000)
    bed.controller.kill()
    bed.start_controller(settle=False)
    silences_s = []
    while not transfer.ends_within(0.02):
        silences_s.append(transfer.silent_s)
    print(f"longest silence: {max(silences_s) * 1000:.0f} ms")
    assert max(silences_s) < 1
    finish(bed, transfer)
    assert "taken over, active" in bed.controller.log()


def test_deleted_entries_come_back_and_a_strangers_stay(emulate):
    bed, transfer, path = start(emulate)
    bridge = bed.name(path[1])
    bed.ovs.ofctl("del-flows", bridge)
    bed.ovs.ofctl("del-meters", bridge)
    bed.ovs.ofctl("add-flow", bridge, "cookie=7,priority=5,udp,tp_dst=9,actions=drop")
    eventually(lambda: any("nw_src=10.0.0.1," in rule and "meter" in rule for rule in bed.flows(bridge)))
    finish(bed, transfer)
    assert any(rule.startswith("cookie=0x7,") for rule in bed.flows(bridge))
