"""Whether a deadline is called met, missed or not known, against when the last byte really arrived."""

import pytest

from tests.controller.coflows.test_verdicts import ONE_RACK, TWO_LEAVES, TWO_RACKS
from tests.controller.rig import Rig, flow


def test_a_reading_from_before_the_controller_stood_still_does_not_make_a_deadline_missed():
    rig = Rig(TWO_LEAVES)
    coflow, last = rig.register(flow(1, 3, 10**6), deadline_s=5), rig.fakes.switches["l2"]
    cable, unread = rig.cables[last], []
    last.connect(unread.append)
    rig.run(0.3)
    rig.fakes.transfer(coflow["flows"][0], 10**6)
    rig.pass_time(20)
    last.connect(cable._hear)
    for data in unread:
        cable._hear(data)
    rig.run(3)
    assert (rig.status(coflow)["state"], rig.status(coflow)["deadline_state"]) == ("completed", None)


def test_bytes_that_were_sent_twice_while_the_controller_stood_still_do_not_make_a_deadline_missed():
    rig = Rig(TWO_LEAVES)
    coflow = rig.register(flow(1, 3, 10**6), deadline_s=5)
    rig.fakes.transfer(coflow["flows"][0], 10**6)
    rig.run(0.3)
    rig.fakes.transfer(coflow["flows"][0], 50_000)
    rig.pass_time(8)
    rig.run(4)
    assert (rig.status(coflow)["state"], rig.status(coflow)["deadline_state"]) == ("completed", None)


def test_bytes_that_are_sent_again_after_all_have_arrived_do_not_make_a_deadline_missed():
    rig = Rig(TWO_LEAVES)
    coflow = rig.register(flow(1, 3, 10**6), deadline_s=2)
    rig.fakes.transfer(coflow["flows"][0], 10**6)
    for _ in range(8):
        rig.run(0.5)
        rig.fakes.transfer(coflow["flows"][0], 1448)
    rig.run(7)
    status = rig.status(coflow)
    assert (status["state"], status["deadline_state"]) == ("completed", None)
    assert "not known whether it ended in time" in status["reason"]


@pytest.mark.parametrize(("end_s", "state"), [(2.2, "met"), (3.4, None), (4.2, "missed")])
def test_the_last_bytes_of_a_stalled_flow_are_not_put_before_a_deadline_that_they_came_after(end_s, state):
    rig = Rig(TWO_LEAVES)
    coflow = rig.register(flow(1, 3, 10**6), deadline_s=3)
    rig.fakes.transfer(coflow["flows"][0], 990_000)
    rig.run(end_s)
    rig.fakes.transfer(coflow["flows"][0], 10_000)
    rig.run(3)
    assert rig.status(coflow)["deadline_state"] == state


@pytest.mark.parametrize("dst", [ONE_RACK, TWO_RACKS])
@pytest.mark.parametrize("away_s", [10, 32])
@pytest.mark.parametrize("says_so", [False, True], ids=["by its counters", "by its sender"])
def test_a_deadline_that_came_during_an_outage_is_neither_met_nor_missed(tmp_path, dst, away_s, says_so):
    rig = Rig(TWO_LEAVES, tmp_path / "db")
    coflow = rig.register(flow(1, dst, 10**6), deadline_s=5)
    rig.kill()
    rig.fakes.transfer(coflow["flows"][0], 10**6)
    rig.pass_time(away_s)
    rig.restart(connect=False)
    if says_so:
        rig.end(coflow, "completed")
    for each in rig.fakes.switches.values():
        rig.connect(each)
    states = set()
    rig.run(away_s + 6, each_tick=lambda: states.add(rig.status(coflow)["deadline_state"]))
    rig.restart()
    status = rig.status(coflow)
    assert (status["state"], status["deadline_state"], states - {"at_risk"}) == ("completed", None, {None})
    assert "it is not known whether it ended in time" in status["reason"]


@pytest.mark.parametrize(
    ("deadline_s", "bytes_meanwhile", "state"),
    [(20, 10**6, "met"), (5, 0, "missed"), (5, 10**5, "missed"), (0.5, 10**6, "missed")],
    ids=["due after it", "not begun in it", "not ended in it", "due before it"],
)
def test_a_deadline_is_judged_where_an_outage_leaves_no_doubt(tmp_path, deadline_s, bytes_meanwhile, state):
    rig = Rig(TWO_LEAVES, tmp_path / "db")
    coflow = rig.register(flow(1, 3, 10**6 + 10**4), deadline_s=deadline_s)
    rig.run(1.5)
    rig.fakes.transfer(coflow["flows"][0], 10**4)
    rig.run(0.5)
    rig.save_counters()
    rig.kill()
    arrived_bytes = bytes_meanwhile and rig.fakes.transfer(coflow["flows"][0], bytes_meanwhile)[0]
    rig.pass_time(10)
    rig.restart()
    if arrived_bytes < 10**6:
        rig.fakes.transfer(coflow["flows"][0], 10**6 - arrived_bytes)
    rig.run(2)
    assert (rig.status(coflow)["state"], rig.status(coflow)["deadline_state"]) == ("completed", state)


def test_a_second_restart_does_not_make_missed_a_deadline_that_the_first_left_in_doubt(tmp_path):
    rig = Rig(TWO_LEAVES, tmp_path / "db")
    coflow = rig.register(flow(1, ONE_RACK, 10**6), deadline_s=5)
    rig.kill()
    rig.fakes.transfer(coflow["flows"][0], 10**6)
    rig.pass_time(32)
    rig.restart()
    rig.run(5)
    rig.save_counters()
    rig.restart()
    rig.run(40)
    assert (rig.status(coflow)["state"], rig.status(coflow)["deadline_state"]) == ("completed", None)


def test_a_count_that_was_stale_just_after_a_deadline_does_not_make_it_missed():
    """Open vSwitch refreshes a rule's counters twice a second, so these bytes may have passed at 2.9 s."""
    rig = Rig(TWO_LEAVES)
    coflow = rig.register(flow(1, 3, 10**6), deadline_s=3)
    rig.run(3.4, each_tick=lambda: rig.fakes.transfer(coflow["flows"][0], 7000))
    rig.fakes.transfer(coflow["flows"][0], 10**6 - 136 * 7000)
    rig.run(3)
    assert (rig.status(coflow)["state"], rig.status(coflow)["deadline_state"]) == ("completed", None)


def test_a_restart_does_not_make_missed_the_deadline_of_a_flow_that_was_only_sending_bytes_again(tmp_path):
    rig = Rig(TWO_LEAVES, tmp_path / "db")
    coflow = rig.register(flow(1, 3, 10**6), deadline_s=2)
    rig.fakes.transfer(coflow["flows"][0], 10**6)
    for _ in range(8):
        rig.run(0.5)
        rig.fakes.transfer(coflow["flows"][0], 1448)
    rig.run(0.3)
    rig.save_counters()
    rig.restart()
    rig.run(12)
    assert (rig.status(coflow)["state"], rig.status(coflow)["deadline_state"]) == ("completed", None)
