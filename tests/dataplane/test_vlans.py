"""Access ports in different VLANs."""

import pytest

from corba.client import RefusedError
from corba.coflow import Flow
from tests.dataplane.checks import await_completion
from tests.dataplane.test_ordinary_traffic import LOOPED, answers, broadcasts_heard
from tests.testbed import eventually

pytestmark = pytest.mark.mininet(timed=False)


def test_nothing_crosses_between_vlans_and_a_coflow_that_would_is_refused(emulate):
    bed = emulate(LOOPED)
    h1, h2, h3, h4 = bed.net.hosts

    def tag(**vlans):
        for host, vlan in vlans.items():
            bed.ovs.vsctl("set", "Port", bed.interface("l1" if host < "h3" else "l2", host), f"tag={vlan}")

    def delivers(src, dst):
        """One way, and with no ARP to stop it."""
        src.setARP(dst.IP(), dst.MAC())
        before = dst.cmd("nstat -asz IcmpInEchos").split()[2]
        src.cmd("ping -c 1 -W 0.2", dst.IP())
        src.cmd("ip neighbour delete", dst.IP(), "dev", src.intf())
        return dst.cmd("nstat -asz IcmpInEchos").split()[2] != before

    assert delivers(h1, h2) and delivers(h1, h4)
    tag(h1=10, h3=10, h2=20)
    eventually(lambda: not delivers(h1, h2), 5)
    bed.settle()
    assert broadcasts_heard(bed, 1) == [0, 1, 0]
    assert [delivers(*pair) for pair in ((h1, h3), (h1, h4), (h4, h1), (h2, h3))] == [True, False, False, False]
    await_completion(bed, bed.send([Flow("h3", "h1", 100_000)]))
    h2.cmd("ip neighbour flush all")
    with pytest.raises(RefusedError, match=r"no path leads from 10\.0\.0\.1 to 10\.0\.0\.2"):
        bed.client.submit([Flow("h1", "h2", 100_000)])
    assert not answers(h1, h2.IP()) and h1.IP() not in h2.cmd("ip neighbour")
    words = "is in VLAN 10 and asks for 10.0.0.2, which is in VLAN 20"
    eventually(lambda: any(words in warning for warning in bed.client.health()["warnings"]))

    bed.controller.kill()
    assert (delivers(h1, h3), delivers(h1, h2)) == (True, False)
