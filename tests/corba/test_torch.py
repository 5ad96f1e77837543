"""The parts of corba.torch that need no PyTorch. tests/torch runs the whole with real ranks."""

import logging
import os
import socket
import subprocess
import sys
from collections import Counter
from dataclasses import replace

import pytest

import corba.torch
from corba.coflow import UNKNOWN
from corba.errors import CorbaError
from corba.torch.registrar import Registrar, flows_of
from corba.torch.rounds import Report, RoundMeter
from corba.torch.sockets import Connection, Count, Sockets
from corba.torch.steps import Steps

TICK_S = 0.025
RING, TREE = Connection("10.0.0.1", 1, "10.0.0.2", 2), Connection("10.0.0.1", 1, "10.0.0.3", 3)


class Rank:
    def __init__(self, interfaces=1):
        self.meter, self.sent = RoundMeter(interfaces), Counter({RING: 0, TREE: 0})
        self.now_s, self.begun, self.steps = 0.0, 0, 0
        self.wait(TICK_S)

    def wait(self, seconds, connection=RING, size=0):
        for _ in range(ticks := round(seconds / TICK_S)):
            self.now_s += TICK_S
            self.sent[connection] += size // ticks
            self.meter.take(
                self.begun, self.steps, {c: Count(sent, 0, c == TREE) for c, sent in self.sent.items()}, self.now_s
            )

    def call(self, seconds, size, connection=RING, times=1):
        self.begun += times
        self.wait(seconds, connection, size)


def repeated(report):
    return {connection: size for connection, size in report.sizes.items() if connection not in report.used_once}


def ring_of(size, ranks=3, is_measured=True, address="10.0.0.{}".format, port=7000):
    ends = [(address(rank + 1), port + rank) for rank in range(ranks)]
    sends = [Connection(*ends[rank], *ends[rank - 1]) for rank in range(ranks)]
    return [Report({sends[rank]: size}, is_measured, frozenset([sends[(rank + 1) % ranks]])) for rank in range(ranks)]


@pytest.mark.parametrize(
    "step",
    [
        lambda rank: rank.call(1, 10**6),
        lambda rank: rank.call(0.1, 10**6),
        lambda rank: rank.call(TICK_S, 4 * 10**6, times=4),
        lambda rank: (rank.call(1, 10**6), rank.call(TICK_S, 200), rank.wait(2)),
        lambda rank: (rank.call(0.05, 10**5), rank.call(0.05, 10**5), rank.call(1, 8 * 10**5), rank.wait(0.1)),
    ],
    ids=["long", "short", "several in a sample", "with a barrier and compute", "in buckets"],
)
def test_a_round_is_a_step_whatever_its_rhythm_and_without_the_first_broadcast(step):
    rank = Rank()
    rank.call(1, 5 * 10**6, TREE)
    for _ in range(12):  # short steps are told apart only once the broadcast's long wait is forgotten
        step(rank)
    report = rank.meter.report()
    assert (repeated(report), report.is_measured) == ({RING: pytest.approx(10**6, rel=0.001)}, True)


def test_connections_are_reported_during_the_first_round_and_sizes_after_it():
    rank = Rank()
    rank.call(0.1, 10**5)
    first = rank.meter.news(rank.now_s)
    rank.wait(1, RING, 10**6)
    assert (first.sizes.keys(), first.is_measured, rank.meter.news(rank.now_s)) == ({RING}, False, None)
    rank.call(0.1, 10**5)
    assert rank.meter.news(rank.now_s) == Report({RING: 11 * 10**5}, True, frozenset())
    rank.meter.take(rank.begun + 1, 0, {}, rank.now_s + 1)
    assert rank.meter.news(rank.now_s + 1) is None  # its connections have closed, and perhaps its store


def test_sizes_that_never_settle_are_told_ever_more_seldom():
    rank, told = Rank(), 0
    for step in range(600):
        rank.call(0.5, int(10**5 * 1.05 ** (step % 50)))
        told += bool(rank.meter.news(rank.now_s))
    assert 10 <= told <= 17


def test_the_last_write_of_a_broadcast_is_not_taken_for_a_part_of_the_next_round():
    rank = Rank()
    rank.call(1, 10**6, TREE)
    rank.call(TICK_S, 10**5, TREE)  # seen in the same sample as the start of the next collective
    rank.wait(1, RING, 10**6)
    assert repeated(rank.meter.report()).keys() == {RING}


@pytest.mark.parametrize("interfaces", [2, 3, 4])
def test_a_round_is_shared_among_the_interfaces_that_take_it_in_turn(interfaces):
    rank, turns = Rank(interfaces), [RING._replace(src_port=port) for port in range(interfaces)]
    for number in range(40):
        rank.call(1, 12 * 10**5, turns[number % interfaces])
        report = rank.meter.report()
        assert report.is_measured == (number >= interfaces)
        assert not report.is_measured or report.sizes == dict.fromkeys(turns, 12 * 10**5 // interfaces)


def test_a_training_step_is_one_round_however_long_its_collectives_take():
    rank, gather = Rank(), RING._replace(src_port=9)
    layers = [size * 10**5 for size in (1, 4, 9, 2, 2, 2, 2, 2, 2, 5)]
    for step in range(12):
        for connection, size in [(gather, size) for size in layers] + [(RING, 2 * size) for size in layers]:
            rank.call(0.5, size, connection)
            assert step < 2 or rank.meter.report().sizes == {gather: sum(layers), RING: 2 * sum(layers)}
        rank.steps += 1


def test_a_steps_sizes_are_told_at_once_however_often_those_of_its_parts_were():
    rank, told = Rank(), None
    for size in [10**5 * 2**layer for layer in range(8)] * 2 + [10**5]:
        rank.steps = rank.begun // 8
        rank.call(0.5, size)
        told = rank.meter.news(rank.now_s) or told
    assert told.sizes == {RING: 255 * 10**5}


def test_rounds_are_found_by_their_waits_again_once_the_steps_stop():
    rank = Rank()
    for _ in range(4):
        rank.call(1, 10**6)
        rank.steps += 1
    for _ in range(20):
        rank.call(1, 3 * 10**6, TREE)
    assert rank.meter.report().sizes == {TREE: 3 * 10**6}


@pytest.mark.parametrize(
    ("events", "steps"),
    [("cca", 0), ("ccac", 1), ("cacacac", 3), ("caaaacaaaac", 2), ("cacbcacbcac", 3), ("cacbcbcbc", 3)],
    ids=["the first", "the second", "one optimizer", "steps that send nothing", "two in turn", "a new optimizer"],
)
def test_a_step_begins_with_the_first_collective_after_its_optimizer(events, steps):
    collectives, optimizers = [], {"a": object(), "b": object()}
    counter = Steps(lambda: len(collectives))
    for event in events:
        counter.note(optimizers[event]) if event in optimizers else collectives.append(event)
    assert counter.progress() == (events.count("c"), steps)


def test_only_what_goes_to_a_rank_on_another_host_is_a_flow():
    first, *others = ring_of(10**6, 4, address=lambda rank: f"10.0.0.{(rank + 1) // 2}")
    upload = {Connection("10.0.0.1", 9, "10.0.0.99", 443): 10**9}
    flows = flows_of([Report(first.sizes | upload, True, first.receives), *others])
    assert [(f.src, f.src_port, f.dst, f.dst_port, f.size_bytes) for f in flows] == [
        ("10.0.0.1", 7000, "10.0.0.2", 7003, 10**6),
        ("10.0.0.2", 7002, "10.0.0.1", 7001, 10**6),
    ]


def test_a_first_round_is_registered_only_if_every_rank_sends_in_it():
    *others, last = ring_of(5000, is_measured=False)
    assert [flow.size_bytes for flow in flows_of([*others, last])] == [UNKNOWN] * 3
    assert flows_of([*others, Report({}, True, last.receives)]) == ()


def test_sockets_are_counted_exactly_and_left_as_they_were():
    server = socket.create_server(("127.0.0.1", 0))
    with server, socket.create_connection(server.getsockname()) as near, server.accept()[0] as far:
        near.sendall(bytes(50_000))
        far.recv(50_000, socket.MSG_WAITALL)
        socket.setdefaulttimeout(5)
        try:
            counts = Sockets().counts(0.0)
        finally:
            socket.setdefaulttimeout(None)
        outward = Connection(*near.getsockname(), *far.getsockname())
        assert (counts[outward], counts[outward.reversed()]) == (Count(50_000, 0), Count(0, 50_000))
        assert os.get_blocking(near.fileno())


class Clocked:
    def __init__(self, client):
        self.client, self.registrar, self.now_s = client, Registrar(client, "job"), 0.0
        self.before = {each["id"] for each in client.coflows()}

    def run(self, reports, seconds):
        for _ in range(round(seconds * 4)):
            self.now_s += 0.25
            self.registrar.step(reports, self.now_s)
        return [each for each in self.client.coflows() if each["id"] not in self.before]


def test_a_job_registers_once_though_its_sizes_change_and_again_only_for_other_connections(live_controller):
    job = Clocked(live_controller.client)
    [first] = job.run(ring_of(5000, is_measured=False), 1)
    assert (first["repeats"], first["flow_count"], first["size_unknown"]) == (True, 3, True)
    assert [(each["id"], each["bytes"]) for each in job.run(ring_of(10**6), 2)] == [(first["id"], 3 * 10**6)]
    *others, lagging = ring_of(10**6)
    assert [each["flow_count"] for each in job.run([*others, Report({}, True, lagging.receives)], 5)] == [3]
    assert [each["state"] for each in job.run(ring_of(10**6, 4), 1)] == ["active", "completed"]
    job.registrar.end()
    assert [each["state"] for each in job.run([], 0)] == ["completed"] * 2


def both(these, those):
    pairs = zip(these, those, strict=True)
    return [Report(a.sizes | b.sizes, True, a.receives | b.receives, a.used_once | b.used_once) for a, b in pairs]


def used_once(reports):
    return [replace(report, used_once=frozenset(report.sizes)) for report in reports]


def test_a_coflow_gains_connections_that_repeat_and_keeps_those_that_were_used_lately(live_controller):
    job, first, second = Clocked(live_controller.client), ring_of(1000), ring_of(3000, port=6000)
    stages = [
        (both(first, used_once(second)), [(3, 3000)]),
        (both(first, second), [(6, 12_000)]),
        (both(used_once(ring_of(2000)), second), [(6, 15_000)]),
        (second, [(3, 9000), (6, 15_000)]),
    ]
    for reports, coflows in stages:
        assert [(each["flow_count"], each["bytes"]) for each in job.run(reports, 12)] == coflows
    job.registrar.end()


def test_a_coflow_is_replaced_if_the_answer_to_its_gain_is_lost(live_controller, monkeypatch):
    def add_flows_unanswered(*arguments, add_flows=live_controller.client.add_flows):
        add_flows(*arguments)
        raise CorbaError("no answer")

    job, reports = Clocked(live_controller.client), both(ring_of(1000), ring_of(1000, port=6000))
    monkeypatch.setattr(job.client, "add_flows", add_flows_unanswered)
    job.run(ring_of(1000), 2)
    with pytest.raises(CorbaError, match="no answer"):
        job.run(reports, 1)
    assert [(each["flow_count"], each["state"]) for each in job.run(reports, 4)] == [(6, "active"), (6, "completed")]
    job.registrar.end()


def test_a_job_that_an_operator_has_cancelled_stays_unregistered(live_controller):
    job, reports = Clocked(live_controller.client), ring_of(10**6)
    live_controller.client.cancel(job.run(reports, 1)[0]["id"])
    with pytest.raises(CorbaError, match=r"someone else has ended coflow .* as cancelled"):
        job.run(reports, 2)
    assert [each["state"] for each in job.run(reports, 60)] == ["cancelled"]


def test_with_no_process_group_there_is_one_warning_and_pytorch_stays_unloaded(caplog):
    with caplog.at_level(logging.WARNING):
        corba.torch.attach().detach()
    assert ["call attach after torch.distributed.init_process_group" in each for each in caplog.messages] == [True]
    subprocess.run([sys.executable, "-c", "import corba.torch, sys; assert 'torch' not in sys.modules"], check=True)
