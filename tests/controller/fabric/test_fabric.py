import itertools

import networkx as nx
import pytest

from controller.openflow.entries import Priority
from controller.ports.messages import PortFacts
from corba.planning import plan_coflow
from corba.reading import read_coflow
from tests.controller.fake_switch import FakeRule, FakeSwitch
from tests.controller.rig import Cable, Rig, flow
from topology.generators import leaf_spine, switch
from topology.links import Port
from topology.reading import read_network


def greet(rig, *numbers):
    for number in numbers or range(1, len(rig.fakes.hosts) + 1):
        rig.fakes.hosts[f"10.0.0.{number}"].ask(f"10.0.0.{number}")
    rig.run(0.2)


def answers_heard_by(host):
    return [frame[22:32] for frame in host.frames if frame[12:14] == b"\x08\x06" and frame[21] == 2]


def ring_with_a_double_link():
    graph = nx.MultiGraph([("a", "b"), ("a", "b"), ("b", "c"), ("c", "d"), ("d", "e"), ("e", "a")])
    for name in "abcde":
        graph.add_node(f"h{name}", kind="host")
        graph.add_edge(f"h{name}", name)
    return read_network(graph, 1e9)


@pytest.mark.parametrize("network", [None, ring_with_a_double_link(), switch(3)], ids=["fat-tree", "ring", "switch"])
def test_every_host_reaches_every_other_on_any_topology(network):
    rig = Rig(network)
    greet(rig)
    assert rig.health()["links"] == 2 * len(rig.fakes.trunks)
    assert rig.health()["settled"]
    for src, dst in itertools.permutations(rig.fakes.hosts, 2):
        assert rig.path({"src": src, "dst": dst})


def test_ordinary_traffic_takes_all_the_shortest_paths(rig):
    greet(rig)
    paths = {tuple(rig.path(flow(1, 32, dst_port=port))) for port in range(1, 200)}
    assert {len(path) for path in paths} == {5}
    assert len(paths) == 4


def test_a_switch_without_select_groups_still_forwards_and_is_reported():
    rig = Rig(prepare=lambda rig: setattr(rig.fakes.switches["t0.0"], "has_groups", False))
    greet(rig)
    assert rig.path(flow(1, 32))
    assert "no select groups" in rig.health()["warnings"][0]


def test_arp_for_a_silent_host_is_answered_and_reaches_each_host_once(rig):
    asker, target, bystander = (rig.fakes.hosts[f"10.0.0.{number}"] for number in (1, 32, 17))
    asker.ask(target.ip)
    rig.run(1)
    assert answers_heard_by(asker) == [target.mac + target.address]
    assert sum(frame[12:14] == b"\x08\x06" for frame in bystander.frames) == 1


def test_a_new_host_gets_an_answer_to_its_first_arp_for_a_known_one(rig):
    greet(rig, 2, 32)
    asker, target = rig.fakes.hosts["10.0.0.1"], rig.fakes.hosts["10.0.0.32"]
    asker.ask(target.ip)
    rig.run(0.1)
    assert answers_heard_by(asker) == [target.mac + target.address]


@pytest.mark.parametrize("late", ["l1", "s1", "l2"])
def test_arp_is_answered_while_one_switch_still_lacks_the_rules_for_the_hosts(late):
    rig = Rig(leaf_spine(2, 1, 1, 1e9))
    greet(rig)
    asker, target = rig.fakes.hosts.values()
    rig.fakes.switches[late].delete_rules(lambda rule: rule.priority in (Priority.FORWARD, Priority.KNOWN_ARP))
    asker.ask(target.ip)
    rig.run(0.1)
    assert answers_heard_by(asker) == [target.mac + target.address]


def test_a_host_that_has_to_ask_again_is_answered_though_the_switches_lose_its_arp():
    rig = Rig(leaf_spine(2, 1, 1, 1e9))
    greet(rig)
    asker, target = rig.fakes.hosts.values()
    for _ in range(2):
        asker.ask(target.ip)
        rig.run(5)
    assert answers_heard_by(asker) == [target.mac + target.address] * 2  # none from us while all is well
    asker.frames.clear()
    rig.fakes.dropping.add(rig.fakes.end_towards("s1", "l1"))
    for _ in range(2):
        asker.ask(target.ip)
        rig.run(1)
    assert answers_heard_by(asker) == [target.mac + target.address]


def test_both_ends_of_a_flow_are_answered_at_the_first_question_though_the_switches_lose_it():
    rig = Rig(leaf_spine(2, 1, 2, 1e9))
    greet(rig)
    sender, other, receiver, _ = rig.fakes.hosts.values()
    rig.register(flow(1, 3, 10**9))
    rig.fakes.dropping |= {rig.fakes.end_towards("s1", leaf) for leaf in ("l1", "l2")}
    for asker, target in (sender, receiver), (receiver, sender), (other, receiver):
        asker.frames.clear()
        asker.ask(target.ip)
        rig.run(0.1)
        assert answers_heard_by(asker) == [target.mac + target.address] * (asker is not other)


def test_a_packet_for_a_host_with_no_rule_yet_is_delivered(rig):
    src, dst = rig.fakes.hosts["10.0.0.1"], rig.fakes.hosts["10.0.0.32"]
    frame = dst.mac + src.mac + b"\x08\x00" + bytes(12) + src.address + dst.address + b"hello"
    src.send(frame)
    rig.run(0.2)
    assert frame in dst.frames


@pytest.mark.parametrize("eth_type", [b"\x08\x06", b"\x08\x00", b"\x88\xcc"])
def test_broken_frames_teach_nothing(rig, eth_type):
    host = rig.fakes.hosts["10.0.0.1"]
    for length in range(60):
        host.send(b"\xff" * 6 + host.mac + eth_type + b"\xff" * length)
    rig.run(0.1)
    assert (rig.health()["hosts"], rig.health()["links"]) == (0, 64)


def latest_probe(host):
    return [frame for frame in host.frames if frame[12:14] == b"\x88\xcc"][-1]


def test_hosts_cannot_invent_a_link_by_forging_probes(rig):
    first, second = rig.fakes.hosts["10.0.0.1"], rig.fakes.hosts["10.0.0.32"]
    for forger, victim in (first, second), (second, first):
        own, claimed = (host.switch.dpid.to_bytes(8) + host.port.to_bytes(4) for host in (forger, victim))
        assert own in latest_probe(forger)
        forger.send(latest_probe(forger).replace(own, claimed))
        forger.send(latest_probe(forger))
    rig.run(1)
    assert rig.health()["links"] == 64


def test_hosts_cannot_invent_a_link_by_passing_real_probes_between_them(rig):
    first, second = rig.fakes.hosts["10.0.0.1"], rig.fakes.hosts["10.0.0.32"]
    greet(rig, 1)
    first.send(latest_probe(second))
    second.send(latest_probe(first))
    rig.run(1)
    assert rig.health()["links"] == 64


def test_a_port_that_floods_is_muted_for_a_while_and_its_neighbour_is_still_heard(rig):
    flooder = rig.fakes.hosts["10.0.0.1"]
    for number in range(1000):
        flooder.ask(f"10.9.{number // 250}.{number % 250 + 1}")
    rig.run(0.1)
    assert flooder.switch.look_up({"in_port": flooder.port, "eth_type": 0x0806}).output is None
    assert rig.register(flow(2, 32))["state"] == "active"
    rig.run(6)
    assert flooder.switch.look_up({"in_port": flooder.port, "eth_type": 0x0806}).output is not None


def test_a_link_that_fails_in_silence_is_lost_and_found_again(rig):
    end = rig.fakes.end_towards("t0.0", "a0.0")
    rig.fakes.dropping.add(end)
    rig.run(8)
    assert rig.health()["links"] == 62
    rig.fakes.dropping.clear()
    rig.run(12)
    assert rig.health()["links"] == 64


def test_a_link_too_busy_for_probes_is_not_lost(rig):
    end = rig.fakes.end_towards("t0.0", "a0.0")
    far, port = rig.fakes.far[end]
    rig.fakes.dropping.add(end)
    rig.run(15, each_tick=lambda: far.rx_packets.update({port: far.rx_packets[port] + 10}))
    assert rig.health()["links"] == 64


def test_a_second_switch_with_the_same_dpid_is_turned_away_and_named(rig):
    twin = Cable(rig, FakeSwitch(1, 2, lambda *_: None))
    rig.run(0.1)
    assert not twin.open
    assert rig.health()["links"] == 64
    assert "duplicate dpid 0000000000000001" in rig.health()["warnings"][0]


def test_a_switch_that_comes_back_displaces_its_dead_connection(rig):
    restarted = rig.fakes.switches["c0.0"]
    old = rig.cables[restarted]
    old.stalled = True
    restarted.wipe()
    rig.connect(restarted)
    rig.run(5)
    assert not old.open
    assert (rig.health()["links"], rig.health()["warnings"]) == (64, [])
    rig.assert_switches_hold_what_is_desired()


def test_our_rules_are_put_back_and_those_of_others_are_left_alone(rig):
    greet(rig)
    rig.register(flow(1, 32))
    edge = rig.fakes.switches["t0.0"]
    edge.delete_rules(lambda rule: rule.priority == 1000)
    edge.delete_meter(min(edge.meters))
    rig.run(2.1)
    rig.assert_switches_hold_what_is_desired()

    altered = next(rule for rule in edge.rules.values() if rule.group)
    altered.instructions, altered.group = b"", None
    edge.add_rule(theirs := FakeRule(5, {}, cookie=7))
    edge.meters[1] = 1, 500, 0
    rig.run(14)  # its table is audited in two parts
    assert theirs in edge.rules.values()
    assert edge.meters.pop(1) == (1, 500, 0)
    edge.delete_rules(lambda rule: rule is theirs)
    rig.assert_switches_hold_what_is_desired()


def test_a_loss_that_is_noticed_while_a_part_of_the_table_is_read_is_mended_whole(rig):
    greet(rig)
    edge = rig.fakes.switches["t0.0"]
    forwarding = {key for key, rule in edge.rules.items() if rule.priority == 1000}
    edge.delete_rules(lambda rule: rule.priority == 1000)
    table = rig.core.reconciler.tables[edge.dpid]
    table.audit(cookie_bits=1, mask=1)
    table.audit()
    rig.run(0.1)
    assert forwarding and forwarding <= edge.rules.keys()


def test_an_altered_rule_is_found_in_a_table_that_is_audited_in_parts():
    rig = Rig(switch(75))
    greet(rig)
    for rule in rig.fakes.switches["s1"].rules.values():
        rule.instructions, rule.output = b"", None
    rig.run(21)
    rig.assert_switches_hold_what_is_desired()


@pytest.mark.parametrize("refused_requests", [(), (7, 10)], ids=["audited", "refusing audits"])
def test_a_quiet_network_gets_no_changes(rig, refused_requests):
    rig.fakes.switches["t0.0"].refused_requests = refused_requests
    greet(rig)
    rig.register(flow(1, 32))
    before = [switch.changes for switch in rig.fakes.switches.values()]
    rig.run(15)
    assert [switch.changes for switch in rig.fakes.switches.values()] == before


def test_a_switch_that_clamps_a_meter_is_reported_and_not_fought():
    rig = Rig(prepare=lambda rig: setattr(rig.fakes.switches["t0.0"], "max_kbps", 5000))
    rig.register(flow(1, 32))
    rig.run(20)
    assert "alters our meters" in rig.health()["warnings"][0]
    before = rig.fakes.switches["t0.0"].changes
    rig.run(15)
    assert rig.fakes.switches["t0.0"].changes == before


def test_capacity_comes_from_the_first_source_that_has_it():
    def prepare(rig):
        facts = {1: PortFacts(2e6, 3e6), 2: PortFacts(2e6, 3e6), 3: PortFacts(None, 3e6)}
        rig.facts = lambda port: facts.get(port.number, PortFacts())
        del rig.fakes.switches["s1"].speed_bps[5]

    stated = {"nodes": [{"id": "f1"}, {"id": "10.0.0.1"}, {"id": "f9"}]}
    stated["edges"] = [{"source": "10.0.0.1", "target": end, "capacity": "1 Mbps"} for end in ("f1", "f9")]
    rig = Rig(switch(5, 4e6), prepare=prepare, capacities=read_network(stated), assumed_capacity=5e6)
    greet(rig)
    found = [(edge["capacity"], edge["capacity_source"]) for edge in rig.topology()["edges"]]
    expected = [(1e6, "capacities"), (2e6, "tc"), (3e6, "qos"), (4e6, "port-speed"), (5e6, "assumed")]
    assert found[::2] == found[1::2] == expected
    guess, stranger = rig.health()["warnings"]
    assert "5 Mbps is only a guess for port 5" in guess
    assert stranger == "the capacities file names switches that are not connected: f9"


def test_the_live_topology_is_a_network_file(rig):
    greet(rig)
    plan = plan_coflow(read_network(rig.topology()), read_coflow([flow(1, 32, 125_000_000)]), "corba-fast")
    assert plan.cct_s == pytest.approx(1.0)


def test_hosts_that_share_a_port_share_its_capacity(rig):
    host = rig.fakes.hosts["10.0.0.1"]
    greet(rig, 1)
    host.address = bytes([10, 0, 0, 99])
    host.ask("10.0.0.99")
    rig.run(0.1)
    assert rig.core.fabric.hosts.by_ip["10.0.0.99"].port == Port(1, 1)
    coflow = rig.register(flow(1, 2), flow(99, 3))
    assert sum(sent["rate_bps"] for sent in coflow["flows"]) == pytest.approx(0.97e9)


def test_a_parallel_link_keeps_its_stated_capacity_when_the_other_is_down():
    stated = nx.MultiGraph([("f1", "f2", {"capacity": 10e9}), ("f1", "f2", {"capacity": 1e9})])
    rig = Rig(ring_with_a_double_link(), capacities=read_network(stated))
    rig.fakes.set_link(rig.fakes.end_towards("a", "b"), False)
    rig.run(0.1)
    assert [edge["capacity"] for edge in rig.topology()["edges"] if edge["capacity_source"] == "capacities"] == [
        1e9
    ] * 2


def test_a_silent_host_that_takes_over_an_address_is_found():
    rig = Rig(switch(2))
    greet(rig)
    asker, replaced = rig.fakes.hosts.values()
    replaced.mac = bytes.fromhex("020000000099")
    rig.run(31)
    asker.ask(replaced.ip)
    rig.run(0.2)
    assert [frame[22:28] for frame in asker.frames if frame[28:32] == replaced.address][-1] == replaced.mac
    assert rig.path(flow(1, 2))


def test_a_flood_with_a_vlan_tag_is_muted_too():
    rig = Rig(switch(2))
    for _ in range(500):  # a switch matches the type behind the tag
        rig.core.fabric.packet_came(Port(1, 1), b"\xff" * 12 + bytes.fromhex("810000070800") + bytes(46), rig.now_s)
    rig.run(0.1)
    assert rig.fakes.switches["s1"].look_up({"in_port": 1, "eth_type": 0x0800}).output is None


def test_background_is_forgotten_though_the_ports_counter_was_cleared():
    rig = Rig(switch(2, 1e9))
    greet(rig)
    sent_bytes = rig.fakes.switches["s1"].tx_bytes
    rig.run(6, each_tick=lambda: sent_bytes.update({1: sent_bytes[1] + 2_000_000}))
    assert min(edge["available"] for edge in rig.topology()["edges"]) == pytest.approx(0.36e9, rel=0.05)
    sent_bytes.clear()
    rig.run(3)
    assert {(edge["available"], edge["load_bps"]) for edge in rig.topology()["edges"]} == {(1e9, 0)}


def test_a_host_that_would_answer_on_two_ports_stays_where_it_spoke():
    rig = Rig(switch(3))
    greet(rig, 1, 2)
    asker, host, second_interface = rig.fakes.hosts.values()
    second_interface.address = host.address
    rig.run(31)
    asker.ask(host.ip)
    rig.run(1)
    assert rig.core.fabric.hosts.by_ip[host.ip].port == Port(1, 2)
