"""The whole path: a coflow goes in over REST, and queues are all that enforce it."""

import re

import pytest

from corba.coflow import Flow
from tests.controller.ports.rig import PAYLOAD_SHARE
from tests.testbed import eventually
from tests.timing import around, assert_time

pytestmark = pytest.mark.mininet


@pytest.mark.parametrize("backend", ["ryu", "os-ken"])
def test_queues_alone_hold_a_registered_coflow_to_its_plan(emulate, backend):
    network = "leafspine:leaves=2,spines=1,hosts=2,capacity=10Mbps"
    bed = emulate(network, backend=backend, enforcement="queues", algorithm="corba-fast")  # it runs uncompiled too
    uplink = bed.interface("l1", "s1")
    # Left alone, TCP would split the uplink evenly, and the small flow would end in half the time.
    flows = [Flow("h1", "h3", 4_500_000), Flow("h2", "h4", 1_500_000)]
    transfer = bed.send(flows, paced=False)
    planned = transfer.coflow["flows"]
    assert [flow["enforced_by"] for flow in planned] == [["queue"], ["queue"]]
    assert not any("kbps" in meter for meter in bed.meters())

    eventually(lambda: min(transfer.received_bytes) > 1_000_000)
    classes = re.findall(r"class htb 1:(\w+) .*\n Sent (\d+) bytes", bed.tc("class", uplink))
    counted = sorted(int(sent) * PAYLOAD_SHARE for minor, sent in classes if minor not in ("1", "fffe"))
    assert counted == pytest.approx(sorted(transfer.received_bytes), rel=0.2)

    transfer.wait(60)
    ratios = [finish_s / flow["finish_s"] for finish_s, flow in zip(transfer.finish_s, planned, strict=True)]
    print(f"measured / planned finish: {ratios}")
    for finish_s, flow in zip(transfer.finish_s, planned, strict=True):
        assert_time(finish_s, **around(flow["finish_s"], 0.1))
    eventually(lambda: bed.client.status(transfer.coflow["id"])["state"] == "completed")
    eventually(lambda: not bed.queues())
    assert "class htb 5:1 root prio 0 rate 10Mbit" in bed.tc("class", uplink)
    assert {edge["capacity"] for edge in bed.client.topology()["edges"]} == {10e6}
