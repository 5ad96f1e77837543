"""The Spark integration without a JVM: stand-ins for Spark's stages, and the real controller."""

import socket
import subprocess
import sys
from collections import Counter
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

import corba.spark
from corba import Client, CorbaError, Flow, RefusedError
from corba.spark import traffic
from corba.spark.driver import Driver
from corba.spark.registrar import Registrar
from corba.spark.stage import Copy
from corba.spark.traffic import Fetch, Server, estimate, flows_of
from tests.controller.live import free_port
from tests.testbed import eventually

MB = 1_000_000
ONE, TWO, THREE = "10.0.0.1", "10.0.0.2", "10.0.0.3"
SERVER = Server(ONE, 7337)


class FakeStage:
    """Each unfinished task fetches `size_bytes` from SERVER: to `host`, or to `spare_hosts` if it is run again."""

    def __init__(self, name="1.0", tasks=1, size_bytes=2 * MB):
        self.name, self.state, self.running, self.unfinished = name, "running", {0}, set(range(tasks))
        self._size_bytes, self.host, self.spare_hosts = size_bytes, TWO, {}

    def status(self):
        return self.state

    def running_copies(self):
        firsts = {Copy(task, task, self.host) for task in self.running}
        return firsts | {Copy(1000 + task, task, host) for task, host in self.spare_hosts.items()}

    def traffic(self, served):
        sample = []
        for task in self.unfinished:
            hosts = {copy.host for copy in self.running_copies() - served if copy.task == task}
            if hosts or task not in self.running:
                sample.append(Fetch({SERVER: self._size_bytes}, frozenset(hosts or [self.host])))
        return estimate(sample, 0, {f"10.0.0.{number}": 1 for number in range(1, 33)})


@pytest.fixture
def registrar(live_controller, request):
    return Registrar(live_controller.client, request.node.name, MB)


@pytest.fixture
def history(live_controller, request):
    """The stages, bytes and state of this test's coflows, oldest first."""
    suffix = f" of {request.node.name}"

    def read():
        ours = [c for c in live_controller.client.coflows() if (c["name"] or "").endswith(suffix)]
        return [(c["name"].removesuffix(suffix), c["bytes"], c["state"]) for c in reversed(ours)]

    return read


def test_a_placed_task_fetches_to_its_host_and_the_others_are_spread_by_slots():
    sample = [Fetch({SERVER: 1000}, frozenset([ONE])), Fetch({SERVER: 400})]
    assert estimate(sample, 0, {ONE: 1, TWO: 3}) == {(SERVER, ONE): 1100, (SERVER, TWO): 300}


def test_a_task_stays_on_the_preferred_hosts_that_have_an_executor():
    sample = [Fetch({SERVER: 1000}, frozenset([TWO, "gone"])), Fetch({SERVER: 10}, frozenset(["gone"]))]
    assert estimate(sample, 0, {ONE: 1, TWO: 1}) == {(SERVER, ONE): 5, (SERVER, TWO): 1005}


def test_tasks_beyond_the_sample_run_anywhere():
    sample = [Fetch({SERVER: size}, frozenset([ONE])) for size in (100, 300)]
    assert estimate(sample, 2000, {ONE: 1, TWO: 1}) == {(SERVER, ONE): 1400, (SERVER, TWO): 1000}


def test_one_heavy_task_does_not_decide_which_servers_the_others_read():
    other = Server(TWO, 7337)
    sample = [Fetch({SERVER: 9000}), Fetch({other: 10})]
    assert estimate(sample, 1000, {THREE: 1}) == {(SERVER, THREE): 9500, (other, THREE): 510}


def test_no_tasks_or_no_executors_make_no_traffic():
    assert not estimate([], 0, {ONE: 1})
    assert not estimate([Fetch({SERVER: 1})], 0, {})


def test_names_become_addresses_and_a_host_sends_itself_nothing():
    named = Server("localhost", 7337)
    sizes = Counter({(named, TWO): 1, (Server("127.0.0.1", 7337), TWO): 2, (named, "127.0.0.1"): 4})
    assert flows_of(sizes) == (Flow("127.0.0.1", TWO, 3, src_port=7337),)


def test_a_host_without_an_ipv4_address_is_named():
    with pytest.raises(CorbaError, match='"::1" has no IPv4 address'):
        flows_of(Counter({(SERVER, "::1"): 1}))


def test_a_very_wide_shuffle_keeps_its_largest_flows(monkeypatch):
    monkeypatch.setattr(traffic, "MAX_FLOWS", 1)
    assert [flow.dst for flow in flows_of(Counter({(SERVER, TWO): 1, (SERVER, THREE): 2}))] == [THREE]


@pytest.mark.parametrize(("outcome", "state"), [("succeeded", "completed"), ("failed", "cancelled")])
def test_a_coflow_lasts_from_a_stages_first_task_to_its_end(registrar, history, outcome, state):
    stage = FakeStage(tasks=3)
    stage.running = set()
    registrar.step([stage], 0)
    assert history() == []
    for now_s, stage.running in enumerate([{0}, {1}, {2}]):
        registrar.step([stage], now_s)
    assert history() == [("stage 1.0", 6 * MB, "active")]
    stage.state = outcome
    registrar.step([], 3)
    assert history() == [("stage 1.0", 6 * MB, state)]


def test_a_small_stage_is_left_alone_and_leaves_the_live_coflow_alone(registrar, history):
    registrar.step([FakeStage(), FakeStage("2.0", size_bytes=MB - 1)], 0)
    assert history() == [("stage 1.0", 2 * MB, "active")]


def test_overlapping_stages_share_a_coflow_until_the_last_ends(registrar, history):
    first, second = FakeStage(tasks=2), FakeStage("2.0")
    registrar.step([first], 0)
    first.unfinished = first.running = {1}
    registrar.step([first, second], 1)
    first.state = "succeeded"
    registrar.step([second], 2)
    assert history() == [("stage 1.0", 4 * MB, "cancelled"), ("stage 1.0 + 2.0", 4 * MB, "active")]
    second.state = "succeeded"
    registrar.step([], 3)
    assert history()[1][2] == "completed"


def test_a_task_on_an_unforeseen_host_brings_a_new_coflow(registrar, history, live_controller):
    stage = FakeStage(tasks=2)
    registrar.step([stage], 0)
    stage.host, stage.running, stage.unfinished = THREE, {1}, {1}
    registrar.step([stage], 2)
    assert history() == [("stage 1.0", 4 * MB, "cancelled"), ("stage 1.0", 2 * MB, "active")]
    [flow] = live_controller.client.status(next(live_controller.client.coflows())["id"])["flows"]
    assert (flow["src"], flow["src_port"], flow["dst"], flow["dst_port"]) == (*SERVER, THREE, None)


def test_a_coflow_that_ends_early_is_followed_by_one_for_the_tasks_that_are_left(registrar, history, live_controller):
    stage, client = FakeStage(tasks=3), live_controller.client
    registrar.step([stage], 0)
    coflow = client.status(next(client.coflows())["id"])
    live_controller.deliver(coflow)
    client.wait(coflow["id"], 60)
    stage.running = {0, 1}
    registrar.step([stage], 1)
    assert history() == [("stage 1.0", 6 * MB, "completed"), ("stage 1.0", 4 * MB, "active")]


def newest(client):
    return client.status(next(client.coflows())["id"])


def sizes_by_host(client):
    return {flow["dst"]: flow["bytes"] for flow in newest(client)["flows"]}


def test_a_speculative_copy_shares_its_tasks_size_with_an_original_that_still_fetches(registrar, live_controller):
    stage = FakeStage()
    registrar.step([stage], 0)
    stage.spare_hosts = {0: THREE}
    registrar.step([stage], 1)
    assert sizes_by_host(live_controller.client) == {TWO: MB, THREE: MB}


def test_a_speculative_copy_alone_is_declared_once_the_original_has_fetched(registrar, live_controller):
    stage, client = FakeStage(), live_controller.client
    registrar.step([stage], 0)
    client.complete(newest(client)["id"])
    stage.spare_hosts = {0: THREE}
    registrar.step([stage], 1)
    assert sizes_by_host(client) == {THREE: 2 * MB}


def test_a_copy_on_a_foreseen_host_or_of_few_bytes_leaves_the_coflow_alone(registrar, history):
    stage = FakeStage(tasks=4, size_bytes=MB)
    registrar.step([stage], 0)
    for now_s, stage.spare_hosts in enumerate([{0: THREE}, {0: THREE, 1: TWO}], start=1):
        registrar.step([stage], now_s)
    assert history() == [("stage 1.0", 4 * MB, "active")]


def test_a_stream_of_speculative_copies_is_covered_in_few_replacements(registrar, history, live_controller):
    stage = FakeStage(tasks=20)
    stage.running = set(stage.unfinished)
    for now_s in range(24):
        stage.spare_hosts = {task: f"10.0.0.{3 + task}" for task in range(min(now_s, 20))}
        registrar.step([stage], now_s)
    assert [size_bytes for _, size_bytes, _ in history()] == [40 * MB] * 6
    assert sizes_by_host(live_controller.client).keys() == {TWO, *stage.spare_hosts.values()}


def test_a_task_on_a_host_whose_flow_has_sent_its_size_is_covered_anew(registrar, live_controller):
    stage, client = FakeStage(tasks=2), live_controller.client
    stage.spare_hosts = {1: THREE}
    registrar.step([stage], 0)
    first = newest(client)
    live_controller.deliver({"flows": first["flows"][:1]})
    eventually(lambda: newest(client)["flows"][0]["delivered_bytes"] >= 2 * MB)
    stage.unfinished, stage.running = {1}, {1}
    registrar.step([stage], 1)
    assert sizes_by_host(client) == {TWO: MB, THREE: MB}


def seen_as(monkeypatch, client, **counts):
    """Make every flow's status hold these counts."""
    real = client.status
    monkeypatch.setattr(client, "status", lambda id: real(id) | {"flows": [f | counts for f in real(id)["flows"]]})


@pytest.mark.parametrize(("backlog_bytes", "sizes"), [(None, {TWO: MB, THREE: MB}), (0, {THREE: 2 * MB})])
def test_an_agent_shows_that_a_straggler_has_fetched_though_its_flow_is_open(
    registrar, live_controller, monkeypatch, backlog_bytes, sizes
):
    stage = FakeStage()
    registrar.step([stage], 0)
    seen_as(monkeypatch, live_controller.client, delivered_bytes=MB, backlog_bytes=backlog_bytes)
    stage.spare_hosts = {0: THREE}
    registrar.step([stage], 1)
    assert sizes_by_host(live_controller.client) == sizes


@pytest.mark.parametrize(("backlog_bytes", "coflows"), [(None, 2), (0, 2), (64_000, 1)])
def test_a_flow_past_its_size_covers_a_new_task_while_an_agent_sees_bytes_wait(
    registrar, history, live_controller, monkeypatch, backlog_bytes, coflows
):
    stage = FakeStage(tasks=2)
    registrar.step([stage], 0)
    seen_as(monkeypatch, live_controller.client, delivered_bytes=4 * MB, backlog_bytes=backlog_bytes)
    stage.running = {0, 1}
    registrar.step([stage], 1)
    assert len(history()) == coflows


def test_a_stage_that_is_about_to_be_retried_is_not_taken_for_its_failed_attempt():
    failed = Mock(
        **{"submissionTime.return_value.isEmpty.return_value": False, "getStatusString.return_value": "failed"}
    )
    stage = Mock(**{"parents.return_value.isEmpty.return_value": False, "latestInfo.return_value": failed})
    members = Mock(**{"hasNext.side_effect": [True, False], "next.return_value": stage})
    running = Mock(**{"isEmpty.return_value": False, "toList.return_value.iterator.return_value": members})
    context = Mock(**{"dagScheduler.return_value.runningStages.return_value": running})
    assert Driver(Mock(), context).fetching_stages() == []


@pytest.mark.parametrize(("outcome", "ending"), [("succeeded", "cancel"), ("failed", "complete")])
def test_a_coflow_that_has_ended_otherwise_than_its_stage_is_no_error(
    registrar, history, live_controller, outcome, ending
):
    stage, client = FakeStage(), live_controller.client
    registrar.step([stage], 0)
    ended = getattr(client, ending)(next(client.coflows())["id"])
    stage.state = outcome
    registrar.step([], 1)
    assert history() == [("stage 1.0", 2 * MB, ended["state"])]


def test_a_refused_stage_is_tried_again_with_its_later_tasks(registrar, history, live_controller):
    rival = live_controller.client.submit([Flow(ONE, TWO, MB, src_port=SERVER.port)])
    stage = FakeStage(tasks=3)
    with pytest.raises(RefusedError, match=rival["id"]):
        registrar.step([stage], 0)
    live_controller.client.cancel(rival["id"])
    stage.running = {0, 1}
    registrar.step([stage], 0.5)
    assert history() == []
    registrar.step([stage], 2)
    assert history() == [("stage 1.0", 4 * MB, "active")]


def application(name, fetching_stages):
    """A stand-in for driver_of."""
    return lambda _: SimpleNamespace(name=name, is_stopped=lambda: False, fetching_stages=fetching_stages)


def test_a_missing_controller_costs_one_warning_however_many_stages_run(monkeypatch, caplog):
    caplog.set_level("DEBUG", "corba.spark")
    monkeypatch.setattr(corba.spark, "driver_of", application("job", lambda: [FakeStage()]))
    client = Client(f"127.0.0.1:{free_port()}", retries=0)
    attachment = corba.spark.attach(None, client)
    eventually(lambda: len(caplog.records) >= 3)
    attachment.detach()
    [warning] = [record.message for record in caplog.records if record.levelname != "DEBUG"]
    assert f"no controller at {client.url}" in warning


def test_the_coflow_is_cancelled_if_the_jvm_dies(monkeypatch, caplog, live_controller, history, request):
    polls = iter([[FakeStage()]])
    monkeypatch.setattr(corba.spark, "driver_of", application(request.node.name, lambda: next(polls)))
    corba.spark.attach(None, live_controller.client)
    eventually(lambda: caplog.records)
    assert history() == [("stage 1.0", 2 * MB, "cancelled")]


def test_spark_connect_gets_one_warning(caplog):
    corba.spark.attach(object()).detach()
    [warning] = caplog.messages
    assert "Spark Connect" in warning


def test_a_controller_that_never_answers_does_not_hold_the_exit():
    job = """if True:
        import sys, corba.spark
        from tests.corba.test_spark import FakeStage, application
        corba.spark.driver_of = application("job", lambda: [FakeStage()])
        corba.spark.attach(None, corba.Client(sys.argv[1], timeout_s=3600))
        sys.stdin.read()
        assert "pyspark" not in sys.modules
    """
    with socket.create_server(("127.0.0.1", 0)) as silent:
        silent.settimeout(60)
        command = [sys.executable, "-c", job, f"127.0.0.1:{silent.getsockname()[1]}"]
        process = subprocess.Popen(command, stdin=subprocess.PIPE, cwd=Path(__file__).parents[2])
        with process, silent.accept()[0]:
            process.stdin.close()
            assert process.wait(60) == 0
