"""What a learning switch would carry, and the warnings about what is in its way."""

import socket
import threading
import time
from contextlib import suppress

import pytest

from corba.coflow import Flow
from mininet_scripts.namespaces import network_of, run_tool
from tests.dataplane.checks import await_completion
from tests.testbed import eventually, sent_bytes
from topology.generators import leaf_spine, switch

pytestmark = pytest.mark.mininet(timed=False)

LOOPED = leaf_spine(2, 2, 2, 10e6)


def broadcasts_heard(bed, count):
    """How many datagrams each other host gets when h1 broadcasts so many, all alike."""
    sockets = []
    for host in bed.net.hosts:
        with network_of(host.pid):
            sockets.append(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        sockets[-1].bind(("", 9999))
        sockets[-1].settimeout(0.5)
    sockets[0].setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
    for _ in range(count):
        sockets[0].sendto(b"hello", ("10.255.255.255", 9999))
    heard = [0] * len(sockets)
    for number, sock in enumerate(sockets):
        with sock, suppress(TimeoutError):
            while number and sock.recv(99):
                heard[number] += 1
    return heard[1:]


def answers(host, address):
    return " 0% packet loss" in host.cmd("ping -c 1 -W 1", address)


def test_broadcast_dhcp_and_ipv6_cross_a_looped_fabric_and_nothing_crosses_a_partition(emulate, scratch):
    bed = emulate(LOOPED)
    h1, h2, h3, h4 = bed.net.hosts
    assert broadcasts_heard(bed, 5) == [5, 5, 5]

    settings = f"interface h1-eth0\nstart 10.0.0.100\nend 10.0.0.100\nmax_leases 1\nlease_file {scratch}/leases\n"
    (scratch / "udhcpd.conf").write_text(settings)
    h1.popen(["busybox", "udhcpd", "-f", "-a", "100", str(scratch / "udhcpd.conf")])
    h4.cmd("ip address flush dev h4-eth0")
    assert "lease of 10.0.0.100 obtained" in h4.cmd("busybox udhcpc -i h4-eth0 -f -q -n -T 1 -t 8 -s /bin/true")

    for number, host in (2, h2), (4, h4):
        host.cmd(f"sysctl -w net.ipv6.conf.{host.intf()}.disable_ipv6=0")
        host.cmd(f"ip address add fd00::{number}/64 dev {host.intf()} nodad")
    assert eventually(lambda: answers(h2, "fd00::4"))
    assert answers(h1, h3.IP())
    bed.settle()  # the first packets may have gone through the controller
    bed.controller.kill()  # rules carry it, though h4 has no IPv4 address
    assert answers(h2, "fd00::4")
    bed.start_controller()

    bed.cut("l1", "s1"), bed.cut("l1", "s2")
    bed.settle()
    assert (answers(h1, h2.IP()), answers(h1, h3.IP()), answers(h2, "fd00::4")) == (True, False, False)
    assert broadcasts_heard(bed, 1) == [1, 0, 0]
    bed.mend("l1", "s2")
    assert eventually(lambda: answers(h1, h3.IP()))


@pytest.mark.parametrize("backend", ["ryu", "os-ken"])
def test_what_is_in_the_way_is_warned_of_until_it_is_gone(emulate, backend):
    bed = emulate(LOOPED, backend=backend)

    def warnings():
        return "\n".join(bed.client.health()["warnings"])

    bed.expected_errors.append("unsupported version 0x1")  # from the library
    assert answers(bed.net["h4"], "10.0.0.1")
    run_tool("ip", "link", "add", "plain", "up", "type", "bridge")
    for leaf in "l1", "l2":
        run_tool("ip", "link", "add", f"{leaf}-out", "up", "type", "veth", "peer", "name", f"{leaf}-in")
        run_tool("ip", "link", "set", f"{leaf}-in", "master", "plain", "up")
        bed.ovs.vsctl("add-port", leaf, f"{leaf}-out", "--", "set", "Interface", f"{leaf}-out", "ofport_request=9")
    bed.ovs.vsctl("set", "Bridge", "s2", "protocols=OpenFlow10")
    bed.ovs.ofctl("add-flow", "l1", "priority=30000,ip,nw_dst=10.0.0.0/30,actions=drop")
    bed.ovs.ofctl("add-flow", "l2", "priority=30000,ip,nw_dst=192.0.2.0/24,actions=drop")
    bed.ovs.ofctl("add-flow", "l2", "priority=65535,dl_type=0x88cc,actions=controller")
    assert answers(bed.net["h4"], "10.0.0.3") and not answers(bed.net["h4"], "10.0.0.1")
    with network_of(bed.net["h2"].pid), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as sock:
        sock.sendto(bytes.fromhex("ffffffffffff 020000000002 8100 0007 88b5") + bytes(46), ("h2-eth0", 0))
    l1, l2 = map(bed.layout.dpid, ("l1", "l2"))
    wanted = [
        f"ports {l1}:9 and {l2}:9 are joined through a plain bridge",
        "it speaks OpenFlow 1.0 and not 1.3",
        f"switch {l1}: a rule that is not ours overrides ours (priority=30000, eth_type=0x0800, ipv4_dst=10.0.0.0/",
        "receives frames tagged for VLAN 7",
    ]
    eventually(lambda: all(words in warnings() for words in wanted))
    assert len(bed.client.health()["warnings"]) == len(wanted)
    assert broadcasts_heard(bed, 1) == [1, 1, 1]
    # A frame that enters at only one of the bridge's ports would come back to that same port.
    before_bytes = sent_bytes(bed.interface("l1", "h1"))
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as sock:
        sock.sendto(bytes.fromhex("ffffffffffff 020000000009 88b5") + bytes(1400), ("l1-in", 0))
    time.sleep(0.5)
    assert (sent_bytes(bed.interface("l1", "h1")) - before_bytes) // 1400 == 1

    run_tool("ip", "link", "delete", "plain")
    bed.ovs.ofctl("del-flows", "l1", "ip,nw_dst=10.0.0.0/30,cookie=0/-1")
    eventually(lambda: wanted[0] not in warnings() and wanted[2] not in warnings())


def test_in_band_control_is_warned_of_just_while_a_switch_has_its_hidden_rules(emulate):
    bed = emulate(LOOPED, enforcement="auto")

    def assert_in_band(is_on):
        def warned():
            return [text.split(":")[0] for text in bed.client.health()["warnings"] if "=out-of-band" in text]

        eventually(lambda: ("priority=180000" in run_tool("ovs-appctl", "bridge/dump-flows", "l1")) == is_on)
        eventually(lambda: warned() == [f"switch {bed.layout.dpid('l1')}"] * is_on)

    assert_in_band(False)
    bed.ovs.vsctl("remove", "Bridge", "l1", "other_config", "disable-in-band")
    assert_in_band(True)
    bed.ovs.vsctl("set", "controller", "l1", "connection-mode=out-of-band")
    assert_in_band(False)

    # This OVSDB server does not read its managers, so nothing comes of them but the hidden rules.
    bed.ovs.vsctl("set-manager", "tcp:127.0.0.2:6640")
    assert_in_band(True)
    assert "set manager TARGET" in bed.client.health()["warnings"][0]
    bed.ovs.vsctl("set", "manager", "tcp:127.0.0.2:6640", "connection-mode=out-of-band")
    assert_in_band(False)

    bed.ovs.vsctl("set-manager", "tcp:127.0.0.2:6641")
    assert_in_band(True)
    for target in f"unix:{bed.folder}/none", "ptcp:6654:127.0.0.1", "tcp:[::1]:6654":
        row = "--id=@row", "create", "Controller", f'target="{target}"'
        bed.ovs.vsctl("--", *row, "--", "add", "Bridge", "l1", "controller", "@row")
    bed.ovs.vsctl("set-manager", "tcp:127.0.0.1:6640", "ptcp:6640:127.0.0.1", "tcp:[::1]:6640")
    assert_in_band(False)


def test_a_server_whose_address_is_on_the_bridge_itself_is_reached_and_scheduled(emulate):
    bed = emulate(LOOPED, enforcement="auto")
    run_tool("sysctl", "net.ipv4.conf.all.arp_ignore=1")  # or each port of the userspace datapath answers for it too
    run_tool("ip", "address", "add", "10.0.0.50/24", "dev", "l2")
    run_tool("ip", "link", "set", "l2", "up")
    assert eventually(lambda: answers(bed.net["h1"], "10.0.0.50"))
    with socket.create_server(("10.0.0.50", 5001)) as server:
        with network_of(bed.net["h1"].pid):
            far = socket.create_connection(("10.0.0.50", 5001), 5)
        with far, server.accept()[0] as near:
            near.settimeout(5)
            for sender, receiver in (far, near), (near, far):
                (src, src_port), (dst, dst_port) = sender.getsockname(), receiver.getsockname()
                coflow = bed.client.submit([Flow(src, dst, 300_000, src_port=src_port, dst_port=dst_port)])
                threading.Thread(target=sender.sendall, args=[bytes(300_000)]).start()
                assert len(receiver.makefile("rb").read(300_000)) == 300_000
                status = bed.client.wait(coflow["id"], 10)
                assert (status["state"], status["reason"]) == ("completed", None)


def test_a_port_whose_capacity_is_a_guess_is_not_shaped(emulate):
    bed = emulate(switch(2, 10e6), enforcement="auto", controlled=False)
    ports = [bed.interface("s1", host) for host in ("h1", "h2")]
    for port in ports:
        run_tool("tc", "qdisc", "delete", "dev", port, "root")
    bed.start_controller()
    transfer = bed.send([Flow("h1", "h2", 500_000)], paced=False, declared_bytes=["unknown"])  # so it is not brief
    assert (transfer.coflow["flows"][0]["enforced_by"], "htb" in bed.tc("qdisc", ports[1])) == (["meter"], False)
    await_completion(bed, transfer)
    [warning] = bed.client.health()["warnings"]
    assert "10 Gbps is only a guess for ports 1, 2" in warning


def test_a_host_that_has_never_spoken_reaches_a_known_one_without_asking_twice(emulate):
    bed = emulate(LOOPED)
    h1, h2, _, h4 = bed.net.hosts
    assert answers(h1, h4.IP())
    eventually(lambda: bed.client.health()["settled"])
    h2.cmd("sysctl net.ipv6.conf.h2-eth0.disable_ipv6=1 net.ipv4.neigh.h2-eth0.mcast_solicit=1")
    h2.cmd("ip link set h2-eth0 address 02:00:00:00:00:22")  # any earlier frame would have made the old one known
    assert answers(h2, h4.IP())
