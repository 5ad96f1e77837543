"""What the controller makes of the jobs that agents see."""

import pytest

from controller.api.service import RefusalError
from controller.coflows.ledger.store import BURSTS_KEPT
from corba.reading import read_coflow
from tests.agents.fake_agent import TWO_LEAVES, FakeAgent, stated_rig
from tests.controller.rig import Rig, flow

MB = 10**6


@pytest.fixture(params=["stated", "priorities", "auto"])
def rig(request, tmp_path):
    options = {"database": tmp_path / "corba.sqlite3"}
    return stated_rig(**options) if request.param == "stated" else Rig(TWO_LEAVES, enforcement=request.param, **options)


def sight(agent, name="sort", *, to=5, port=40000, size=20 * MB, uid=7, age_s=0.0):
    """The agent sees a connection, and counts it as sending if the controller takes it."""
    seen = {"name": name, "uid": uid, "dst": f"10.0.0.{to}", "src_port": port, "dst_port": 80}
    before = set(agent.flows)
    for _ in range(3):  # the controller may first have to find the hosts, and the way between them
        agent.tell(sightings=[seen | {"bytes": size, "age_s": age_s}])
        agent.rig.run(0.1)
    for key in agent.flows.keys() - before:
        agent.counts[key] |= {"acked_bytes": size // 2, "backlog_bytes": size // 2, "connections": "open"}
        agent.counts[key]["is_whole"] = True
    agent.rig.run(0.1)


def stop(agent, size=20 * MB):
    for count in agent.counts.values():
        count |= {"acked_bytes": size, "backlog_bytes": 0}


def listed(rig, *keys):
    return [tuple(each[key] for key in keys) for each in reversed(rig.api.coflows(None, None, 100).coflows)]


def test_connections_that_send_together_are_one_coflow_and_later_bursts_are_numbered_over_a_restart(rig):
    first, second = FakeAgent(rig, 1), FakeAgent(rig, 2)
    sight(first, age_s=0.1)
    sight(second)
    stop(first)
    rig.run(2)
    assert listed(rig, "name", "state", "flow_count", "job") == [("sort", "active", 2, {"name": "sort", "uid": 7})]
    stop(second)
    rig.run(0.7)
    assert listed(rig, "state", "delivered_bytes", "reason") == [("completed", 40 * MB, None)]
    assert listed(rig, "measured_cct_s") == [(pytest.approx(2.8, abs=0.2),)]
    assert (first.flows, rig.coflow_entries()) == ({}, [])
    rig.restart()
    first.connect()
    sight(first)
    rig.restart()
    first.connect()
    rig.run(3)
    sight(first, port=40001)
    assert listed(rig, "name", "state", "flow_count") == [("sort", "completed", 2), ("sort/2", "active", 2)]
    assert [order["job"] for order in first.flows.values()] == [{"name": "sort", "uid": 7}] * 2


def test_another_users_job_of_the_same_name_is_another_and_the_one_that_has_sent_less_goes_first(rig):
    agent = FakeAgent(rig, 1)
    sight(agent, size=900 * MB)
    sight(agent, port=40001, uid=8)
    rig.run(0.5)
    assert listed(rig, "name", "state") == [("sort", "waiting"), ("sort", "active")]


def test_a_jobs_last_round_is_the_belief_about_its_next(rig):
    agent = FakeAgent(rig, 1)
    for name, size in ("large", 900 * MB), ("small", 60 * MB):
        sight(agent, name)
        stop(agent, size)
        rig.run(1)
    sight(agent, "large")
    sight(agent, "small", port=40001, size=80 * MB)  # it has sent four times as much of this round
    rig.run(0.5)
    assert listed(rig, "name", "state")[2:] == [("large/2", "waiting"), ("small/2", "active")]


@pytest.mark.parametrize(
    ("seen", "count"),
    [
        ({"size": MB}, 0),
        ({"size": MB, "age_s": 1.0}, 1),
        ({"size": 50_000, "age_s": 1.0}, 0),
        ({"to": 99}, 0),
        ({"to": 1}, 0),
    ],
)
def test_a_burst_that_is_too_small_or_leads_nowhere_is_no_coflow(rig, seen, count):
    sight(FakeAgent(rig, 1), **seen)
    assert len(listed(rig, "id")) == count


def test_a_job_that_never_ends_leaves_others_their_history(rig):
    rig.end(rig.register(flow(2, 6), name="other"), "completed")
    agent = FakeAgent(rig, 1)
    for _ in range(BURSTS_KEPT + 3):
        sight(agent)
        stop(agent)
        rig.run(0.7)
    assert [name for (name,) in listed(rig, "name")] == ["other", *(f"sort/{n}" for n in range(4, BURSTS_KEPT + 4))]


def test_a_registered_connection_is_not_taken_and_a_found_coflow_gains_nothing_over_rest(rig):
    agent = FakeAgent(rig, 1)
    rig.register(flow(1, 5, src_port=40000, dst_port=80), name="registered")
    sight(agent)
    sight(agent, port=40001)
    assert listed(rig, "name", "flow_count") == [("registered", 1), ("sort", 1)]
    with pytest.raises(RefusalError, match="found by agents"):
        rig.api.add_flows(listed(rig, "id")[1][0], read_coflow({"flows": [flow(2, 6)]}))


def test_a_burst_is_not_called_complete_when_its_agent_goes(rig):
    sight(agent := FakeAgent(rig, 1))
    for acked_bytes in range(10 * MB - 6, 10 * MB + 1):  # which no switch sees, as when other connections carry it
        agent.count(acked_bytes, MB)
        rig.run(1)
    agent.kill()
    rig.run(2)
    assert listed(rig, "state") == [("active",)]
    agent = FakeAgent(rig, 1)
    rig.run(0.1)
    agent.count(MB, MB)
    rig.run(1)
    assert listed(rig, "state", "delivered_bytes") == [("active", 11 * MB)]


@pytest.mark.parametrize(
    ("seen", "words"),
    [
        ({"peers": ["10.0.0.3"]}, "10.0.0.3, where no agent runs"),
        ({"peers": ["10.0.0.2"]}, "10.0.0.2, where no process of this user has the variable"),
        ({"other_means": ["UDP"]}, "it uses UDP, and only TCP is scheduled; it has no TCP connection"),
        ({"peers": ["192.0.2.1"]}, "no host that the controller knows"),
    ],
)
def test_a_job_that_is_not_scheduled_is_listed_with_the_cause(seen, words):
    rig = stated_rig()
    job = {"name": "sort", "uid": 7, "processes": 2, "connections": 1, "peers": [], "other_means": []}
    FakeAgent(rig, 1).tell(jobs=[job | seen], jobs_note=None)
    FakeAgent(rig, 2).tell(jobs=[], jobs_note="the agent lacks CAP_SYS_PTRACE")
    [shown], warnings = rig.api.jobs().values()
    assert (shown["name"], shown["hosts"], shown["coflow_count"]) == ("sort", ["10.0.0.1"], 0)
    assert words in shown["reason"]
    assert warnings[0].startswith("no agent runs on 10.0.0.3, 10.0.0.4")
    assert warnings[1:] == ["on 10.0.0.2, the agent lacks CAP_SYS_PTRACE"]


def test_a_connection_that_someone_registers_leaves_its_burst(rig):
    agent = FakeAgent(rig, 1)
    sight(agent)
    sight(agent, port=40001)
    agent.counts[min(agent.counts)]["acked_bytes"] += 1
    agent.report()
    rig.register(flow(1, 5, src_port=40000, dst_port=80), head_start=True)
    rig.run(1)
    assert [each["done"] for each in rig.api.coflow(listed(rig, "id")[0][0])["flows"]] == [True, False]
    assert sorted((order["src_port"], "job" in order) for order in agent.flows.values()) == [
        (40000, False),
        (40001, True),
    ]
