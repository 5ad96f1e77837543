"""Flows that began before their rules existed."""

import pytest

from tests.controller.coflows.test_counters import TWO_LEAVES, count, hardware, progress
from tests.controller.fabric.test_fabric import greet
from tests.controller.rig import Rig, flow

SIZE = 10**7
SENT = flow(1, 3, SIZE, dst_port=5001)


def greeted(**options):
    rig = Rig(TWO_LEAVES, **options)
    greet(rig)
    return rig


def begun(rig, early_bytes, sent=SENT, *, ago_s=0.0, **terms):
    """Register a flow that has sent this much."""
    assert rig.fakes.transfer(sent, early_bytes)[0] == early_bytes
    rig.run(ago_s)
    return rig.register(sent, head_start=True, **terms)


def outcome(rig, coflow, within_s):
    """Its state after some seconds, in which nothing may be found wrong with it."""
    for _ in range(within_s * 10):
        rig.run(0.1)
        status = rig.status(coflow)
        assert (status["reason"], status["deadline_state"] in (None, "promised", "met")) == (None, True)
    return status["state"]


@pytest.mark.parametrize("enforcement", ["auto", "priorities", "none"])
@pytest.mark.parametrize("dst", [2, 3], ids=["one switch", "three"])
@pytest.mark.parametrize("early_bytes", [SIZE // 50, SIZE * 9 // 10, SIZE], ids=["a little", "most", "all"])
def test_it_completes_and_is_never_called_stalled(enforcement, dst, early_bytes):
    rig, sent = greeted(enforcement=enforcement), flow(1, dst, SIZE, dst_port=5001)
    coflow = begun(rig, early_bytes, sent, deadline_s=30)
    rig.fakes.transfer(sent, SIZE - early_bytes)
    assert outcome(rig, coflow, 7) == "completed"
    assert (rig.status(coflow)["delivered_bytes"], rig.status(coflow)["deadline_state"]) == (SIZE, "met")


@pytest.mark.parametrize("age_s", range(10, 15))
def test_it_may_be_five_seconds_ahead_of_its_registration(age_s):
    rig = greeted()
    rig.run(age_s)
    assert outcome(rig, begun(rig, SIZE, ago_s=5), 7) == "completed"


def test_one_of_unknown_size_that_was_sent_whole_completes():
    rig = greeted()
    assert outcome(rig, begun(rig, SIZE, flow(1, 3, "unknown")), 6) == "completed"


def test_it_gives_up_its_place_when_it_is_quiet_and_takes_it_back_when_it_sends():
    rig = greeted(lending=False, policy="fifo")
    rig.fakes.transfer(flow(1, 4), 10**9)  # other traffic, which could have been this flow's
    rig.run(3)
    first, second = begun(rig, SIZE, flow(1, 3, 10**9)), rig.register(flow(2, 3, 10**10))
    assert rig.status(second)["state"] == "waiting"
    rig.send([second], 1.3)
    assert rig.status(second)["state"] == "active"
    rig.send([second], 3)
    for _ in range(2):
        rig.send([first, second], 2)
        assert [rig.status(coflow)["state"] for coflow in (first, second)] == ["active", "waiting"]


@pytest.mark.parametrize("is_credited", [False, True])
@pytest.mark.parametrize("early_bytes", [0, SIZE * 4 // 10])
def test_a_long_pause_is_no_end_while_it_lacks_more_than_its_source_had_sent(early_bytes, is_credited):
    rig = greeted()
    coflow = begun(rig, early_bytes)
    if is_credited:
        count(rig, early_bytes // 1448, early_bytes // 1448 * 1514, is_sent=False)
    rig.run(1)
    rig.fakes.transfer(SENT, early_bytes)
    rig.run(15)
    assert rig.status(coflow)["state"] == "active"
    rig.fakes.transfer(SENT, SIZE - 2 * early_bytes)
    rig.run(7)
    assert progress(rig, coflow) == ("completed", SIZE)


@pytest.mark.parametrize("was_registered", [True, False], ids=["another coflow", "long ago"])
def test_what_cannot_be_its_own_is_no_head_start(was_registered):
    rig, earlier = greeted(), flow(1, 4, 10 * SIZE)
    if was_registered:
        rig.register(earlier)
    rig.fakes.transfer(earlier, earlier["size"])
    rig.run(1 if was_registered else 13)
    coflow = begun(rig, 0)
    rig.run(15)
    assert progress(rig, coflow) == ("active", 0)


def test_it_completes_though_the_controller_restarts(tmp_path):
    rig = greeted(database=tmp_path / "db")
    coflow = begun(rig, SIZE // 2)
    rig.restart()
    rig.fakes.transfer(SENT, SIZE // 2)
    rig.run(8)
    assert progress(rig, coflow) == ("completed", SIZE)


def test_slow_counters_do_not_end_it_while_it_sends():
    rig = greeted(prepare=hardware(20))
    coflow = begun(rig, 99 * SIZE, sent := flow(1, 3, 100 * SIZE))
    for _ in range(40):
        rig.fakes.transfer(sent, SIZE // 40)
        assert outcome(rig, coflow, 1) == "active"
    rig.run(55)
    assert progress(rig, coflow) == ("completed", 100 * SIZE)
