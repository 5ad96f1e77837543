"""A live coflow gains flows."""

import random

import pytest

from controller.api.service import RefusalError
from controller.coflows.registration.admission import draft
from corba.reading import read_coflow
from tests.agents.fake_agent import TWO_LEAVES, FakeAgent, stated_rig
from tests.controller.rig import Rig, flow


@pytest.fixture(params=["auto", "priorities"])
def rig(request, tmp_path):
    return Rig(TWO_LEAVES, database=tmp_path / "corba.sqlite3", enforcement=request.param)


def gain(rig, coflow, *flows, **terms):
    return rig.api.add_flows(coflow["id"], read_coflow({"flows": list(flows), **terms}))


def test_new_flows_are_routed_around_the_old_ones_which_stay_and_the_coflow_waits_for_all(rig):
    coflow = rig.register(flow(1, 5, dst_port=1))
    grown = gain(rig, coflow, flow(2, 6, dst_port=1), flow(3, 3))
    first, second, local = grown["flows"]
    assert (grown["id"], grown["state"], grown["reason"], grown["flow_count"]) == (coflow["id"], "active", None, 3)
    assert first["path"] == coflow["flows"][0]["path"] and first["path"][2] != second["path"][2]
    assert second["rate_bps"] == pytest.approx(first["rate_bps"], rel=0.1) and local["done"]
    rig.assert_desired_follows_from_the_ledger()
    rig.send([{"flows": [first]}], 3)
    assert [each["done"] for each in rig.status(coflow)["flows"]] == [True, False, True]
    rig.send([{"flows": [second]}], 3)
    assert rig.status(coflow)["state"] == "completed"


def test_a_gain_is_answered_only_when_stored_and_survives_a_restart(rig):
    coflow = rig.register(flow(1, 5), key="once")
    rig.writer.is_stuck, more = True, draft(read_coflow({"flows": [flow(2, 6)]}), "corba-fast")
    answer = rig.core.coflows.admission.receive(more, True, rig.now_s, joins=coflow["id"])
    rig.run(1)
    assert not answer.done()
    rig.writer.is_stuck = False
    grown = rig.answer(answer)
    rig.restart()
    rig.run(3)
    assert [each["path"] for each in rig.status(coflow)["flows"]] == [each["path"] for each in grown["flows"]]
    assert rig.register(flow(1, 5), key="once")["id"] == coflow["id"]
    with pytest.raises(RefusalError, match="another request"):
        rig.register(flow(1, 5), flow(2, 6), key="once")


def test_to_ask_twice_adds_once_but_an_ended_flow_with_no_id_can_be_sent_again(rig):
    coflow = rig.register(flow(1, 5, 10**10))
    flows = flow(2, 6, 10**6), flow(3, 7, 10**6, id="named")
    gain(rig, coflow, *flows)
    grown = gain(rig, coflow, *flows)
    assert grown["flow_count"] == 3
    rig.send([grown], 3)
    assert [each["done"] for each in gain(rig, coflow, *flows)["flows"]] == [False, True, True, False]


@pytest.mark.parametrize(
    ("terms", "more", "status", "field"),
    [
        ({"deadline_s": 100}, {"flows": [flow(2, 6)]}, 409, "id"),
        ({}, {"flows": [flow(2, 6)], "weight": 2}, 409, "weight"),
        ({}, {"flows": [flow(2, 6), flow(1, 5, 7)]}, 409, "flows[1]"),
        ({}, {"flows": [flow(2, 6, id="first")]}, 409, "flows[0].id"),
        ({}, {"flows": [flow(2, 6), flow(2, 99)]}, 400, "flows[1].dst"),
    ],
)
def test_a_refused_gain_changes_nothing(rig, terms, more, status, field):
    coflow = rig.register(flow(1, 5, id="first"), **terms)
    with pytest.raises(RefusalError) as refusal:
        rig.api.add_flows(coflow["id"], read_coflow(more))
    assert (refusal.value.status, refusal.value.field, rig.status(coflow)["flow_count"]) == (status, field, 1)


def test_a_coflow_on_which_a_promise_waits_gains_nothing(rig):
    first = rig.register(flow(1, 5))
    rig.register(flow(3, 7), after=[rig.register(flow(2, 6), after=[first["id"]])["id"]], deadline_s=100)
    with pytest.raises(RefusalError, match="comes after it, and was promised a deadline"):
        gain(rig, first, flow(4, 8))


def test_an_ended_or_unknown_coflow_gains_nothing(rig):
    rig.end(coflow := rig.register(flow(1, 5)), "completed")
    for asked, words in (coflow, "already ended as completed"), ({"id": "none"}, "no coflow"):
        with pytest.raises(RefusalError, match=words):
            gain(rig, asked, flow(2, 6))


def test_without_openflow_the_senders_agent_counts_a_gained_flow_from_its_start():
    agent = FakeAgent(rig := stated_rig(), 2)
    grown = gain(rig, rig.register(flow(1, 5)), flow(2, 6, dst_port=9))
    assert [(order["dst_port"], order["is_new"]) for order in agent.flows.values()] == [(9, True)]
    assert grown["flows"][1]["enforced_by"] == ["priority", "host"]


@pytest.mark.parametrize("seed", range(4))
def test_gains_in_every_state_of_planning_leave_it_sound(rig, seed):
    draw, ports, answers, coflows = random.Random(seed), iter(range(1, 9999)), [], rig.core.coflows
    rig.solve_s, rig.after_each_step = lambda _job: draw.choice([0, 0.03, 0.2]), coflows.scheduler.check
    for _ in range(40):
        flows = [flow(*draw.sample(range(1, 9), 2), 10**10, dst_port=next(ports)) for _ in range(draw.randint(1, 3))]
        joins = draw.choice([None, *coflows.ledger.live])
        record = draft(read_coflow({"flows": flows}), "corba-fast")
        answers.append(coflows.admission.receive(record, True, rig.now_s, joins=joins))
        rig.run(draw.choice([0, 0.02, 0.1]))
    statuses = [rig.answer(answer) for answer in answers]
    assert all(rig.path(each) for status in statuses for each in rig.status(status)["flows"])
    assert coflows.ledger.flow_count == next(ports) - 1
    rig.assert_desired_follows_from_the_ledger()
