"""Enforcing by classes, against fake switches."""

from dataclasses import replace

import pytest

from controller.api.service import RefusalError
from controller.coflows import tuning
from controller.openflow.entries import LEASE_S
from controller.ports.messages import PortFacts, QueuesApplied
from corba.linux.classes import UNREGISTERED_SHARE
from corba.scheduling.policy import POLICIES
from tests.controller.fabric.test_fabric import greet
from tests.controller.fabric.test_lesser_switches import refusing
from tests.controller.rig import Rig, flow
from topology.generators import leaf_spine, switch
from topology.links import Port

GB = 10**9
ONE_TRUNK = leaf_spine(2, 1, 8, 1e9)  # hosts 1 to 8 are on one leaf
QUEUES = {"ovsdb": ("unix:db",), "prepare": Rig.allow_queues}
BAD_SET_TYPE = 2, 13


def classed(**options):
    return Rig(ONE_TRUNK, **{"enforcement": "priorities"} | options)


def across(rig, number, size, **terms):
    """A coflow that shares only the trunk with those of other numbers."""
    return rig.register(flow(number, 8 + number, size), **terms)


def rules_of(rig, coflow):
    src = int.from_bytes(rig.fakes.hosts[coflow["flows"][0]["src"]].address)
    return [
        rule for each in rig.fakes.switches.values() for rule in each.rules.values() if rule.fields.get("src") == src
    ]


def class_of(rig, coflow):
    """As its packets carry it."""
    marks = [rule.sets["dscp"] for rule in rules_of(rig, coflow) if "dscp" in rule.sets]
    return rig.config.dscp.index(*marks) if marks else None


def enforcers(rig, coflow):
    return rig.status(coflow)["flows"][0]["enforced_by"]


def test_a_flow_is_marked_at_its_first_switch_and_has_no_meter_or_queue():
    rig = classed(dscp=(8, 16, 24), **QUEUES)
    coflow = across(rig, 1, GB)
    [marking] = (rule for rule in rules_of(rig, coflow) if rule.sets)
    assert marking in rig.fakes.hosts["10.0.0.1"].switch.rules.values()
    assert (marking.sets["dscp"] in (8, 16, 24), marking.timeout_s) == (True, LEASE_S)
    assert coflow["flows"][0]["enforced_by"] == ["priority"]
    assert len(rig.coflow_entries()) == len(rules_of(rig, coflow)) == 3
    assert {queue.match for port in rig.queues.values() for queue in port.queues.values()} == {8, 16, 24}
    rig.assert_switches_hold_what_is_desired()


def test_it_is_not_settled_until_the_queues_are_made(monkeypatch):
    wanted = []
    monkeypatch.setattr(Rig, "want", lambda _rig, revision, _queues: wanted.append(revision))
    rig = classed(**QUEUES)
    assert not rig.health()["settled"]
    rig.core.take_report(QueuesApplied(wanted[-1], {}), rig.now_s)
    assert rig.health()["settled"]


def test_every_port_has_its_queues_before_any_host_is_heard_and_no_coflow_changes_them():
    rig = classed(**QUEUES)
    before = dict(rig.queues)
    assert (len(before), rig.health()["hosts"]) == (16 + 4, 0)
    coflows = [across(rig, number, GB // number) for number in range(1, 9)]
    rig.send(coflows, 2)
    assert rig.queues == before


@pytest.mark.parametrize("policy", [name for name, policy in POLICIES.items() if policy.has_order])
def test_classes_follow_the_order_of_every_policy(policy):
    rig = classed(policy=policy)
    large, small, middle = (across(rig, number, size * GB) for number, size in enumerate([9, 1, 3], 1))
    rig.run(0.3)
    by_age = policy in ("fifo", "aalo")
    first, second, third = (
        class_of(rig, each) for each in ([large, small, middle] if by_age else [small, middle, large])
    )
    assert first < second < third


def test_a_policy_with_no_order_gives_all_one_class():
    rig = classed(policy="fair")
    assert len({class_of(rig, each) for each in [across(rig, 1, GB), across(rig, 2, 9 * GB)]} - {None}) == 1


def test_a_weight_moves_a_coflow_ahead_and_unknown_sizes_fall_behind_as_they_send():
    rig = classed()
    light, heavy, unknown = across(rig, 1, GB), across(rig, 2, 2 * GB, weight=8), across(rig, 3, "unknown")
    assert class_of(rig, unknown) < class_of(rig, heavy) < class_of(rig, light)
    for _ in range(30):
        rig.fakes.transfer(unknown["flows"][0], GB // 10, 0.1)
        rig.run(0.1)
    assert class_of(rig, heavy) < class_of(rig, light) < class_of(rig, unknown)


def test_coflows_that_share_no_port_share_a_class_and_a_long_line_shares_the_last():
    rig = classed(dscp=(8, 16, 24))
    apart = [rig.register(flow(9 + 2 * number, 10 + 2 * number, (number + 1) * GB)) for number in range(3)]
    assert len({class_of(rig, each) for each in apart}) == 1
    rig = classed(dscp=(8, 16, 24))
    line = [across(rig, number, number * GB) for number in range(1, 6)]
    assert [class_of(rig, each) for each in line] == [0, 1, 2, 2, 2]


def test_a_change_of_order_changes_one_rule_for_each_flow_that_moves():
    rig = classed(dscp=(8, 16), **QUEUES)
    greet(rig)
    wide = rig.register(flow(1, 9, GB), flow(2, 10, GB), flow(3, 11, GB))
    assert class_of(rig, wide) == 0
    before = [each.changes for each in rig.fakes.switches.values()]
    small = across(rig, 4, GB // 10)
    changes = [each.changes - count for each, count in zip(rig.fakes.switches.values(), before, strict=True)]
    assert (class_of(rig, small), class_of(rig, wide), sorted(changes)) == (0, 1, [1, 1, 1 + 3])


def test_a_coflow_that_comes_after_another_has_the_last_class_until_it_is_released():
    rig = classed()
    first, other = across(rig, 1, GB), across(rig, 2, 9 * GB)
    second = across(rig, 3, GB, after=[first["id"]])
    assert (class_of(rig, second), enforcers(rig, second)) == (6, ["priority"])
    rig.end(first, "completed")
    rig.run(0.3)
    assert class_of(rig, second) < class_of(rig, other)


def test_a_job_that_repeats_gives_up_its_place_between_rounds():
    rig = classed()
    job, other = across(rig, 1, GB // 10, repeats=True), across(rig, 2, 90 * GB)
    rig.send([job, other], 0.5)
    assert class_of(rig, job) < class_of(rig, other)
    rig.send([other], tuning.PAUSE_S + 3)
    assert class_of(rig, job) > class_of(rig, other)


def test_a_restart_changes_no_rule(tmp_path):
    rig = classed(database=tmp_path / "db", **QUEUES)
    coflows = [across(rig, number, size * GB) for number, size in enumerate([9, 1, 3, 2], 1)]
    classes, queues = [class_of(rig, each) for each in coflows], dict(rig.queues)
    rig.after_each_step = lambda: classes == [class_of(rig, each) for each in coflows] or pytest.fail("it moved")
    rig.restart()
    rig.run(3)
    assert (rig.queues, enforcers(rig, coflows[0])) == (queues, ["priority"])


@pytest.mark.parametrize(
    ("before", "after", "enforced_by"),
    [
        ("auto", {"enforcement": "priorities"}, ["priority"]),
        ("priorities", {"enforcement": "auto"}, ["meter", "queue"]),
        ("priorities", {"enforcement": "meters"}, ["meter"]),
        ("priorities", {"enforcement": "none"}, []),
        ("priorities", {"dscp": (8, 16)}, ["priority"]),
    ],
)
def test_live_coflows_follow_a_change_of_mode(tmp_path, before, after, enforced_by):
    rig = classed(database=tmp_path / "db", enforcement=before, **QUEUES)
    coflows = [across(rig, 1, GB // 50), across(rig, 2, GB), across(rig, 3, 9 * GB)][1:]
    rig.run(2 * tuning.BRIEF_S)
    rig.config = replace(rig.config, **after)
    rig.restart()
    rig.run(2)
    assert [enforcers(rig, each) for each in coflows] == [enforced_by] * 2
    assert [class_of(rig, each) is not None for each in coflows] == ["priority" in enforced_by] * 2
    assert any(rule.meter for rule in rules_of(rig, coflows[1])) == ("meter" in enforced_by)
    rig.assert_desired_follows_from_the_ledger()
    rig.assert_switches_hold_what_is_desired()


def test_a_switch_that_cannot_mark_still_routes_and_is_reported():
    rig = classed(prepare=refusing(BAD_SET_TYPE, lambda _, kind, rule: kind == "rule" and "dscp" in rule.sets))
    coflow = across(rig, 1, GB)
    assert (coflow["flows"][0]["enforced_by"], len(rules_of(rig, coflow))) == ([], 3)
    assert any("cannot set the DSCP" in each for each in rig.health()["warnings"])
    assert "cannot mark" in refusal_of(lambda: across(rig, 2, GB, deadline_s=1000)).cause


def refusal_of(register):
    with pytest.raises(RefusalError) as refused:
        register()
    assert refused.value.status == 422
    return refused.value


def offer_s(register):
    return refusal_of(register).earliest_deadline_s


def test_a_deadline_counts_on_what_unregistered_traffic_cannot_take():
    rig, alone_s = classed(), 8 * 1514 / 1448
    earliest_s = offer_s(lambda: across(rig, 1, GB, deadline_s=1.3 * alone_s))
    assert earliest_s == pytest.approx(tuning.MARGIN.deadline_for(alone_s / (1 - UNREGISTERED_SHARE)), rel=0.02)
    assert across(rig, 1, GB, deadline_s=earliest_s)["deadline_state"] == "promised"


def test_promises_go_first_by_their_deadlines_and_none_is_admitted_ahead_of_one_that_it_would_break():
    rig = classed()
    small, promised = across(rig, 1, GB // 10), across(rig, 2, GB, deadline_s=14)
    earliest_s = offer_s(lambda: across(rig, 3, GB // 10, deadline_s=3))
    assert earliest_s > 14
    later = across(rig, 3, GB // 10, deadline_s=earliest_s)
    assert class_of(rig, promised) < class_of(rig, later) < class_of(rig, small)


def test_each_promise_on_a_link_needs_a_class_of_its_own():
    rig = classed(dscp=(8, 16, 24))
    across(rig, 1, GB, deadline_s=100), across(rig, 2, GB, deadline_s=200)
    assert "once others have ended" in refusal_of(lambda: across(rig, 3, GB, deadline_s=300)).cause
    assert rig.register(flow(12, 4, GB), deadline_s=300)["deadline_state"] == "promised"


def test_a_rival_on_a_promises_own_link_is_metered_while_the_promise_lasts():
    rig = classed()
    rival, stranger = rig.register(flow(1, 2, 9 * GB)), across(rig, 3, 9 * GB)
    promised = across(rig, 1, GB, deadline_s=14)
    rig.send([promised, rival], 1)
    assert [enforcers(rig, each) for each in (promised, rival, stranger)] == [
        ["priority"],
        ["meter", "priority"],
        ["priority"],
    ]
    assert rig.meter_of(rival["flows"][0])[0] < 1e9 - 8 * GB / 14
    rig.end(promised, "completed")
    rig.run(0.3)
    assert enforcers(rig, rival) == ["priority"]


def test_no_deadline_is_admitted_where_no_meter_could_clear_its_senders_link():
    rig = classed(prepare=lambda rig: [setattr(each, "max_meters", 0) for each in rig.fakes.switches.values()])
    assert "has no meters" in refusal_of(lambda: across(rig, 1, GB, deadline_s=1000)).cause


def test_no_deadline_is_admitted_over_a_port_where_marks_do_nothing():
    def prepare(rig):
        rig.facts = lambda port: PortFacts(1e9, deaf="one queue" if port.number == 2 else None)

    rig = Rig(switch(3, 1e9), prepare=prepare, enforcement="priorities")
    cause = refusal_of(lambda: rig.register(flow(1, 2, GB), deadline_s=1000)).cause
    assert cause.endswith(f"marks do nothing on port {Port(1, 2)} (one queue)")
    assert rig.register(flow(1, 3, GB), deadline_s=1000)["deadline_state"] == "promised"


def test_under_auto_a_brief_coflow_has_a_class_and_nothing_of_its_own_until_it_lasts():
    rig = Rig(ONE_TRUNK, **QUEUES)
    brief = across(rig, 1, GB // 50)
    assert (class_of(rig, brief), enforcers(rig, brief), rig.queues) == (0, ["priority"], {})
    assert len(rig.coflow_entries()) == 3
    rig.run(2 * tuning.BRIEF_S)
    assert (class_of(rig, brief), enforcers(rig, brief)) == (None, ["meter", "queue"])


def test_under_auto_a_brief_coflow_waits_for_no_queue_and_its_rivals_give_way_at_once():
    rig = Rig(ONE_TRUNK, **QUEUES)
    across(rig, 1, 9 * GB)
    rig.want = rig.core.coflows.queues._want = lambda _revision, queues: setattr(rig, "queues", queues)
    started_s = rig.now_s
    across(rig, 2, GB // 50)
    assert rig.now_s - started_s < tuning.QUEUE_PATIENCE_S
    for port in rig.queues.values():
        express, own = sorted(port.queues.values(), key=lambda queue: queue.rank)
        assert (express.match, own.rate_bps) == (rig.config.dscp[0], tuning.TRICKLE_BPS)


@pytest.mark.parametrize(
    ("options", "terms"),
    [({"lending": False}, {}), ({}, {"deadline_s": 5}), ({}, {"repeats": True}), ({"enforcement": "meters"}, {})],
)
def test_fixed_rates_and_terms_keep_their_meters_however_brief(options, terms):
    rig = Rig(ONE_TRUNK, **QUEUES, **options)
    assert "meter" in across(rig, 1, GB // 50, **terms)["flows"][0]["enforced_by"]


def test_a_brief_coflow_in_the_way_of_a_promise_keeps_its_meter():
    rig = Rig(ONE_TRUNK)
    across(rig, 1, GB, deadline_s=100)
    assert [enforcers(rig, each) for each in (across(rig, 2, GB // 50), rig.register(flow(12, 4, 10)))] == [
        ["meter"],
        [],
    ]


def test_an_answer_is_not_put_off_by_a_change_of_class_which_follows_it():
    rig = classed(dscp=(8, 16))
    greet(rig)
    far = rig.fakes.hosts["10.0.0.9"].switch
    rig.cables[far].stalled = True
    answers = [rig.ask(flow(1, 9, 10 * GB))]
    rig.run(0.1)
    answers.append(rig.ask(flow(2, 10, GB)))
    rig.run(0.3)
    assert [record.priority_class for record in rig.core.coflows.ledger.live.values()] == [0, 0]
    rig.cables[far].stalled = False
    large, small = map(rig.answer, answers)
    rig.run(0.3)
    assert (class_of(rig, small), class_of(rig, large)) == (0, 1)


def test_a_new_forecast_shows_in_the_state_and_is_not_worth_a_write_to_the_store():
    rig = classed()
    large = across(rig, 1, 10 * GB)
    record = rig.core.coflows.ledger.live[large["id"]]
    slower = replace(record.allocation, rate_bps=(1e6,))
    rig.core.coflows.ledger.allocate(record.id, slower, [0], is_whole=True)
    assert (rig.core.coflows.ledger.backlog.is_empty, rig.core.coflows.ledger.take_changes()) == (
        True,
        {record.id: set()},
    )
    small = across(rig, 2, GB)
    rig.send([large, small], 0.3)
    assert [rig.status(coflow)["state"] for coflow in (small, large)] == ["active", "waiting"]
