import re

import pytest

from controller.ports.send_buffer import is_send_buffer_scarce
from corba.coflow import Flow
from mininet_scripts.layout import Layout
from tests.testbed import Testbed, eventually
from topology.generators import switch


@pytest.mark.mininet(timed=False)
def test_the_queues_of_borrowers_and_classes_are_short_until_the_shared_buffer_is_widened(scratch):
    with Testbed(Layout(switch(3, 10e6)), None, {"enforcement": "auto"}, widens_buffer=False) as bed:

        def buffers():
            return sorted(map(int, re.findall(r"pfifo .* parent 1:(?:3\w\w|effa) limit (\d+)p", bed.tc("qdisc", port))))

        port = bed.interface("s1", "h3")
        for src, size_bytes in ("h1", 10**8), ("h2", 10**9):
            bed.client.submit(list(bed.addressed([Flow(src, "h3", size_bytes)])))
        assert is_send_buffer_scarce()
        eventually(
            lambda: buffers() == {"user": [2, 8, 12], "kernel": [17, 48, 50]}[bed.ovs.datapath]
        )  # the kernel shares none
        bed.ovs.widen_buffers("s1")
        eventually(lambda: buffers() == [17, 48, 50])
