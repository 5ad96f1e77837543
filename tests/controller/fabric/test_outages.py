import operator

from controller.api.dashboard.fabric_map import fabric_map
from controller.fabric import outages
from tests.controller.fake_switch import FakeSwitch
from topology.links import switch_id


def greet_all(rig):
    for host in rig.fakes.hosts.values():
        host.ask(host.ip)
    rig.run(0.2)


def drawn(rig):
    return fabric_map(rig.api.topology_and_outages(), operator.call)


def places(rig):
    return {node["id"]: (node["x"], node["y"]) for node in drawn(rig)["nodes"]}


def down(rig):
    """The ids of the nodes that are down, and the ends of the links."""
    gone = rig.api.topology_and_outages()["down"]
    return {node["id"] for node in gone["nodes"]}, [{edge["source"], edge["target"]} for edge in gone["edges"]]


def ids(rig, *names):
    return {switch_id(rig.fakes.switches[name].dpid) for name in names}


def cut(rig, near, far):
    rig.fakes.set_link(end := rig.fakes.end_towards(near, far), up=False)
    rig.run(0.1)
    return end


def test_a_cut_link_keeps_its_place_after_the_edges_of_the_topology_until_it_is_back(rig):
    greet_all(rig)
    before = places(rig)
    end = cut(rig, "t0.0", "a0.0")
    rig.run(2)
    *up, last = drawn(rig)["edges"]
    assert up == rig.topology()["edges"]
    assert len(up) == 126
    assert {last["source"], last["target"]} == ids(rig, "t0.0", "a0.0")
    assert 2 <= last["down_s"] <= 2.1
    assert places(rig) == before
    rig.fakes.set_link(end, up=True)
    rig.run(1)
    assert down(rig) == (set(), [])


def test_a_stopped_switch_keeps_its_place_with_its_hosts_though_nobody_looked_before(rig):
    greet_all(rig)
    rig.cables[switch := rig.fakes.switches["t0.0"]].close()
    rig.run(0.1)
    nodes, links = down(rig)
    assert nodes == ids(rig, "t0.0") | {f"10.0.0.{number}" for number in (1, 2, 3, 4)}
    assert len(links) == 6
    assert nodes.isdisjoint(node["id"] for node in rig.topology()["nodes"])
    while_down = places(rig)
    rig.connect(switch)
    rig.run(2)
    assert down(rig) == (set(), [])
    greet_all(rig)
    assert places(rig) == while_down


def test_a_host_is_down_with_its_port_until_it_is_heard_elsewhere(rig):
    greet_all(rig)
    host, other = rig.fakes.hosts["10.0.0.1"], rig.fakes.hosts["10.0.0.9"]
    rig.fakes.set_link((host.switch, host.port), up=False)
    rig.run(0.1)
    assert down(rig) == ({host.ip}, [{host.ip, *ids(rig, "t0.0")}])
    host.switch, host.port = other.switch, other.port
    greet_all(rig)
    assert down(rig) == (set(), [])


def test_links_are_forgotten_when_their_ports_are_cabled_otherwise(rig):
    first, second = cut(rig, "t0.0", "a0.0"), cut(rig, "t1.0", "a1.0")
    cut(rig, "t2.0", "a2.0")
    rig.fakes.far |= {first: second, second: first}
    rig.fakes.set_link(first, up=True)
    rig.run(1)
    assert down(rig) == (set(), [ids(rig, "t2.0", "a2.0")])


def test_a_switch_is_forgotten_when_another_has_taken_its_cables(rig):
    old = rig.fakes.switches["c0.0"]
    rig.cables[old].close()
    rig.run(0.1)
    assert down(rig)[0] == ids(rig, "c0.0")
    new = rig.fakes.switches["c0.0"] = FakeSwitch(99, len(old.up), old.emit, old.speed_bps)
    for number in old.up:
        far = rig.fakes.far.pop((old, number))
        rig.fakes.far |= {far: (new, number), (new, number): far}
    rig.connect(new)
    rig.run(2)
    assert down(rig) == (set(), [])


def test_the_oldest_outages_are_forgotten_when_there_are_too_many_or_after_long(rig, monkeypatch):
    monkeypatch.setattr(outages, "MAX_OUTAGES", 3)
    monkeypatch.setattr(outages, "REMEMBERED_S", 5)
    cut(rig, "t0.0", "a0.0")
    rig.cables[rig.fakes.switches["c0.0"]].close()
    rig.run(4)
    nodes, links = down(rig)
    assert nodes == ids(rig, "c0.0")
    assert [nodes < link for link in links] == [True, True]
    rig.run(1.5)
    assert down(rig) == (set(), [])
