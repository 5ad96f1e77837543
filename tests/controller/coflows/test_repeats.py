"""Coflows that repeat."""

import itertools
from operator import itemgetter

import pytest

from controller.api.service import RefusalError
from corba.pacing import socket_pace_bps
from corba.reading import read_coflow
from tests.controller.coflows.test_terms import NETWORK, SECOND, rate_of
from tests.controller.rig import Rig, flow
from topology.errors import InputError
from topology.generators import leaf_spine


class Job:
    """Sends its rounds at the paces that it is given, and computes between them."""

    def __init__(self, rig, *flows, compute_s=0.0, repeats=True, pace_of=socket_pace_bps):
        self.pace_of = pace_of
        self.rig, self.compute_s, self.coflow = rig, compute_s, rig.register(*flows, repeats=repeats)
        self.left, self.starts_s, self.next_s = [], [], rig.now_s

    def send(self):
        if not any(self.left) and self.rig.now_s >= self.next_s:
            self.left = [each["bytes"] for each in self.coflow["flows"]]
            self.starts_s.append(self.rig.now_s)
        for number, now in enumerate(self.rig.status(self.coflow)["flows"]):
            if count := self.left and min(self.left[number], int(self.pace_of(now) / 80)):
                self.left[number] -= self.rig.fakes.transfer(now, count, 0.1)[0]
                self.next_s = self.rig.now_s + 0.1 + self.compute_s

    @property
    def steps_s(self):
        return [later - earlier for earlier, later in itertools.pairwise(self.starts_s)]


def run(rig, seconds, *jobs):
    for _ in range(round(seconds * 10)):
        for job in jobs:
            job.send()
        rig.run(0.1)


def renew(rig, coflow, *flows, **terms):
    return rig.api.renew(coflow["id"], read_coflow({"flows": list(flows), "repeats": True, **terms}))


def trunks(rig, coflow):
    return {link for each in rig.status(coflow)["flows"] for link in each["links"][1:-1]}


def test_it_stays_live_on_its_routes_through_rounds_and_rests_until_it_is_completed():
    rig = Rig(leaf_spine(2, 2, 2, 100e6))
    job = Job(rig, flow(1, 3, SECOND), flow(2, 4, SECOND), compute_s=8)
    run(rig, 25, job)
    status = rig.status(job.coflow)
    assert (status["state"], status["reason"], status["repeats"], status["bytes"]) == ("active", None, True, 2 * SECOND)
    assert status["delivered_bytes"] == pytest.approx(3 * 2 * SECOND, rel=0.001)
    assert [(each["path"], each["done"]) for each in status["flows"]] == [
        (f["path"], False) for f in job.coflow["flows"]
    ]
    assert (status["cct_s"], status["eta_s"]) == (pytest.approx(1, rel=0.01),) * 2
    rig.assert_desired_follows_from_the_ledger()
    assert rig.end(job.coflow, "completed")["state"] == "completed"
    rig.run(2)
    assert rig.coflow_entries() == []


def test_between_its_rounds_another_coflow_is_promised_its_bandwidth():
    rig = Rig(NETWORK)
    job, other = Job(rig, flow(1, 3, SECOND), compute_s=3), Job(rig, flow(2, 3, 100 * SECOND), repeats=False)
    rates_bps = []
    for seconds in 0.8, 2.2, 1.9:  # in its first round, its rest, and its second round
        run(rig, seconds, job, other)
        rates_bps.append(rate_of(rig, other.coflow))
    assert rates_bps == [0, pytest.approx(97e6), 0]


def test_two_jobs_on_one_link_take_turns_and_neither_slows_down():
    rig = Rig(NETWORK)
    jobs = [Job(rig, flow(src, 3, 3 * SECOND), compute_s=5) for src in (1, 2)]
    run(rig, 45, *jobs)
    assert [max(job.steps_s[1:]) for job in jobs] == [pytest.approx(8, abs=0.6)] * 2  # sharing evenly, 11


@pytest.mark.parametrize("size", [SECOND // 2, 3 * SECOND])
def test_a_job_that_never_rests_starves_neither_a_larger_job_nor_a_coflow(size):
    rig = Rig(NETWORK)
    restless, larger = Job(rig, flow(1, 3, size)), Job(rig, flow(2, 3, 4 * SECOND))
    run(rig, 30, restless, larger)
    sent = [rig.status(job.coflow)["delivered_bytes"] for job in (restless, larger)]
    assert min(sent) > 0.25 * 30 * SECOND
    rig.end(larger.coflow, "cancelled")
    once = Job(rig, flow(4, 3, 6 * SECOND), compute_s=100, repeats=False)
    run(rig, 2 * 6 + 3, restless, once)
    assert rig.status(once.coflow)["state"] == "completed"


@pytest.mark.parametrize("pace_of", [socket_pace_bps, itemgetter("pace_bps")], ids=["paced socket", "sleeps at 0"])
def test_a_long_coflow_never_freezes_a_job(pace_of):
    rig = Rig(NETWORK, idle_timeout_s=20)
    job = Job(rig, flow(1, 3, SECOND), compute_s=1, pace_of=pace_of)
    long = Job(rig, flow(2, 3, 20 * SECOND), compute_s=100, repeats=False)
    run(rig, 45, job, long)
    assert rig.status(long.coflow)["state"] == "completed"
    assert (max(job.steps_s) < 6.5, len(job.steps_s) > 12) == (True, True), job.steps_s


def test_jobs_take_turns_on_switches_that_count_nothing_for_rules():
    def uncounted(rig):
        for switch in rig.fakes.switches.values():
            switch.refused_requests = 1, 9

    rig = Rig(NETWORK, prepare=uncounted)
    jobs = Job(rig, flow(1, 3, SECOND), compute_s=3), Job(rig, flow(2, 3, 3 * SECOND), compute_s=1)
    run(rig, 40, *jobs)
    assert min(len(job.steps_s) for job in jobs) >= 4


def test_a_job_is_routed_apart_from_one_that_is_between_rounds():
    for order in itertools.permutations(range(1, 4)):
        rig = Rig(leaf_spine(4, 2, 2, 100e6))
        rings = [[1, 3, 5, 7], [2 * leaf + 2 for leaf in (0, *order)]]
        jobs = []
        for ring in rings:
            jobs.append(Job(rig, *(flow(src, dst, SECOND) for src, dst in zip(ring, ring[1:] + ring[:1], strict=True))))
            rig.run(1)
        first, second = (trunks(rig, job.coflow) for job in jobs)
        assert (len(first), len(second), first & second) == (8, 8, set())
        rig.assert_switches_hold_what_is_desired()


@pytest.mark.parametrize(
    ("policy", "has_rival"), [("smallest-first", False), ("smallest-first", True), ("varys", True)]
)
def test_one_whose_owner_has_gone_is_cleared_away(policy, has_rival):
    rig = Rig(NETWORK, policy=policy, idle_timeout_s=10)
    job = Job(rig, flow(1, 3, SECOND))
    run(rig, 3, job)
    rivals = [Job(rig, flow(2, 3, SECOND // 2))] if has_rival else []
    run(rig, 9, *rivals)
    assert rig.status(job.coflow)["state"] in ("active", "waiting")
    run(rig, 5, *rivals)
    status = rig.status(job.coflow)
    assert (status["state"], "its owner has gone" in status["reason"]) == ("failed", True)
    assert len(rig.coflow_entries()) == 2 * has_rival


def test_renewing_carries_it_through_a_long_pause_and_it_still_says_what_is_wrong():
    rig = Rig(NETWORK, idle_timeout_s=10)
    coflow = rig.register(flow(1, 3), repeats=True)
    for _ in range(10):
        rig.run(4)
        status = rig.api.renew(coflow["id"], None)
    assert (status["state"], status["reason"][:22]) == ("active", "flows[0] never started")


def test_new_sizes_change_its_forecast_and_survive_a_restart(tmp_path):
    rig = Rig(NETWORK, database=tmp_path / "db")
    coflow = rig.register(flow(1, 3, "unknown"), repeats=True)
    assert renew(rig, coflow, flow(1, 3, 4 * SECOND))["bytes"] == 4 * SECOND
    rig.run(0.5)
    rig.restart()
    rig.run(0.5)
    status = rig.status(coflow)
    assert (status["state"], status["bytes"], status["eta_s"]) == ("active", 4 * SECOND, pytest.approx(4, rel=0.01))


@pytest.mark.parametrize(
    ("flows", "terms", "field"),
    [
        ([flow(1, 2)], {}, "flows[0]"),
        ([flow(1, 3, dst_port=80)], {}, "flows[0]"),
        ([flow(1, 3, 0)], {}, "flows[0].size"),
        ([flow(1, 3), flow(2, 3)], {}, "flows"),
        ([flow(1, 3)], {"weight": 2}, "weight"),
        ([flow(1, 3)], {"repeats": False}, "repeats"),
    ],
)
def test_a_renewal_may_change_only_sizes(flows, terms, field):
    rig = Rig(NETWORK)
    coflow = rig.register(flow(1, 3), repeats=True)
    with pytest.raises(RefusalError) as raised:
        renew(rig, coflow, *flows, **terms)
    assert (raised.value.status, raised.value.field, rig.status(coflow)["bytes"]) == (409, field, 10**8)


def test_only_a_live_coflow_that_repeats_can_be_renewed():
    rig = Rig(NETWORK)
    once, ended = rig.register(flow(1, 3)), rig.end(rig.register(flow(2, 3), repeats=True), "cancelled")
    for rest_s in 0, 5:  # by then only the database knows the one that has ended
        rig.run(rest_s)
        for coflow, words in (once, "does not repeat"), (ended, "ended as cancelled"), ({"id": "x"}, "no coflow"):
            with pytest.raises(RefusalError, match=words):
                renew(rig, coflow, flow(2, 3))


def test_it_can_have_no_deadline_and_the_flag_must_be_one():
    with pytest.raises(InputError, match="deadline_s: a coflow that repeats has no end"):
        read_coflow({"flows": [flow(1, 2)], "repeats": True, "deadline_s": 5})
    with pytest.raises(InputError, match="repeats: 100 is not true or false"):
        read_coflow({"flows": [flow(1, 2)], "repeats": 100})


def test_no_deadline_is_promised_after_it():
    rig = Rig(NETWORK)
    with pytest.raises(RefusalError, match=r"deadline_s: cannot be promised after coflow \w+, which repeats"):
        rig.register(flow(2, 4), deadline_s=100, after=[rig.register(flow(1, 3), repeats=True)["id"]])
