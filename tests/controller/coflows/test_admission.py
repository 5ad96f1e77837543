import pytest

from controller.api.service import RefusalError
from tests.controller.rig import Rig, flow, routed_flows
from topology.links import Port


def refusal(rig, *flows, **how):
    with pytest.raises(RefusalError) as raised:
        rig.register(*flows, **how)
    return raised.value


def test_the_answer_comes_when_packets_already_take_the_planned_path(rig):
    coflow = rig.register(*(flow(number, 33 - number) for number in range(1, 9)))
    assert coflow["state"] == "active"
    edges = rig.topology()["edges"]
    for sent in coflow["flows"]:
        assert [f"{switch.dpid:016x}" for switch, _ in rig.path(sent)] == sent["path"][1:-1]
        assert [edges[link]["target"] for link in sent["links"]] == sent["path"][1:]
        assert sent["enforced_by"] == ["meter"]


def test_rates_count_headers_and_paces_do_not(rig):
    coflow = rig.register(flow(1, 2, 1448_000), flow(3, 4, 1472_000, protocol="udp"))
    assert coflow["cct_s"] == pytest.approx(1514_000 * 8 / 0.97e9)
    paces = [sent["pace_bps"] for sent in coflow["flows"]]
    assert paces == pytest.approx([0.97e9 * 1448 / 1514, 0.97e9 * 1472 / 1514])


def test_no_answer_comes_before_every_switch_has_confirmed(rig):
    rig.register(flow(1, 32), installs=False)
    cable = rig.cables[rig.fakes.switches["t3.1"]]
    cable.stalled = True
    answer = rig.ask(flow(1, 32))
    rig.run(3)
    assert not answer.done()
    assert rig.register(flow(5, 9))["state"] == "active"  # and the slow switch holds up nobody else
    cable.stalled = False
    assert rig.answer(answer)["state"] == "active"


def test_a_plan_installs_nothing(rig):
    assert rig.register(flow(1, 32), flow(1, 32), installs=False)["cct_s"] > 0
    assert (rig.coflow_entries(), rig.health()["coflows"]) == ([], 0)


@pytest.mark.parametrize("installs", [True, False])
@pytest.mark.parametrize(
    ("bad", "field"),
    [(flow(1, 77), "flows[1].dst"), (flow(77, 1), "flows[1].src"), (flow(1, 2) | {"dst": "h 2"}, "flows[1].dst")],
)
def test_an_unknown_host_is_named_and_nothing_is_installed(rig, bad, field, installs):
    refused = refusal(rig, flow(3, 4), bad, installs=installs)
    assert (refused.status, refused.field, rig.coflow_entries()) == (400, field, [])


def test_a_host_with_no_path_to_it_is_named(rig):
    for aggregation in "a0.0", "a0.1":
        rig.fakes.set_link(rig.fakes.end_towards("t0.0", aggregation), False)
    refused = refusal(rig, flow(1, 32))
    assert (refused.status, refused.field, rig.coflow_entries()) == (422, "flows[0].dst", [])


def test_flows_that_cross_no_link_are_done_at_once(rig):
    assert [sent["done"] for sent in rig.register(flow(1, 1), flow(1, 2, 0), flow(1, 2))["flows"]] == [
        True,
        True,
        False,
    ]
    coflow = rig.register(flow(1, 1), flow(1, 2, 0))
    assert (coflow["state"], coflow["cct_s"], coflow["measured_cct_s"]) == ("completed", 0, 0)


@pytest.mark.parametrize(
    ("first", "second", "clash"),
    [
        ({}, {}, True),
        ({"dst_port": 1}, {"dst_port": 1}, True),
        ({"dst_port": 1}, {"src_port": 2}, True),
        ({"dst_port": 1}, {"dst_port": 2}, False),
        ({}, {"dst_port": 2}, False),
        ({}, {"protocol": "udp"}, False),
    ],
)
def test_flows_that_switches_could_not_tell_apart_get_409(rig, first, second, clash):
    earlier = rig.register(flow(1, 32, **first))
    if clash:
        assert earlier["id"] in refusal(rig, flow(1, 32, **second)).cause
        refused = refusal(rig, flow(2, 31, **first), flow(2, 31, **second))
        assert (refused.status, refused.field) == (409, "flows[1]")
        rig.end(earlier, "cancelled")
    assert rig.register(flow(1, 32, **second))["id"] != earlier["id"]


def test_a_retry_with_the_same_key_gets_the_same_coflow_at_any_stage(rig):
    rig.solve_s = 0.5
    answers = [rig.ask(flow(1, 32), key="k"), rig.ask(flow(1, 32), key="k")]
    rig.run(0.3)
    answers.append(rig.ask(flow(1, 32), key="k"))
    coflow = rig.answer(answers[0])
    rig.end(coflow, "completed")
    rig.run(3)
    answers.append(rig.ask(flow(1, 32), key="k"))
    assert {rig.answer(answer)["id"] for answer in answers} == {coflow["id"]}
    assert refusal(rig, flow(1, 31), key="k").field == "Idempotency-Key"


def stored_without_rules(database):
    """A controller that has just taken over a registration, which the last one stored before any switch heard of it."""
    rig = Rig(database=database)
    rig.register(flow(1, 32), installs=False)
    for cable in rig.cables.values():
        cable.stalled = True
    first = rig.ask(flow(1, 32), key="k")
    rig.run(0.3)
    assert (first.done(), rig.coflow_entries(), bool(rig.store.find_by_key("k"))) == (False, [], True)
    rig.restart(connect=False)
    return rig


def test_a_retry_after_a_restart_is_answered_only_when_the_switches_hold_its_rules(tmp_path):
    rig = stored_without_rules(tmp_path / "db")
    retry = rig.ask(flow(1, 32), key="k")
    rig.run(1)
    assert not retry.done()
    for switch in rig.fakes.switches.values():
        rig.connect(switch)
    [sent] = rig.answer(retry)["flows"]
    assert [f"{switch.dpid:016x}" for switch, _ in rig.path(sent)] == sent["path"][1:-1]


def test_a_retry_after_a_restart_is_answered_though_no_switch_comes_back(tmp_path):
    rig = stored_without_rules(tmp_path / "db")
    assert "no route" in rig.answer(rig.ask(flow(1, 32), key="k"))["reason"]


def test_a_retry_that_hangs_up_does_not_end_a_coflow_that_was_taken_over(tmp_path):
    rig = stored_without_rules(tmp_path / "db")
    rig.ask(flow(1, 32), key="k").abandoned_s = rig.now_s
    rig.run(3)
    assert rig.health()["coflows"] == 1


def test_a_burst_of_arrivals_is_planned_together(rig):
    rig.register(*(flow(number, 33 - number) for number in range(1, 11)), installs=False)
    rig.solve_s, rig.jobs = 0.2, []
    answers = []
    for number in range(1, 11):
        answers.append(rig.ask(flow(number, 33 - number)))
        rig.run(0.025 * (number == 1))
    rig.answer(answers[-1])
    assert [*filter(None, map(routed_flows, rig.jobs))] == [1, 9]


def test_a_full_table_leaves_no_half_installed_coflow_and_the_key_can_be_used_again():
    rig = Rig()
    rig.register(flow(1, 32), flow(2, 31), installs=False)
    rig.run(0.2)
    full = rig.fakes.switches["t3.1"]
    full.max_rules = len(full.rules) + 1
    refused = refusal(rig, flow(1, 32), flow(2, 31), key="k")
    assert (refused.status, rig.coflow_entries()) == (503, [])
    assert "TABLE_FULL" in refused.cause
    assert b"corba_openflow_errors_total 1.0" in rig.api.metrics()
    full.max_rules += 1
    assert rig.register(flow(1, 32), flow(2, 31), key="k")["state"] == "active"


def test_running_out_of_meters_loses_no_id():
    rig = Rig(prepare=lambda rig: setattr(rig.fakes.switches["t0.0"], "max_meters", 6))
    for _ in range(3):
        coflow = rig.register(flow(1, 32), flow(2, 31), flow(3, 30))
        assert [sent["enforced_by"] for sent in coflow["flows"]] == [["meter"], ["meter"], []]
        rig.send([coflow], 5)
        assert (rig.status(coflow)["state"], rig.coflow_entries()) == ("completed", [])


def test_a_switch_without_meters_is_reported_and_still_routes():
    rig = Rig(prepare=lambda rig: setattr(rig.fakes.switches["t0.0"], "max_meters", 0))
    coflow = rig.register(flow(1, 32), flow(32, 1))
    assert [sent["enforced_by"] for sent in coflow["flows"]] == [[], ["meter"]]
    assert not rig.topology()["nodes"][0]["meters"]


def test_queues_are_made_on_every_port_of_the_path_and_a_failure_shows():
    rig = Rig(prepare=Rig.allow_queues, ovsdb=("unix:db",))
    coflow = rig.register(flow(1, 32))
    [sent] = coflow["flows"]
    assert sent["enforced_by"] == ["meter", "queue"]
    assert set(rig.queues) == {Port(switch.dpid, port) for switch, port in rig.path(sent)}
    own = [queue for port in rig.queues.values() for queue in port.queues.values() if not queue.is_class]
    assert {queue.rate_bps for queue in own} == {round(sent["rate_bps"])}
    rig.failed_queues = {next(iter(rig.queues)): "tc refused"}
    rig.register(flow(9, 10))
    assert rig.status(coflow)["flows"][0]["enforced_by"] == ["meter"]
    assert sum(getattr(entry, "queue", None) is not None for entry in rig.coflow_entries()) == 5
    rig.end(coflow, "cancelled")
    assert len(rig.queues) == 1
