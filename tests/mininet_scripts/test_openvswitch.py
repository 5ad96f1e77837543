import socket

import pytest

from mininet_scripts.namespaces import run_tool


@pytest.mark.mininet(timed=False)
def test_the_tools_talk_to_a_private_switch_on_a_network_with_only_loopback(ovs):
    assert run_tool("ls", "/sys/class/net").split() == [name for _, name in socket.if_nameindex()] == ["lo"]
    ovs.vsctl("add-br", "s1", "--", "set", "bridge", "s1", "datapath_type=netdev")
    assert run_tool("ovs-vsctl", "list-br") == "s1\n"
    assert "actions=NORMAL" in ovs.ofctl("dump-flows", "s1")
