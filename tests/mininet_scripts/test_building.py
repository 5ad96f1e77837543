import re
import time

import pytest

from corba.coflow import Flow
from tests.dataplane.checks import PAYLOAD_SHARE
from tests.timing import around, assert_rate, assert_time
from topology.generators import switch
from topology.model import Link, Network, Node


@pytest.mark.mininet
def test_each_direction_carries_tcp_and_udp_at_its_own_rate(emulate):
    nodes = (Node("near", is_host=True), Node("far", is_host=True), Node("the switch"))
    ends = {(0, 2): 50e6, (2, 0): 50e6, (1, 2): 8e6, (2, 1): 4e6}
    bed = emulate(Network(nodes, tuple(Link(*pair, bps, bps) for pair, bps in ends.items()), True), controlled=False)
    bed.ovs.ofctl("add-flow", "s1", "actions=flood")

    # Long enough for a rate: one timeout of TCP's, at 0.2 s, would be a fifth of a transfer of a second.
    there = bed.send([Flow("near", "far", 2_000_000)], register=False).wait(30)
    back = bed.send([Flow("far", "near", 2_000_000)], register=False).wait(30)
    for measured_s, bps in (there, 4e6), (back, 8e6):
        assert_time(measured_s, **around(8 * 2_000_000 / PAYLOAD_SHARE / bps, 0.15))

    def sent_bits():
        return 8 * int(re.search(r"Sent (\d+) bytes", bed.tc("class", bed.interface("s1", "far")))[1])

    before, started = sent_bits(), time.monotonic()
    blast = bed.blast("near", "far", 2e6)
    time.sleep(1)
    blast.stop()
    assert_rate((sent_bits() - before) / (time.monotonic() - started), over_s=1, **around(2e6, 0.1))


@pytest.mark.mininet(timed=False)
def test_a_restarted_switch_has_no_rules_and_keeps_its_rates(emulate):
    bed = emulate(switch(2, 5e6), controlled=False)
    bed.ovs.ofctl("add-flow", "s1", "actions=flood")
    assert len(bed.flows()) == 1
    bed.restart_switch("s1")
    assert bed.flows() == []
    assert "rate 5Mbit" in bed.tc("class", bed.interface("s1", "h1"))
