"""A real agent on a host that matters. The test's namespace is that host, and a veth leads to a listener of packets."""

import fcntl
import os
import signal
import socket
import struct
import subprocess
import sys
import time
from contextlib import closing, suppress
from pathlib import Path
from unittest.mock import Mock

import pytest

from corba.agent.link import dial
from corba.agent.ordering import Orderer
from corba.agent.protocol import LAPSE_S
from corba.client import RefusedError
from corba.errors import CorbaError
from corba.linux.classes import DEFAULT_DSCP, class_commands
from corba.linux.netlink import Netlink
from mininet_scripts.agents import AgentProcess
from mininet_scripts.namespaces import network_of, run_tool
from tests.agents.simulated import StatedController
from tests.testbed import eventually

pytestmark = pytest.mark.mininet(timed=False)

AGENT = [sys.executable, "-m", "corba.agent"]
HTB = "qdisc add dev eth0 root handle 5: htb default 1; class add dev eth0 parent 5: classid 5:1 htb rate 10mbit"
TBF = "qdisc add dev eth0 root handle 2: tbf rate 10mbit burst 20k limit 90k"
EF = 46


def run(program, commands):
    return "".join(run_tool(program, *command.split()) for command in commands.split(";"))


def kernel_state():
    return run("tc", "qdisc show dev eth0; class show dev eth0") + run("nft", "list ruleset")


class Host:
    """It is 10.0.0.1 on eth0, and sends to 10.0.0.2."""

    def __init__(self, live, folder):
        self.live, self.log_path, self.agent = live, folder / "agent.log", None
        self.sink = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, 0)  # or it hears loopback until it is bound
        self.sink.bind(("far", 0x0800))
        self.sink.settimeout(2)

    def start_agent(self):
        self.agent = AgentProcess(os.getpid(), self.live.url, self.log_path)
        eventually(lambda: self.agent.check_running() or self.node()["agent"], 90)

    def close(self):
        """In a guest, several tests share a namespace."""
        if self.agent:
            self.agent.stop()
        self.sink.close()
        run("ip", "link del eth0")

    def node(self, address="10.0.0.1"):
        return next(node for node in self.live.client.topology()["nodes"] if node["id"] == address)

    def register(self, src="10.0.0.1"):
        flow = {"src": src, "dst": "10.0.0.2", "size": 10**12, "protocol": "udp", "dst_port": 5001}
        return self.live.client.submit([flow])

    def dscp(self, port=5001, own=0):
        """With which a datagram leaves. Its ECN bits must stay."""
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, own << 2 | 2)
            sock.sendto(bytes(200), ("10.0.0.2", port))
        tos = self.sink.recv(2000)[1]
        assert tos & 3 == 2
        return tos >> 2

    def command(self, *arguments, before=()):
        environment = os.environ | {"CORBA_URL": self.live.url}
        return subprocess.run(
            [*before, *AGENT, *arguments], env=environment, capture_output=True, text=True, timeout=90
        )


@pytest.fixture
def host(scratch, request):
    for queues in "all", "default":
        with suppress(FileNotFoundError):
            Path(f"/proc/sys/net/ipv6/conf/{queues}/disable_ipv6").write_text("1")
    queues = getattr(request, "param", 1)
    run("ip", f"link add eth0 numtxqueues {queues} type veth peer name far numrxqueues {queues}")
    run("ip", "address add 10.0.0.1/24 dev eth0; link set eth0 up; link set far up")
    run("ip", "neighbour add 10.0.0.2 lladdr 02:00:00:00:00:02 dev eth0")
    with StatedController(scratch, 3) as live:
        yield (made := Host(live, scratch))
        made.close()
    assert not live.faults(), live.log()
    assert not made.log_path.exists() or "Traceback" not in made.log_path.read_text(), made.log_path.read_text()


@pytest.mark.parametrize("shaper", [HTB, TBF], ids=["htb", "tbf"])
def test_it_touches_only_registered_flows_and_leaves_the_host_as_it_was_even_after_a_kill(host, shaper):
    run("tc", shaper)
    run_tool(
        "nft", "table inet theirs { chain out { type filter hook output priority 0; udp dport 9 ip dscp set 10; }; }"
    )
    before = kernel_state()
    checked = host.command("--check")
    assert (checked.returncode, kernel_state()) == (0, before), checked.stdout
    assert "behind the shaper, dividing 10 Mbps" in checked.stdout
    host.start_agent()
    assert host.register()["flows"][0]["enforced_by"] == ["priority", "host"]
    mark = eventually(host.dscp)
    assert (host.dscp(5002), host.dscp(own=EF), host.dscp(9)) == (0, EF, 10)
    assert "10Mbit" in kernel_state()

    second = host.command()
    assert (second.returncode, second.stderr) == (1, "corba-agent: another corba-agent is running on eth0\n")
    assert host.dscp() == mark

    host.agent.kill()
    time.sleep(LAPSE_S + 0.1)
    assert host.dscp() == 0
    host.start_agent()
    assert eventually(host.dscp) == mark
    host.agent.stop()
    assert (host.agent.process.returncode, kernel_state(), host.dscp()) == (0, before, 0)


def test_marks_lapse_without_the_agent_or_the_controller_and_come_back_after_any_upset(host):
    run("tc", HTB)
    host.start_agent()
    coflow = host.register()
    mark = eventually(host.dscp)
    for process in host.agent.process, host.live.process:
        process.send_signal(signal.SIGSTOP)
        time.sleep(LAPSE_S + 0.2)
        assert host.dscp() == 0
        process.send_signal(signal.SIGCONT)
        assert eventually(host.dscp) == mark
    run("nft", "flush ruleset")
    assert eventually(host.dscp) == mark
    run("tc", f"qdisc del dev eth0 root; {TBF}")
    eventually(lambda: "htb c0ba: parent 2:1" in kernel_state())

    run("ip", "address flush dev eth0; address add 10.0.0.3/24 dev eth0")
    run("ip", "neighbour replace 10.0.0.2 lladdr 02:00:00:00:00:02 dev eth0")
    eventually(lambda: host.node("10.0.0.3")["agent"] and not host.node()["agent"])
    assert host.dscp() == 0
    host.live.client.cancel(coflow["id"])  # or the next would go unmarked behind it
    host.register("10.0.0.3")
    assert eventually(host.dscp)


def assert_only_marks(host, why):
    before = run("tc", "qdisc show dev eth0")
    assert why in host.command("--check").stdout
    host.start_agent()
    assert host.register()["flows"][0]["enforced_by"] == ["priority"]
    assert why in host.node()["agent_note"]
    assert eventually(host.dscp)
    assert (run("tc", "qdisc show dev eth0"), why in host.agent.log()) == (before, True)


def test_on_a_tree_of_the_operators_it_only_marks_and_says_so(host):
    run("tc", f"{HTB}; class add dev eth0 parent 5: classid 5:2 htb rate 1mbit")
    assert_only_marks(host, "someone has set up its htb qdisc")


def test_a_tree_that_the_kernel_refuses_is_tried_again_only_when_something_has_changed(host, monkeypatch):
    run("tc", TBF)
    monkeypatch.setattr("corba.agent.ordering.run_batch", tc := Mock(side_effect=CorbaError("no u32")))
    with closing(Netlink()) as netlink:
        orderer = Orderer("eth0", netlink)
        for dscp in [8, 16], [8, 16], [8]:
            with pytest.raises(CorbaError, match="no u32"):
                orderer.order(dscp)
    assert tc.call_count == 2


@pytest.mark.guest
def test_it_orders_behind_a_netem_only_if_that_has_no_rate(host):
    run("tc", "qdisc add dev eth0 root handle 3: netem delay 1ms")
    with closing(Netlink()) as netlink:
        assert Orderer("eth0", netlink).find_place().parent == 0x3_0001
    run("tc", "qdisc change dev eth0 root handle 3: netem delay 1ms rate 100mbit")
    assert_only_marks(host, "its netem has a rate")


@pytest.mark.parametrize("host", [4], indirect=True)
def test_on_a_multi_queue_device_it_only_marks_and_says_so(host):
    run("tc", "qdisc replace dev eth0 root mq")
    assert_only_marks(host, "it has several transmit queues")


@pytest.mark.guest
def test_it_takes_the_place_of_a_default_qdisc_and_each_class_queues_as_that_did(host):
    """The default is the whole machine's, so this runs only in a guest. A tap has a queue, which a veth lacks."""
    with network_of(1):
        Path("/proc/sys/net/core/default_qdisc").write_text("fq_codel")
    run("ip", "link del eth0; tuntap add eth0 mode tap; address add 10.0.0.1/24 dev eth0")
    with open("/dev/net/tun", "rb", buffering=0) as tap:
        fcntl.ioctl(tap, 0x400454CA, struct.pack("16sH22x", b"eth0", 0x1002))  # TUNSETIFF, which gives it a carrier
        run("ip", "link set eth0 up")
        before = eventually(lambda: "fq_codel 0: root" in kernel_state() and kernel_state())
        host.start_agent()
        assert ("htb c0ba: root" in kernel_state(), kernel_state().count("qdisc fq_codel ")) == (True, 8)
        host.agent.stop()
        assert kernel_state() == before


def test_it_needs_only_cap_net_admin_and_says_so_or_asks_which_interface(host):
    run("tc", HTB)
    with_none = ["setpriv", "--bounding-set=-net_admin"]
    refused = host.command(before=with_none)
    assert (refused.returncode, "it needs CAP_NET_ADMIN" in refused.stderr) == (1, True)
    assert "rights: FAILS" in host.command("--check", before=with_none).stdout
    run("ip", "link add eth1 type veth peer name far1; address add 192.168.0.1/24 dev eth1")
    unsure = host.command()
    assert (unsure.returncode, "name the one that jobs send on, of eth0, eth1" in unsure.stderr) == (2, True)
    assert 'perhaps you meant "eth0"' in host.command("--interface", "eht0").stderr

    least = ["setpriv", "--no-new-privs", "--bounding-set=-all,+net_admin", *AGENT, "--interface", "eth0"]
    with subprocess.Popen([*least, "--url", host.live.url]) as agent:
        try:
            eventually(lambda: host.node()["agent"])
            assert host.register()["flows"][0]["enforced_by"] == ["priority", "host"]
            assert eventually(host.dscp)
            assert "c0ba" not in run("tc", "qdisc show dev eth1")
            assert f"pid={agent.pid}," not in run("ss", "-Hlptu")
        finally:
            agent.terminate()
    assert agent.returncode == 0


def test_a_host_with_two_addresses_in_the_network_speaks_from_the_right_one(host, scratch):
    """It reaches the controller from 10.0.0.3 unless it says otherwise, and that host may not speak for 10.0.0.1."""
    run("ip", "link add eth1 type veth peer name far1; address add 10.0.0.3/32 dev eth1; link set eth1 up")
    (folder := scratch / "other").mkdir()
    (token := folder / "token").write_text("open-sesame")
    with StatedController(folder, 3, api_listen="10.0.0.3:8080", api_token_file=token) as live:
        checked = host.command("--check", "--interface", "eth0", "--url", live.url, "--token-file", token)
        assert "would take it" in checked.stdout
        with pytest.raises(RefusedError, match=r"comes from the host 10\.0\.0\.3"):
            dial(live.endpoint, "10.0.0.2", upgrades=True)


def test_an_agent_comes_back_with_the_token_that_has_replaced_its_own(host, scratch, monkeypatch):
    (folder := scratch / "other").mkdir()
    single, named, own = folder / "token", folder / "tokens", folder / "agent.token"
    for path, text in (single, "open-sesame"), (named, "hosts agent old"), (own, "old"):
        path.write_text(text)
    monkeypatch.setenv("CORBA_TOKEN_FILE", str(own))
    with StatedController(folder, 3, api_listen="10.0.0.1:8081", api_token_file=single, api_tokens=named) as live:
        host.live = live
        host.start_agent()
        own.write_text("new")
        named.write_text("hosts agent new")
        live.process.send_signal(signal.SIGHUP)
        eventually(lambda: live.log().count("the agent of 10.0.0.1 has connected") == 2)
        assert "its token has been withdrawn" in live.log()
        host.register()
        eventually(host.dscp)


@pytest.mark.guest
@pytest.mark.parametrize("link_bps", [50e3, 100e9])
def test_its_classes_draw_no_warning_of_their_quantum(scratch, link_bps):
    """Linux warns in its log, or from 6.4 on through tc."""
    run("ip", "link add quiet type veth peer name quiet-peer")
    before = run_tool("dmesg").count("quantum of class C0BA")
    commands = "\n".join(class_commands("quiet", "root", link_bps, DEFAULT_DSCP))
    done = subprocess.run(["tc", "-batch", "-"], input=commands, capture_output=True, text=True)
    run("ip", "link del quiet")
    assert (done.returncode, done.stderr, run_tool("dmesg").count("quantum of class C0BA")) == (0, "", before)
