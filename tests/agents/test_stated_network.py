"""The controller with a network from a file, and no switch."""

import json
from collections import Counter

import pytest

from controller.api.service import RefusalError
from controller.fabric.stated import StatedView
from corba.scheduling.policy import POLICIES
from tests.agents.fake_agent import LINK_BPS, TWO_LEAVES, FakeAgent, addressed, config_of, stated_rig
from tests.controller.rig import Rig, flow
from topology.errors import InputError, InputWarning
from topology.generators import fat_tree, leaf_spine
from topology.reading import read_network

GIGABIT_S = 125e6 * 8 * 1514 / 1448 / (0.97 * LINK_BPS)  # what 125 MB need of one link
ACROSS = [flow(src, src + 4, 125 * 10**6, dst_port=5001) for src in (1, 2, 3, 4)]


def uplinks(*rates):
    edges = [[f"10.0.0.{host}", "l1" if host < 5 else "l2", 1e9] for host in range(1, 9)]
    edges += [[leaf, f"s{number}", rate] for number, rate in enumerate(rates) for leaf in ("l1", "l2")]
    return read_network({"edges": edges})


def loads(view, pairs):
    found = Counter()
    for number, (src, dst) in enumerate(pairs):
        parts = view.spread(f"10.0.0.{src}", f"10.0.0.{dst}", number, len(pairs))
        assert sum(part.share for part in parts) == pytest.approx(1)
        for share, arcs in parts:
            for link in (view.links[number] for number in view.links_of(arcs)):
                found[link.source, link.target] += share
    return found


@pytest.mark.parametrize(("rates", "times"), [((1e9, 1e9), 2), ((1.5e9, 0.5e9), 4), ((1e9, 0), 4), ((1e9,) * 4, 1)])
def test_a_coflow_is_planned_on_the_even_spread_and_not_on_the_best_routes(rates, times):
    rig = stated_rig(uplinks(*rates))
    plan, coflow = rig.register(*ACROSS, installs=False), rig.register(*ACROSS)
    assert (plan["cct_s"], coflow["cct_s"]) == pytest.approx((times * GIGABIT_S,) * 2, rel=1e-3)
    assert coflow["lower_bound_s"] == pytest.approx(GIGABIT_S, rel=1e-3)
    assert coflow["flows"][0]["rate_bps"] == pytest.approx(0.97 * LINK_BPS / times, rel=1e-3)
    edges, first = rig.topology()["edges"], coflow["flows"][0]
    assert (coflow["algorithm"], first["path"]) == ("ecmp", ["10.0.0.1", "10.0.0.5"])
    assert len(first["links"]) == 2 + 2 * sum(rate > 0 for rate in rates)
    assert all(edge["scheduled_bps"] <= edge["capacity"] for edge in edges)
    assert all(edges[number]["scheduled_bps"] > 0 for number in first["links"] + coflow["bottleneck_links"])


def test_a_narrow_coflow_is_split_exactly_and_a_wide_one_nearly_evenly():
    view = StatedView(addressed(fat_tree(4, 2, 1e9)))
    assert sorted(Counter(loads(view, [(1, 32)]).values()).items()) == [(0.25, 8), (0.5, 4), (1.0, 2)]
    view = StatedView(addressed(leaf_spine(2, 8, 32, 1e9)))
    found = loads(view, [(src, dst) for src in range(1, 33) for dst in range(33, 65)])
    assert [found["l1", f"s{spine}"] for spine in range(1, 9)] == pytest.approx([128] * 8, rel=0.03)


def test_a_sender_with_no_agent_is_named_until_it_has_one():
    rig = stated_rig()
    agent, coflow = FakeAgent(rig, 1), rig.register(*ACROSS[:3])
    assert coflow["reason"].startswith("no agent runs on 10.0.0.2, 10.0.0.3, so")
    assert rig.api.coflows(None, None, 10).coflows[0]["reason"] == coflow["reason"]
    assert [each["enforced_by"] for each in coflow["flows"]] == [["priority", "host"], [], []]
    assert [(order["dst"], order["dst_port"]) for order in agent.flows.values()] == [("10.0.0.5", 5001)]
    FakeAgent(rig, 2), FakeAgent(rig, 3, orders=False)
    status, nodes = rig.status(coflow), {node["id"]: node for node in rig.topology()["nodes"]}
    assert (status["reason"], status["flows"][2]["enforced_by"]) == (None, ["priority"])
    assert [nodes[f"10.0.0.{host}"]["agent"] for host in (1, 2, 3, 4)] == [True, True, True, False]
    assert "transmit queues" in nodes["10.0.0.3"]["agent_note"]
    assert rig.health().items() >= {"settled": True, "switches": 4, "links": 8, "hosts": 8, "agents": 3}.items()
    assert len(read_network(json.loads(json.dumps(rig.topology()))).links) == 24


def test_a_flow_that_nobody_counts_lives_as_long_as_it_should_take_and_no_progress_is_claimed():
    rig = stated_rig(idle_timeout_s=3)
    coflow = rig.register(flow(1, 5, 10 * 125 * 10**6))
    rig.run(8)
    status = rig.status(coflow)
    assert (status["state"], status["delivered_bytes"]) == ("active", 0)
    assert status["eta_s"] == pytest.approx(10 * GIGABIT_S - 8, abs=0.7)
    rig.run(8)
    assert "10.0.0.1 has no agent; call complete" in rig.status(coflow)["reason"]
    assert rig.status(coflow)["state"] == "failed"


def test_the_smaller_coflow_gets_the_better_class_even_where_they_share_only_their_sender():
    rig = stated_rig()
    agent = FakeAgent(rig, 1)
    rig.register(flow(1, 2, 10**10))
    small = rig.register(flow(1, 3, 10**8))
    large_dscp, small_dscp = (order["dscp"] for order in agent.flows.values())
    assert agent.dscp.index(small_dscp) < agent.dscp.index(large_dscp)
    rig.end(small, "cancelled")
    rig.run(0.05)
    assert len(agent.flows) == 1


def test_a_deadline_needs_agents_that_order_and_allows_for_flows_that_hash_onto_one_path():
    rig = stated_rig()
    with pytest.raises(RefusalError, match=r"10\.0\.0\.1 has no agent that orders"):
        rig.register(*ACROSS, deadline_s=100)
    for host in 1, 2, 3, 4:
        FakeAgent(rig, host)
    with pytest.raises(RefusalError) as refused:
        rig.register(*ACROSS, deadline_s=4 * GIGABIT_S)
    assert 4 * GIGABIT_S / 0.78 < refused.value.earliest_deadline_s < 8 * GIGABIT_S
    assert rig.register(*ACROSS, deadline_s=refused.value.earliest_deadline_s)["deadline_state"] == "promised"


def test_a_host_that_the_file_lacks_or_cuts_off_is_refused_at_once():
    rig = stated_rig(uplinks(0))
    before_s = rig.now_s
    with pytest.raises(RefusalError, match=r"flows\[0\]\.dst: no host 10\.0\.0\.9: the network file lacks it"):
        rig.register(flow(1, 9))
    with pytest.raises(RefusalError, match="no path leads"):
        rig.register(flow(1, 5))
    assert rig.now_s - before_s < 0.1


def test_a_live_coflow_is_taken_over_from_openflow_and_handed_back(tmp_path):
    database = tmp_path / "corba.sqlite3"
    rig = Rig(TWO_LEAVES, database, enforcement="auto")
    coflow = rig.register(flow(1, 5, 10**11))
    rig.kill()
    rig = stated_rig(database=database)
    agent = FakeAgent(rig, 1)
    rig.run(1)
    assert (rig.status(coflow)["flows"][0]["path"], len(agent.flows)) == (["10.0.0.1", "10.0.0.5"], 1)
    rig.kill()
    rig = Rig(TWO_LEAVES, database, enforcement="auto")
    rig.run(5)
    status = rig.status(coflow)
    assert (status["state"], len(status["flows"][0]["path"])) == ("active", 5)
    assert status["flows"][0]["enforced_by"] == ["meter"]
    rig.assert_switches_hold_what_is_desired()


def test_the_setting_implies_priorities_and_takes_hosts_by_address_or_by_name(tmp_path):
    (names := tmp_path / "hosts").write_text("10.0.0.7 h1\n10.0.0.8 h2\n")
    (table := tmp_path / "links.csv").write_text("source,target,capacity\n10.1.0.1,r,1 Gbps\n10.1.0.2,r,1 Gbps\n")
    config = config_of(tmp_path, "network = switch:ports=2", f"host_names = {names}")
    assert config.enforcement == "priorities"
    assert [config.network.nodes[number].id for number in config.network.hosts] == ["10.0.0.7", "10.0.0.8"]
    with pytest.warns(InputWarning, match="ovsdb: has no effect"):
        config = config_of(tmp_path, f"network = {table}", "ovsdb = unix:db")
    assert (len(config.network.hosts), config.ovsdb) == (2, ())


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (["network = switch:ports=2"], r'\[corba\] network: node "h1": a host needs an IPv4 address'),
        (["network = switch:ports=2", "enforcement = meters"], "meters needs OpenFlow"),
        (["network = absent.json"], r"\[corba\] network: absent\.json"),
        (["network = switch:ports=2", "host_names = {names}"], 'node "h2": it is 10.0.0.7, and so is node "h1"'),
    ],
)
def test_a_mistake_in_the_setting_is_named(tmp_path, lines, words):
    (names := tmp_path / "hosts").write_text("10.0.0.7 h1 h2\n")
    with pytest.raises(InputError, match=words):
        config_of(tmp_path, *(line.format(names=names) for line in lines))


def test_a_coflow_goes_unmarked_while_it_should_wait_for_flows_that_nobody_marks():
    rig = stated_rig()
    agent, large = FakeAgent(rig, 1), rig.register(flow(1, 5, 10**11))
    small = rig.register(flow(2, 5, 10**9))
    assert ([order["dscp"] for order in agent.flows.values()], rig.status(large)["flows"][0]["enforced_by"]) == (
        [None],
        [],
    )
    rig.end(small, "completed")
    rig.run(0.5)
    assert next(iter(agent.flows.values()))["dscp"] in agent.dscp


@pytest.mark.parametrize("policy", POLICIES)
def test_every_policy_and_every_term_works_without_a_switch(policy):
    rig = stated_rig(fat_tree(4, 2, LINK_BPS), policy=policy)
    agents = [FakeAgent(rig, host) for host in (1, 2, 3, 4)]
    rig.after_each_step = rig.core.coflows.scheduler.check
    first = rig.register(flow(1, 32, 10**9), deadline_s=60)
    later = rig.register(flow(2, 32, 10**9), after=[first["id"]])
    others = rig.register(flow(3, 31, 10**8), repeats=True), rig.register(flow(4, 32, "unknown"), flow(4, 4), weight=2)
    assert (first["deadline_state"], later["state"]) == ("promised", "waiting")
    rig.run(1)
    agents[0].count(10**9)
    rig.run(0.5)
    assert (rig.status(first)["deadline_state"], "comes after" in (rig.status(later)["reason"] or "")) == ("met", False)
    assert all(0 < rig.status(each)["eta_s"] < 60 for each in (later, *others))
    assert all(edge["scheduled_bps"] <= edge["capacity"] for edge in rig.topology()["edges"])
