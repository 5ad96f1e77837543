"""The rates of real ports, and the reasons why some can have no queues."""

from dataclasses import replace

import pytest

from controller.ports.deafness import NO_FILTER, NO_QOS, ONE_QUEUE
from controller.ports.messages import Interface, PortFacts, PortQueues
from mininet_scripts.namespaces import run_tool
from tests.controller.ports.rig import LINK_BPS, VETH, queue
from tests.testbed import eventually
from topology.links import Port

pytestmark = pytest.mark.mininet(timed=False)


@pytest.mark.parametrize("green", [False, True], ids=["native", "eventlet"])
def test_tc_rates_are_followed_without_ovsdb_or_rights(rig, green):
    namesake, absent = Port(2, 1), Port(2, 2)
    rig.ports[namesake] = replace(rig.ports[rig.port], mac="02:00:00:00:00:01")
    rig.ports[absent] = Interface("a name too long for Linux", "02:00:00:00:00:02")
    rig.start_keeper(ovsdb=[], green=green, rights=False)
    assert rig.facts == PortFacts(tc_bps=LINK_BPS, deaf=ONE_QUEUE, **VETH)
    assert rig.keeper.facts[namesake] == rig.keeper.facts[absent] == PortFacts()
    rig.reshape(bw=2.5, use_tbf=True)
    eventually(lambda: rig.facts.tc_bps == 2.5e6)
    rig.tc("qdisc replace root handle 7: htb default 1")
    rig.tc("class add parent 7: classid 7:1 htb rate 40Gbit quantum 1514")
    eventually(lambda: rig.facts.tc_bps == 40e9)
    rig.tc("qdisc replace root handle 8: tbf rate 100Gbit burst 10m latency 1ms")
    eventually(lambda: rig.facts.tc_bps == 100e9)
    assert rig.want(queue(1e6)) == "no OVSDB server is configured"


def test_a_port_that_cannot_have_queues_says_why_and_is_not_touched(rig):
    def assert_refused(words, **options):
        rig.start_keeper(**options)
        found = rig.state()
        assert words in rig.facts.no_queues
        assert rig.want(queue(1e6)) == rig.facts.no_queues
        assert rig.state() == found
        rig.keeper.stop()

    assert_refused("CAP_NET_ADMIN", rights=False)
    rig.tc("filter add parent 5: protocol ip u32 match ip dst 10.0.0.3 flowid 5:1")
    assert_refused("its tc filters could not be put back")
    rig.ovs.vsctl("set", "Port", rig.name, "qos=@qos", "--", "--id=@qos", "create", "QoS", "type=linux-noop")
    assert_refused('QoS of type "linux-noop"')
    rig.ovs.vsctl(
        *("set", "Port", rig.name, "qos=@qos", "--", "--id=@one", "create", "Queue", "dscp=1", "--"),
        *("--id=@qos", "create", "QoS", "type=linux-htb", "queues:1000=@one", "external_ids:corba-format=2"),
    )
    assert_refused("queue ids of 1000 or more")
    rig.ovs.vsctl(
        "add-port", rig.switch.name, "inner", "--", "set", "Interface", "inner", "type=internal", "ofport_request=9"
    )
    rig.port = Port(rig.port.dpid, 9)
    rig.ports[rig.port] = Interface("inner", "")
    assert_refused("type internal")


@pytest.mark.parametrize("has_ovsdb", [False, True])
def test_a_port_is_deaf_until_it_has_queues_and_something_to_choose_among_them(rig, has_ovsdb):
    rig.start_keeper(ovsdb=None if has_ovsdb else [], rights=False)
    assert rig.facts.deaf == (NO_QOS if has_ovsdb else ONE_QUEUE)
    for minor in 2, 3:
        rig.tc(f"class add parent 5:1 classid 5:{minor} htb rate 1Mbit")
    eventually(lambda: rig.facts.deaf == NO_FILTER)
    rig.tc("filter add parent 5: protocol ip u32 match ip dsfield 124 0xfc flowid 5:2")
    eventually(lambda: rig.facts.deaf is None)
    rig.tc("filter del parent 5:")
    eventually(lambda: rig.facts.deaf == NO_FILTER)


def test_of_a_port_on_another_machine_only_ovsdb_can_say_that_it_is_deaf(rig):
    rig.ports[rig.port] = replace(rig.ports[rig.port], mac="02:00:00:00:00:01")  # so that it is not the local one
    rig.start_keeper(ovsdb=[])
    assert rig.facts.deaf is None
    rig.keeper.stop()
    rig.start_keeper()
    assert rig.facts.deaf == NO_QOS
    qos = rig.ovs.vsctl("set", "Port", rig.name, "qos=@qos", "--", "--id=@qos", "create", "QoS", "type=linux-noop")
    eventually(lambda: rig.facts.deaf is None)
    rig.ovs.vsctl("set", "QoS", qos.strip(), "type=linux-htb")
    eventually(lambda: rig.facts.deaf == NO_QOS)
    rig.ovs.vsctl("set", "QoS", qos.strip(), "queues:1=@one", "--", "--id=@one", "create", "Queue", "dscp=1")
    eventually(lambda: rig.facts.deaf is None)


def test_a_server_that_is_away_or_refuses_holds_up_no_other(rig):
    found = rig.state()
    absent = f"unix:{rig.ovs.folder}/absent.sock"
    rig.start_keeper(ovsdb=[absent, rig.ovs.ovsdb])
    assert rig.facts == PortFacts(tc_bps=LINK_BPS, no_queues=None, deaf=NO_QOS, **VETH)
    assert rig.want(queue(1e6)) is None
    rig.keeper.stop()
    assert rig.log_path.read_text().count("absent.sock is away") == 1

    appctl = ("ovs-appctl", "-t", "ovsdb-server")  # a backup of another server takes no changes
    run_tool(*appctl, "ovsdb-server/set-active-ovsdb-server", absent)
    run_tool(*appctl, "ovsdb-server/connect-active-ovsdb-server")
    rig.start_keeper()
    assert "refused" in rig.want(queue(1e6))
    assert rig.state() == found


def test_a_ports_true_speed_is_read_and_followed(rig):
    """Open vSwitch 3.1 has no name for 25G, and tells the controller 0."""
    run_tool("ip", "tuntap", "add", "fast", "mode", "tap")
    run_tool("ip", "link", "set", "fast", "address", "02:00:00:00:00:25")
    run_tool("ethtool", "-s", "fast", "speed", "25000", "duplex", "full", "autoneg", "off")
    rig.port = Port(rig.port.dpid, 9)
    rig.ports[rig.port] = Interface("fast", "02:00:00:00:00:25")
    rig.start_keeper(ovsdb=[], rights=False)
    assert rig.facts == PortFacts(speed_bps=25e9, is_virtual=True, deaf=ONE_QUEUE)
    run_tool("ethtool", "-s", "fast", "speed", "400000", "duplex", "full", "autoneg", "off")
    run_tool("ip", "link", "set", "fast", "up")  # as a real port does when its speed changes
    eventually(lambda: rig.facts.speed_bps == 400e9)


def test_taking_the_place_of_mq_is_warned_of_once(rig):
    rig.start_keeper()
    rig.enforce(queue(1e6))
    run_tool("ip", "tuntap", "add", "card", "mode", "tap", "multi_queue")
    run_tool("ip", "link", "set", "card", "up", "address", "02:00:00:00:00:04")
    rig.ovs.vsctl("add-port", rig.switch.name, "card", "--", "set", "Interface", "card", "ofport_request=9")
    rig.port, rig.name = Port(rig.port.dpid, 9), "card"
    rig.ports[rig.port] = Interface("card", "02:00:00:00:00:04")
    rig.keeper.watch(rig.ports)
    assert "mq" not in rig.log_path.read_text()
    for _ in range(2):
        eventually(lambda: rig.want() is None and "qdisc mq" in rig.tc("qdisc show"))
        assert rig.want(queue(1e6)) is None
    assert rig.log_path.read_text().count("queues on card replace its mq qdisc") == 1


@pytest.mark.guest
def test_the_log_explains_the_kernels_quantum_warnings_if_it_gives_any(rig):
    """Debian 12's does. Its log is shared with other tests, so the queue has an id that none of them uses."""

    def complaints():
        return run_tool("dmesg").count("quantum of class 1ABCE")

    def want(rate_bps):
        assert not rig.keeper.want({rig.port: PortQueues(rate_bps, {0xABCD: queue(0.8 * rate_bps)})})

    rig.start_keeper()
    before = complaints()
    want(LINK_BPS)
    assert (complaints(), "quantum" in rig.log_path.read_text()) == (before, False)
    eventually(lambda: rig.want() is None and not rig.testbed.queues())
    rig.reshape(bw=100)
    eventually(lambda: rig.facts.tc_bps == 100e6)
    for rate_bps in 100e6, 90e6, 80e6:
        want(rate_bps)
    print(f"{complaints() - before} warnings in three changes")
    assert rig.log_path.read_text().count("Open vSwitch cannot set a quantum") == (complaints() > before)
