"""Whatever happens while a port has queues, it ends as it was found."""

import os
import re
import signal
import subprocess
from contextlib import closing

import pytest

from controller.ports.deafness import NO_QOS
from controller.ports.messages import FIRST_QUEUE_ID, PortFacts, PortQueues
from controller.ports.queues import AUDITED_QUEUES, PATIENCE_S
from corba.linux.netlink import Netlink
from corba.linux.tree import OVS_TOP_CLASS
from mininet_scripts.namespaces import run_tool
from tests.controller.ports.rig import LINK_BPS, VETH, queue
from tests.testbed import eventually

pytestmark = pytest.mark.mininet(timed=False)

OPERATORS_QOS = (
    "-- --id=@one create Queue other_config:min-rate=2000000 other_config:max-rate=3000000 "
    "-- --id=@qos create QoS type=linux-htb other_config:max-rate=8000000 queues:1=@one "
    "-- --id=@spare create Queue other_config:max-rate=1000000 "
    "-- set Port {name} qos=@qos"
)


def pid_of(rig, program):
    return int((rig.ovs.folder / f"{program}.pid").read_text())


def restart(program, *arguments):
    """The new daemon ends with the test's namespaces."""
    subprocess.run([program, *arguments, "--pidfile", "--detach", "-vsyslog:off"], check=True, capture_output=True)


def assert_restored(rig, rate_bps):
    found = rig.state()
    eventually(lambda: rig.facts == PortFacts(tc_bps=rate_bps, no_queues=None, deaf=NO_QOS, **VETH))
    heard = len(rig.keeper.history)
    assert rig.want(queue(1e6), queue(2e6, dst_port=None)) is None
    assert "class htb 1:3ea parent 1:fffe leaf" in rig.tc("class show")
    assert rig.want() is None
    assert rig.state() == found
    assert rig.port not in dict(rig.keeper.history[heard:])


def test_a_port_gets_back_its_htb_its_tbf_or_its_default_qdisc(rig):
    rig.start_keeper()
    assert_restored(rig, LINK_BPS)
    rig.tc("qdisc add parent 5:1 handle 10: pfifo limit 33")
    assert_restored(rig, LINK_BPS)
    rig.reshape(bw=7, use_tbf=True)
    assert_restored(rig, 7e6)
    rig.tc("qdisc del root")
    assert_restored(rig, None)


def test_a_port_keeps_its_qdisc_between_two_flows_and_is_given_back_while_others_have_queues(rig):
    found = rig.tree()
    rig.start_keeper()
    queues = PortQueues(LINK_BPS, {FIRST_QUEUE_ID: queue(1e6, rank=0)})
    others = {port: queues for port in rig.ports if port != rig.port}
    assert not rig.keeper.want(others)
    rows = rig.rows()
    assert not rig.keeper.want(others | {rig.port: queues})
    qos = rig.ovs.vsctl("get", "Port", rig.name, "qos")
    assert not rig.keeper.want(others)
    assert "1:3e9" not in rig.tc("class show")
    assert not rig.keeper.want(others | {rig.port: queues})
    assert rig.ovs.vsctl("get", "Port", rig.name, "qos") == qos
    assert not rig.keeper.want(others)
    eventually(lambda: rig.state() == (found, rows))


@pytest.mark.guest
def test_a_port_keeps_its_delay_and_gets_back_its_hfsc_and_netem(rig):
    rig.start_keeper()
    for options in ({}, {"use_hfsc": True}, {"use_tbf": True}):
        rig.reshape(bw=8, delay="40ms", jitter="1ms", loss=0.001, max_queue_size=200, **options)
        assert_restored(rig, 8e6)
    rig.enforce(queue(1e6))
    pings = rig.testbed.net["h1"].cmd("ping -c 5 -i 0.2 10.0.0.3")
    assert float(re.search(r"= ([\d.]+)/", pings)[1]) > 38
    assert rig.want() is None
    rig.reshape(bw=8, enable_ecn=True)
    why = "its red qdisc could not be put back"
    eventually(lambda: rig.facts == PortFacts(tc_bps=8e6, no_queues=why, deaf=NO_QOS, **VETH))


def test_the_operators_queues_work_beside_ours_and_outlast_them(rig):
    rig.start_keeper()
    rig.ovs.vsctl(*OPERATORS_QOS.format(name=rig.name).split())
    found = rig.state()
    theirs = rig.ovs.vsctl("get", "Port", rig.name, "qos").strip()
    eventually(lambda: rig.facts == PortFacts(qos_bps=8e6, no_queues=None, **VETH))
    assert rig.want(queue(8e6)) is None
    classes = rig.tc("class show")
    assert "rate 8Mbit ceil 8Mbit" in classes
    assert "rate 2Mbit ceil 3Mbit" in classes
    assert "rate 5600Kbit ceil 8Mbit" in classes

    rig.ovs.vsctl("set", "QoS", theirs, "other_config:max-rate=6000000")
    eventually(lambda: rig.facts.qos_bps == 6e6 and "rate 6Mbit ceil 6Mbit" in rig.tc("class show"))
    rig.ovs.vsctl("set", "QoS", theirs, "other_config:max-rate=8000000")
    rig.keeper.stop()
    assert rig.state() == found


def test_a_new_keeper_takes_over_from_one_that_was_killed(rig):
    found = rig.state()
    rig.start_keeper()
    assert rig.want(queue(1e6), queue(2e6, dst_port=5002)) is None
    held = rig.state()
    rig.keeper.kill()

    rig.start_keeper()
    rig.keeper.stop()
    assert rig.state() == held, "it leaves what it finds until it is told what is wanted"

    rig.ports, ports = {}, rig.ports
    rig.start_keeper()
    rig.keeper.want({})
    rig.keeper.stop()
    assert rig.state() == held, "a bridge that it does not control may be another controller's"

    rig.ports = ports
    rig.start_keeper(green=True)
    assert rig.facts == PortFacts(tc_bps=LINK_BPS, no_queues=None, deaf=NO_QOS, **VETH)
    assert rig.want(queue(1e6), queue(2e6, dst_port=5002)) is None
    assert rig.state() == held
    rig.keeper.stop()
    assert rig.state() == found


def test_what_others_change_under_our_queues_is_followed_or_mended(rig):
    rig.reshape(bw=6)
    slower = rig.state()
    rig.reshape(bw=10)
    rig.start_keeper()
    assert rig.want(queue(1e6)) is None
    rig.tc("filter del parent 1:")
    eventually(lambda: rig.ovs.datapath == "kernel" or "flowid 1:3e9" in rig.tc("filter show"))

    rig.ovs.vsctl("clear", "Port", rig.name, "qos")
    eventually(lambda: "class htb 1:3e9 parent 1:fffe leaf" in rig.tc("class show"))

    rig.reshape(bw=6)
    eventually(lambda: rig.facts.tc_bps == 6e6 and "1:fffe root rate 6Mbit" in rig.tc("class show"))
    assert rig.want() is None
    assert rig.state() == slower


def test_ranks_that_keep_their_order_change_nothing(rig):
    rig.start_keeper()
    assert rig.want(queue(1e6, rank=1), queue(1e6, dst_port=5002, rank=2)) is None
    with closing(Netlink()) as netlink:
        transactions = rig.ovs.vsctl("get", "Open_vSwitch", ".", "next_cfg")
        assert rig.want(queue(1e6, rank=-0.5), queue(1e6, dst_port=5002, rank=0.25)) is None
        assert rig.ovs.vsctl("get", "Open_vSwitch", ".", "next_cfg") == transactions
        assert not netlink.read_news(OVS_TOP_CLASS).changes
    assert rig.want(queue(1e6, rank=0.5), queue(1e6, dst_port=5002, rank=0.25)) is None
    assert re.search(r"1:3e9 .* prio 1 ", rig.tc("class show"))


def test_the_news_leaves_out_the_classes_of_queues(rig):
    rig.start_keeper()
    assert rig.want(queue(1e6)) is None
    rig.keeper.kill()
    with closing(Netlink()) as netlink:
        netlink.mute_classes_under(OVS_TOP_CLASS)
        rig.tc("class change parent 1:fffe classid 1:3e9 htb rate 2mbit")
        assert not netlink.read_news(OVS_TOP_CLASS).changes
        rig.tc("class change parent 1: classid 1:fffe htb rate 9mbit")
        assert netlink.read_news(OVS_TOP_CLASS).changes.keys() == {rig.name}


def test_ports_with_too_many_queues_for_one_audit_are_all_mended(rig):
    rig.start_keeper()
    queues = {FIRST_QUEUE_ID + n: queue(1e4, dst_port=5001 + n) for n in range(AUDITED_QUEUES)}
    assert not rig.keeper.want(dict.fromkeys(rig.ports, PortQueues(LINK_BPS, queues)))
    names = [interface.name for interface in rig.ports.values()]
    for name in names:
        run_tool("tc", "qdisc", "del", "dev", name, "parent", "1:3e9")
    eventually(lambda: all("parent 1:3e9" in run_tool("tc", "qdisc", "show", "dev", name) for name in names))


def test_no_row_outlives_its_port_or_its_bridge(rig):
    rig.ovs.vsctl("create", "QoS", "type=linux-htb", "queues:1=@one", "--", "--id=@one", "create", "Queue", "dscp=1")
    found = rig.state()
    rig.start_keeper()
    assert rig.want(queue(1e6)) is None
    rig.ovs.vsctl("del-br", rig.switch.name)
    eventually(lambda: rig.state() == found)
    eventually(lambda: rig.keeper.applied.failed == {rig.port: "no OVSDB server has this port"})

    rig.switch.start(rig.testbed.net.controllers)
    eventually(lambda: not rig.keeper.applied.failed and rig.facts.tc_bps == LINK_BPS)
    assert rig.queue_bytes(FIRST_QUEUE_ID) == 0
    run_tool("ip", "link", "del", rig.name)
    eventually(lambda: rig.rows() == found[1])


def test_a_port_of_a_new_bridge_is_not_taken_before_it_is_shaped_again(rig):
    found = rig.state()
    rig.start_keeper()
    assert rig.want(queue(1e6)) is None
    rig.ovs.vsctl("del-br", rig.switch.name)
    eventually(lambda: rig.state() == found)

    rig.switch.TCReapply = lambda _interface: None  # as if Mininet were slow
    rig.switch.start(rig.testbed.net.controllers)
    eventually(lambda: "lost its tc tree" in rig.keeper.applied.failed.get(rig.port, ""), 5)
    rig.reshape(bw=LINK_BPS / 1e6)
    eventually(lambda: not rig.keeper.applied.failed)
    assert rig.want() is None
    assert rig.state() == found


def test_queues_outlast_restarts_of_both_daemons(rig):
    found = rig.state()
    rig.start_keeper(green=True)
    assert rig.want(queue(1e6)) is None

    os.kill(pid_of(rig, "ovsdb-server"), signal.SIGKILL)
    eventually(lambda: "is away" in (rig.facts.no_queues or ""))
    assert rig.facts.tc_bps == LINK_BPS
    assert rig.want(queue(1e6)) is None
    assert "is away" in rig.want(queue(2e6))
    assert "flowid" not in rig.tc("filter show"), "a flow is not held to a rate that is out of date"
    restart("ovsdb-server", str(rig.ovs.folder / "conf.db"), f"--remote=p{rig.ovs.ovsdb}")
    eventually(lambda: not rig.keeper.applied.failed and rig.facts.no_queues is None, 4 * PATIENCE_S)
    assert "rate 2Mbit ceil 2Mbit" in rig.tc("class show")

    os.kill(pid_of(rig, "ovs-vswitchd"), signal.SIGKILL)
    assert "ovs-vswitchd is not acting" in rig.want(queue(3e6))
    restart("ovs-vswitchd", rig.ovs.ovsdb)
    eventually(lambda: not rig.keeper.applied.failed)
    assert "rate 3Mbit ceil 3Mbit" in rig.tc("class show")
    assert rig.want() is None
    assert rig.state() == found
    assert rig.log_path.read_text().count("WARNING") == 1
