"""What the controller makes of agents' counts, with switches and without."""

import pytest

from controller.api.service import RefusalError
from controller.fabric.agents import RefusedAgentError
from tests.agents.fake_agent import TWO_LEAVES, FakeAgent, stated_rig
from tests.controller.rig import Rig, flow
from topology.hosts import Host

SIZE = 10**7


@pytest.fixture(params=["stated", "priorities", "auto"])
def rig(request, tmp_path):
    options = {"database": tmp_path / "corba.sqlite3", "idle_timeout_s": 10}
    return stated_rig(**options) if request.param == "stated" else Rig(TWO_LEAVES, enforcement=request.param, **options)


def started(rig, size=SIZE, port=5001, **terms):
    agent = FakeAgent(rig, 1)
    return agent, rig.register(flow(1, 5, size, dst_port=port), **terms)


def after(rig, coflow, seconds):
    rig.run(seconds)
    return rig.status(coflow)


def test_a_flow_ends_when_its_last_byte_is_acknowledged_and_not_when_it_is_written(rig):
    agent, coflow = started(rig)
    agent.count(SIZE - 1, 1)
    status = after(rig, coflow, 3)
    assert (status["state"], status["delivered_bytes"], status["flows"][0]["backlog_bytes"]) == ("active", SIZE - 1, 1)
    agent.count(SIZE)
    status = after(rig, coflow, 0.05)
    assert (status["state"], status["reason"], status["delivered_bytes"]) == ("completed", None, SIZE)
    assert status["measured_cct_s"] == pytest.approx(3, abs=0.1)
    rig.run(0.05)
    assert (agent.flows, rig.coflow_entries()) == ({}, [])


@pytest.mark.parametrize(
    ("size", "port", "count", "within_s"),
    [
        ("unknown", 5001, {"connections": "closed"}, 0.1),
        (SIZE // 2, 5001, {"connections": "closed"}, 0.1),
        (SIZE - 10**5, 5001, {}, 1.2),
        ("unknown", 5001, {}, 5.5),
        ("unknown", None, {"connections": "closed"}, 5.5),
        ("unknown", 5001, {"connections": "closed", "has_reopened": True}, 5.5),
    ],
)
def test_without_its_exact_size_a_flow_ends_by_closing_or_else_by_silence(rig, size, port, count, within_s):
    agent, coflow = started(rig, size, port)
    agent.count(SIZE, **count)
    assert within_s < 1 or after(rig, coflow, within_s - 0.6)["state"] == "active"
    assert after(rig, coflow, min(within_s, 0.6))["state"] == "completed"


@pytest.mark.parametrize(
    ("size", "count", "words"),
    [
        (SIZE, (SIZE // 2, 64_000), "is blocked at 50% of its size: 64 kB wait at 10.0.0.1"),
        ("unknown", (SIZE, 64_000), "is blocked at 10 MB"),
        (SIZE, (SIZE // 2,), "at 50% of its size: its sender has nothing to send"),
        (SIZE, (SIZE // 2, 0, "closed"), "its sender has closed its connection"),
        ("unknown", (SIZE, 0, "reset"), "its connection was reset"),
        (SIZE, (0, 0, "open"), "never started: its sender has connected"),
    ],
)
def test_a_flow_that_is_blocked_is_told_from_one_with_nothing_to_send(rig, size, count, words):
    agent, coflow = started(rig, size)
    agent.count(*count)
    assert words in after(rig, coflow, 7)["reason"]
    assert after(rig, coflow, 8)["state"] == "failed"


def test_counts_that_go_on_over_a_restart_of_the_controller_stay_exact(rig):
    agent, coflow = started(rig)
    agent.count(SIZE // 4, 1000)
    rig.run(0.5)
    rig.save_counters()
    rig.restart()
    agent.count(SIZE // 2, 1000)
    agent.connect()
    assert after(rig, coflow, 0.1)["delivered_bytes"] == SIZE // 2
    agent.count(SIZE)
    assert (after(rig, coflow, 0.1)["state"], rig.status(coflow)["reason"]) == ("completed", None)


def test_an_agent_that_begins_late_knows_the_end_by_its_connections_whole_count(rig):
    agent, coflow = started(rig)
    agent.count(SIZE // 4, 1000)
    rig.run(0.3)
    agent.kill()
    assert after(rig, coflow, 0.5)["flows"][0]["backlog_bytes"] is None
    agent = FakeAgent(rig, 1)
    agent.count(SIZE // 2 - 1, earlier_bytes=SIZE // 2)
    assert after(rig, coflow, 2)["state"] == "active"
    agent.count(SIZE // 2, earlier_bytes=SIZE // 2)
    assert (after(rig, coflow, 0.1)["state"], rig.status(coflow)["reason"]) == ("completed", None)


@pytest.mark.parametrize("head_start", [False, True])
def test_an_earlier_round_on_the_same_connection_does_not_end_a_new_flow(rig, head_start):
    agent, coflow = started(rig, head_start=head_start)
    agent.count(0, earlier_bytes=SIZE)
    assert after(rig, coflow, 7)["state"] == "active"


def test_a_registration_waits_only_a_moment_for_an_agent_that_stands_still_which_is_then_dropped(rig):
    agent = FakeAgent(rig, 1)
    rig.register(flow(1, 5, SIZE, dst_port=1))
    agent.is_frozen, before_s = True, rig.now_s
    rig.register(flow(1, 5, SIZE, dst_port=2))
    assert 0.1 < rig.now_s - before_s < 0.3
    rig.run(3)
    assert (agent.is_open, rig.health()["agents"]) == (False, 0)


@pytest.mark.parametrize("returns", [False, True])
def test_without_switches_an_end_that_no_agent_saw_is_only_presumed(returns):
    rig = stated_rig(idle_timeout_s=10)
    agent, coflow = started(rig, deadline_s=2)
    agent.count(SIZE // 4, 1000)
    rig.run(0.3)
    agent.kill()
    rig.run(3)
    if returns:
        FakeAgent(rig, 1)
    status = after(rig, coflow, 6 if returns else 12)
    assert (status["state"], status["deadline_state"]) == ("completed", None)
    assert "only presumed to have arrived: after a fault, 25% of it was counted" in status["reason"]


def test_the_agents_count_is_preferred_and_the_switches_take_over_when_it_goes():
    rig = Rig(TWO_LEAVES, enforcement="priorities")
    agent, coflow = started(rig)
    assert coflow["flows"][0]["enforced_by"] == ["priority", "host"]
    agent.count(SIZE // 4, 1000)
    rig.fakes.transfer(coflow["flows"][0], SIZE)  # as if most were sent several times
    status = after(rig, coflow, 3)
    assert (status["state"], status["delivered_bytes"]) == ("active", SIZE // 4)
    agent.kill()
    assert after(rig, coflow, 2)["state"] == "completed"


def test_the_switches_count_a_flow_whose_connections_the_agent_cannot_see():
    rig = Rig(TWO_LEAVES, enforcement="priorities")
    _, coflow = started(rig)
    rig.fakes.transfer(coflow["flows"][0], SIZE)
    assert after(rig, coflow, 2)["state"] == "completed"


def test_under_meters_and_queues_an_agent_only_reports():
    agent, coflow = started(Rig(TWO_LEAVES, enforcement="auto"), 10**10)
    assert (agent.dscp, [order["dscp"] for order in agent.flows.values()]) == ([], [None])
    assert coflow["flows"][0]["enforced_by"] == ["meter"]


def test_an_agent_speaks_only_for_its_own_host(rig):
    victim, coflow = started(rig)
    with pytest.raises(RefusalError, match=r"from the host 10\.0\.0\.5, which may speak only for itself"):
        rig.api.welcome("10.0.0.2", "10.0.0.5")
    with pytest.raises(RefusalError, match="has an agent already"):
        rig.api.welcome("10.0.0.1", "192.168.0.9")
    liar = FakeAgent(rig, 2, peer="192.168.0.9")
    liar.counts = {key: count | {"acked_bytes": SIZE, "connections": "open"} for key, count in victim.counts.items()}
    with pytest.raises(RefusedAgentError, match="another host's"):
        liar.report()
    assert FakeAgent(rig, 2).is_open and not liar.is_open
    assert after(rig, coflow, 1)["delivered_bytes"] == 0


def test_the_first_switch_marks_a_flow_only_while_no_agent_does():
    rig = Rig(TWO_LEAVES, enforcement="priorities")
    rig.register(flow(1, 5, 10**11))

    def marking_rules():
        rig.run(0.2)
        rig.assert_desired_follows_from_the_ledger()
        return sum("dscp" in rule.sets for rule in rig.coflow_entries())

    before, agent = marking_rules(), FakeAgent(rig, 1)
    meanwhile = marking_rules()
    agent.kill()
    assert (before, meanwhile, marking_rules()) == (1, 0, 1)


@pytest.mark.parametrize("has_agent", [False, True])
def test_a_flow_that_its_agent_saw_never_start_is_not_presumed_done_though_its_count_is_lost(has_agent):
    rig = Rig(TWO_LEAVES, idle_timeout_s=10)
    agent, coflow = started(rig)
    if not has_agent:
        agent.kill()
    rig.run(0.3)
    for switch in rig.fakes.switches.values():
        for key in [key for key, rule in switch.rules.items() if rule in rig.coflow_entries()]:
            del switch.rules[key]
    rig.fakes.transfer(flow(1, 5, dst_port=80), 2 * SIZE)
    assert after(rig, coflow, 20)["state"] == ("failed" if has_agent else "completed")


@pytest.mark.parametrize("is_late", [False, True], ids=["on time", "begun late"])
def test_nothing_is_presumed_of_a_flow_whose_agent_needs_a_moment_to_find_a_new_controller(tmp_path, is_late):
    rig = Rig(TWO_LEAVES, tmp_path / "db", idle_timeout_s=20)
    agent, coflow = started(rig)
    agent.count(0, connections="none", is_whole=not is_late)
    rig.run(0.3)
    for switch in rig.fakes.switches.values():
        switch.delete_rules(lambda rule: "src" in rule.fields)
    rig.fakes.transfer(flow(1, 5, dst_port=80), 2 * SIZE)
    rig.run(9)
    rig.save_counters()
    rig.restart()
    rig.run(0.5)
    agent.connect()
    status = after(rig, coflow, 25)
    assert status["state"] == "failed"
    assert ("how far it came is not known" if is_late else "never started") in status["reason"]


def test_an_agent_counts_a_flow_that_passes_no_switch():
    rig = Rig(TWO_LEAVES)
    agent, hosts = FakeAgent(rig, 1), rig.core.fabric.hosts
    hosts.hear(Host("10.0.0.99", "02:00:00:00:00:99", hosts.by_ip["10.0.0.1"].port), rig.now_s)
    coflow = rig.register(flow(1, 5, SIZE), flow(1, 99, SIZE))
    agent.count(SIZE)
    assert [each["done"] for each in after(rig, coflow, 0.1)["flows"]] == [False, True]


def test_a_repeating_job_is_in_a_round_while_its_agent_sees_bytes_wait_and_move(rig):
    agent, coflow = started(rig, repeats=True)

    def rests_after(seconds, *count, **more):
        agent.count(*count, **more)
        rig.run(seconds)
        return rig.core.coflows.ledger.live[coflow["id"]].progress.turn.is_resting

    assert rests_after(2, 0)
    assert not rests_after(0.6, 3000, SIZE - 3000)  # which no switch has counted yet
    assert not rests_after(1, SIZE // 2, SIZE // 2)
    assert rests_after(0.6, SIZE, quiet_s=0.2)
    assert not rests_after(0.6, SIZE + 3000, SIZE - 3000, quiet_s=0.0)
    assert rests_after(3, SIZE + 3000, SIZE - 3000)  # its receiver has stopped reading


@pytest.mark.parametrize("late_s", [2.85, 5])
def test_an_agents_host_is_found_though_its_switch_connects_later(late_s):
    rig = Rig(TWO_LEAVES)
    rig.restart(connect=False)
    agent = FakeAgent(rig, 1)
    rig.run(late_s)
    for switch in rig.fakes.switches.values():
        rig.connect(switch)
    rig.run(1)
    assert [node["id"] for node in rig.topology()["nodes"] if node.get("agent")] == [agent.address]
