"""Real packets wait in the queue of their class, whether the controller made the queues or the operator did."""

import re
import time
from pathlib import Path

import pytest

from controller.ports.messages import CLASS_QUEUE_IDS
from corba.coflow import Flow
from mininet_scripts.namespaces import run_tool
from tests.controller.ports.rig import LINK_BPS, PAYLOAD_SHARE, arrived_bytes
from tests.testbed import eventually
from tests.timing import assert_rate

pytestmark = pytest.mark.mininet

PAGE = Path(__file__).parents[3] / "docs" / "switch-queues.md"
OPTIONS = {"enforcement": "priorities", "policy": "fifo", "algorithm": "corba-fast"}  # it runs uncompiled too
SPAN_S = 1.2


def endless(bed, src, dst, **how):
    return bed.send([Flow(src, dst, 10**9)], paced=False, **how)


def shares_of_link(transfers, after_s=0.8):
    """What each takes for SPAN_S, once it has had time to start."""
    time.sleep(after_s)
    before, started_s = [arrived_bytes(transfer)[0] for transfer in transfers], time.monotonic()
    time.sleep(SPAN_S)
    link_bytes = (time.monotonic() - started_s) * LINK_BPS * PAYLOAD_SHARE / 8
    return [(arrived_bytes(each)[0] - start) / link_bytes for each, start in zip(transfers, before, strict=True)]


def class_bytes(bed, interface):
    """By queue id."""
    classes = re.findall(r"class htb 1:(\w+) parent .*\n Sent (\d+) bytes", bed.tc("class", interface))
    return {int(minor, 16) - 1: int(sent) for minor, sent in classes}


def test_the_better_class_wins_on_a_switch_that_did_not_mark_it(emulate):
    bed = emulate(f"leafspine:leaves=3,spines=1,hosts=2,capacity={LINK_BPS:.0f}", **OPTIONS)
    shared = bed.interface("s1", "l3")
    eventually(lambda: class_bytes(bed, shared).keys() == {0, *CLASS_QUEUE_IDS})
    first, second = endless(bed, "h1", "h5"), endless(bed, "h3", "h6")
    assert ("u32" in bed.tc("filter", shared)) == (bed.ovs.datapath == "user")
    ahead, behind = shares_of_link([first, second])
    print(f"shares of the link: {ahead:.3f}, {behind:.3f}")
    assert_rate(ahead, over_s=SPAN_S, above=0.8)
    assert_rate(behind, over_s=SPAN_S, below=0.12)

    second_bytes, counted = second.received_bytes[0], class_bytes(bed, shared)
    used = [counted[queue_id] * PAYLOAD_SHARE for queue_id in CLASS_QUEUE_IDS if counted[queue_id]]
    assert len(used) == 2, counted
    assert used[0] == pytest.approx(first.received_bytes[0], rel=0.2)
    assert used[1] >= second_bytes > 0


def set_up_as_the_manual_says(port, way):
    describe, on_openvswitch, on_linux, sort = re.findall(r"^```bash\n(.*?)^```$", PAGE.read_text(), re.M | re.S)
    describe = re.sub(r"^PORT=.*\nRATE=.*", f"PORT={port}\nRATE={LINK_BPS:.0f}", describe)
    assert port in describe
    run_tool("bash", "-euc", describe + {"openvswitch": on_openvswitch, "linux": on_linux}[way] + sort)


@pytest.mark.parametrize("way", ["openvswitch", "linux"])
def test_marks_alone_order_coflows_on_ports_that_are_set_up_as_the_manual_says(emulate, way):
    bed = emulate(f"switch:ports=4,capacity={LINK_BPS:.0f}", ovsdb="", **OPTIONS)
    (switch,) = bed.net.switches
    hosts = "h1", "h2", "h3", "h4"
    for host in hosts[:3]:
        bed.net[host].cmd("ping -c 1 -W 5 10.0.0.4")

    def warnings():
        return bed.client.health()["warnings"]

    eventually(lambda: "marks do nothing on ports 1, 2, 3, 4 (tc shows a single queue)" in "".join(warnings()))
    assert len(warnings()) == 1
    for host in hosts:
        set_up_as_the_manual_says(bed.interface(switch.name, host), way)
    eventually(lambda: not warnings())
    eventually(lambda: {edge["capacity"] for edge in bed.client.topology()["edges"]} == {LINK_BPS})

    first, second = endless(bed, "h1", "h4"), endless(bed, "h2", "h4")
    ahead, behind = shares_of_link([first, second])
    other = endless(bed, "h3", "h4", register=False)
    beside_tcp, unmarked = shares_of_link([first, other])
    bed.blast("h3", "h4", LINK_BPS)
    (beside_flood,) = shares_of_link([first], after_s=0.2)
    print(f"shares of the link: {ahead=:.3f} {behind=:.3f} {beside_tcp=:.3f} {unmarked=:.3f} {beside_flood=:.3f}")
    assert_rate(ahead, over_s=SPAN_S, above=0.8)
    assert_rate(behind, over_s=SPAN_S, below=0.12)
    assert_rate(unmarked, over_s=SPAN_S, above=0.18, below=0.32)
    assert_rate(min(beside_tcp, beside_flood), over_s=SPAN_S, above=0.6)
