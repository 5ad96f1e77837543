"""Taking a switch or a link out of use."""

import random
from itertools import combinations, pairwise, permutations

import networkx
import pytest

from controller.api.service import RefusalError
from controller.fabric.paths import Paths
from tests.agents.test_stated_network import stated_rig
from tests.controller.fabric.test_fabric import greet
from tests.controller.rig import Rig, flow
from topology.generators import leaf_spine
from topology.links import Port, switch_id
from topology.reading import read_network

FABRIC = leaf_spine(2, 2, 2, 1e9)
ACROSS = [flow(src, dst, 10**10, dst_port=port) for src, dst in ((1, 3), (2, 4), (3, 1)) for port in range(1, 9)]


def id_of(rig, name):
    return switch_id(rig.fakes.switches[name].dpid)


def passed(rig, flows):
    """The names of the switches that these flows' packets really pass."""
    names = {switch: name for name, switch in rig.fakes.switches.items()}
    return {names[switch] for each in flows for switch, _ in rig.path(each)}


@pytest.mark.parametrize("enforcement", ["auto", "priorities"])
@pytest.mark.parametrize("algorithm", ["corba-plus", "ecmp"])
@pytest.mark.parametrize("drained", [["s1"], ["l1", "s1"]], ids=["switch", "link"])
def test_coflows_and_ordinary_traffic_leave_and_come_back(enforcement, algorithm, drained):
    rig = Rig(FABRIC, enforcement=enforcement, algorithm=algorithm)
    greet(rig)
    registered, ordinary = ACROSS[:16:2], ACROSS[1::2]
    coflow = rig.register(*registered)
    assert "s1" in passed(rig, registered) & passed(rig, ordinary)
    if len(drained) == 1:  # no way then doubles back, so not one packet may be lost
        rig.after_each_event = lambda: passed(rig, ACROSS)
    ids = [id_of(rig, name) for name in drained]
    [drain] = rig.api.drain(*[*ids, None][:2])["drains"]
    assert ({drain["node"], drain["other"]} - {None}, drain["warnings"]) == (set(ids), [])
    assert passed(rig, ACROSS) == {"l1", "s2", "l2"}
    assert all(sent["rate_bps"] > 0 and None not in sent["links"] for sent in rig.status(coflow)["flows"])
    assert sum("drained" in edge for edge in rig.topology()["edges"]) == (4 if len(ids) == 1 else 2)
    assert rig.api.undrain(*[*ids[::-1], None][:2]) == {"drains": []}
    rig.run(1)
    assert "s1" in passed(rig, ordinary)
    assert algorithm == "ecmp" or "s1" in passed(rig, registered)
    rig.assert_switches_hold_what_is_desired()


def test_a_drain_survives_a_restart_and_its_switch_going_away(tmp_path):
    rig = Rig(FABRIC, tmp_path / "db")
    spine = id_of(rig, "s1")
    rig.api.drain(spine, None)
    rig.restart()
    greet(rig)
    rig.register(*ACROSS[:8])
    assert "s1" not in passed(rig, ACROSS)
    assert [node["id"] for node in rig.topology()["nodes"] if node.get("drained")] == [spine]
    rig.cables[rig.fakes.switches["s1"]].close()
    rig.run(1)
    assert rig.api.undrain(spine, None) == {"drains": []}
    rig.restart()
    assert rig.api.drains() == {"drains": []}


def test_a_drain_that_would_cut_hosts_off_names_them_and_leaves_them_their_way():
    rig = Rig(FABRIC)
    greet(rig)
    coflow = rig.register(flow(1, 3, 10**10))
    [drain] = rig.api.drain(id_of(rig, "l1"), None)["drains"]
    assert "it would cut off 10.0.0.1, 10.0.0.2," in drain["warnings"][0]
    assert rig.status(coflow)["flows"][0]["rate_bps"] == pytest.approx(0.97e9) and passed(rig, ACROSS)
    rig.api.undrain(None, None)
    assert rig.api.drain(id_of(rig, "s1"), None)["drains"][0]["warnings"] == []
    assert all(drain["warnings"] for drain in rig.api.drain(id_of(rig, "s2"), None)["drains"])
    assert passed(rig, ACROSS)


def test_traffic_returns_to_a_drained_switch_when_its_other_way_is_cut():
    rig = Rig(FABRIC)
    greet(rig)
    rig.register(*ACROSS[:2])
    rig.api.drain(id_of(rig, "s1"), None)
    rig.fakes.set_link(rig.path(ACROSS[0])[0], False)
    rig.run(1)
    assert "s1" in passed(rig, ACROSS[:1]) & passed(rig, ACROSS[-1:])
    assert rig.api.drains()["drains"][0]["warnings"]


def test_other_hosts_flows_go_the_long_way_round_a_drained_switch_that_has_a_host():
    ring = ["a", "b", "c", "d", "e", "f"]
    nodes = [{"id": f"h{n}", "kind": "host"} for n in (1, 2, 3)] + [{"id": name} for name in ring]
    links = [*pairwise([*ring, "a"]), ("h1", "a"), ("h2", "b"), ("h3", "c")]
    rig = Rig(read_network({"nodes": nodes, "edges": [{"source": a, "target": b, "capacity": 1e9} for a, b in links]}))
    greet(rig)
    before, after, own = (flow(1, dst, 10**10, dst_port=port) for port, dst in enumerate([3, 3, 2], 1))
    rig.register(before)
    assert "b" in passed(rig, [before])
    rig.api.drain(id_of(rig, "b"), None)
    rig.register(after, own)
    rig.run(2)
    assert (passed(rig, [before, after, flow(3, 1)]), passed(rig, [own])) == (set(ring) - {"b"}, {"a", "b"})


@pytest.mark.parametrize(
    ("node", "other", "status", "words"),
    [
        ("nowhere", None, 404, 'no switch "nowhere" is connected'),
        ("10.0.0.1", None, 422, "would cut it off"),
        ("l1", "10.0.0.1", 422, "would cut it off"),
        ("l1", "l2", 404, "no link is up between"),
        ("l1", "l1", 400, "is the same switch"),
    ],
)
def test_what_cannot_be_drained_is_refused_with_the_cause(node, other, status, words):
    rig = Rig(FABRIC)
    greet(rig)
    with pytest.raises(RefusalError, match=words) as refused:
        rig.api.drain(*(id_of(rig, name) if name in rig.fakes.switches else name for name in (node, other)))
    assert (refused.value.status, rig.api.drains()) == (status, {"drains": []})


def test_undoing_one_link_of_a_drained_switch_does_not_pass_for_done():
    rig = Rig(FABRIC)
    rig.api.drain(id_of(rig, "s1"), None)
    with pytest.raises(RefusalError, match=f"what is drained is {id_of(rig, 's1')}"):
        rig.api.undrain(id_of(rig, "s1"), id_of(rig, "l1"))


def test_without_openflow_nothing_can_be_drained():
    with pytest.raises(RefusalError, match="the network's own"):
        stated_rig().api.drain("s1", None)


@pytest.mark.parametrize("seed", range(30))
def test_ways_cross_the_fewest_drained_links_and_then_the_fewest_links(seed):
    rng, peer = random.Random(seed), {}
    links = rng.sample(list(combinations(range(1, 10), 2)), 14)
    for near, far in links:
        peer |= {Port(near, far): Port(far, near), Port(far, near): Port(near, far)}
    drained, homes = [(rng.randint(1, 9),), *rng.sample(links, 4)], rng.sample(range(1, 10), 4)
    graph = networkx.Graph()
    graph.add_nodes_from(range(1, 10))
    graph.add_weighted_edges_from((*link, 100 if link in drained or drained[0][0] in link else 1) for link in links)
    paths, needed = Paths(peer, drained), set()
    for start, home in permutations(homes, 2):
        is_joined = networkx.has_path(graph, start, home)
        best = list(networkx.all_shortest_paths(graph, start, home, "weight")) if is_joined else []
        assert set(paths.ways_to(home).get(start, ())) == {path[1] for path in best}
        needed |= {Port(*hop) for path in best for hop in pairwise(path) if graph.edges[hop]["weight"] > 1}
    assert paths.needed_between(homes) == needed
