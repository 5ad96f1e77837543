"""Hosts with Linux's own VLAN interfaces and bonds."""

import pytest

from corba.coflow import Flow
from mininet_scripts.namespaces import run_tool
from tests.testbed import eventually
from topology.generators import switch

pytestmark = [pytest.mark.mininet(timed=False), pytest.mark.guest]


def test_a_silent_coflow_names_the_tag_or_the_bond_of_its_host(emulate):
    bed = emulate(switch(8, 2e6), backend="os-ken", algorithm="corba-fast")

    def move_address(number, *commands):
        commands = f"address flush dev h{number}-eth0", *commands, "link set dev upper up"
        for command in *commands, f"address add 10.0.0.{number}/8 dev upper":
            assert not bed.net[f"h{number}"].cmd("ip", command).strip()

    def bond(number):
        pid = str(bed.net[f"h{number}"].pid)
        run_tool("ip", "link", "add", f"more{number}", "up", "type", "veth", "peer", "name", "second", "netns", pid)
        steps = (
            f"link set dev {link} {step}" for link in (f"h{number}-eth0", "second") for step in ("down", "master upper")
        )
        move_address(number, "link add name upper type bond mode 802.3ad miimon 100 lacp_rate fast", *steps)
        return f"more{number}"

    for number in 1, 2:
        move_address(number, f"link add link h{number}-eth0 name upper type vlan id 7")
    bed.ovs.vsctl("add-port", "s1", bond(3))
    members = bed.interface("s1", "h4"), bond(4)
    bed.ovs.vsctl("del-port", members[0], "--", "add-bond", "s1", "pair", *members, "lacp=active")
    for host in "h3", "h4":
        eventually(lambda host=host: " 0% packet loss" in bed.net[host].cmd("ping -c 1 -W 2 10.0.0.6"), 60)

    cases = {
        ("h1", "h5"): "10.0.0.1 sends frames tagged for VLAN 7",
        ("h6", "h2"): "10.0.0.2 sends frames tagged for VLAN 7",
        ("h3", "h7"): "10.0.0.3 is on an LACP bond",
        ("h4", "h8"): "10.0.0.4 is on the switch's bond pair",
    }
    flows = [Flow(*ends, 100_000, dst_port=5001) for ends in cases]
    ids = [bed.client.submit([flow])["id"] for flow in flows]
    bed.send(flows[:2], register=False)
    reasons = eventually(lambda: all(found := [bed.client.status(each)["reason"] for each in ids]) and found, 40)
    warnings = bed.client.health()["warnings"]
    print(*reasons, *warnings, sep="\n")
    assert [words in reason for words, reason in zip(cases.values(), reasons, strict=True)] == [True] * 4
    assert any("leads to an LACP bond" in warning for warning in warnings)
    assert any("the members of bond pair are separate ports" in warning for warning in warnings)
