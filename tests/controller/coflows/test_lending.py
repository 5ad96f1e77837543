import random

import numpy as np
import pytest

from controller.coflows import tuning
from controller.core import TICK_S
from controller.openflow.entries import MeterId
from controller.ports.messages import QueuesApplied
from corba.scheduling.algorithms import DEFAULT_ALGORITHM
from corba.scheduling.live.claims import Claims, Lending
from corba.scheduling.live.lending import FLOOR_SHARE, lend
from corba.scheduling.optba import channel_load
from corba.scheduling.policy import share_batch
from corba.scheduling.sharing.batch import Demands
from corba.scheduling.sharing.demand import Demand
from tests.controller.rig import Rig, flow
from topology.generators import fat_tree, switch

METER_COUNTERS = 9  # the type of the request


def share_of_link(rig, coflow, number=0):
    """What a flow's meter passes, as a part of a link of 1 Gb/s."""
    return rig.meter_of(coflow["flows"][number])[0] / 1e9


@pytest.fixture
def rivals():
    """Two coflows that leave by one host's link. The small one comes first."""
    rig = Rig(switch(4, 1e9))
    return rig, rig.register(flow(1, 2, 10**11)), rig.register(flow(1, 3, 10**10))


def test_a_lone_coflow_is_not_limited_and_keeps_its_promised_rates():
    rig = Rig(switch(4, 1e9))
    coflow = rig.register(flow(1, 3, 3 * 10**9), flow(2, 3, 10**9))
    assert [sent["rate_bps"] for sent in coflow["flows"]] == pytest.approx([0.7275e9, 0.2425e9])
    assert min(share_of_link(rig, coflow, number) for number in (0, 1)) >= 1


@pytest.mark.parametrize(("refused", "within_s"), [((), 0.6), ((METER_COUNTERS,), 1.8)], ids=["meters", "rules"])
def test_what_the_first_leaves_goes_to_the_next_and_comes_back(refused, within_s):
    rig = Rig(switch(4, 1e9), prepare=lambda rig: setattr(rig.fakes.switches["s1"], "refused_requests", refused))
    large, small = rig.register(flow(1, 2, 10**11)), rig.register(flow(1, 3, 10**10))
    for senders, least, most in [
        ([large, small], 0.01, 0.011),
        ([large], 1, 1.03),
        ([large, small], 0.01, 0.011),
    ]:
        rig.send(senders, within_s)
        assert least <= share_of_link(rig, large) <= most
        assert share_of_link(rig, small) >= 0.97
        assert [rig.status(coflow)["flows"][0]["rate_bps"] for coflow in (large, small)] == pytest.approx([0, 0.97e9])


def test_the_part_that_a_slow_sender_leaves_is_lent(rivals):
    rig, large, small = rivals
    for _ in range(20):
        rig.fakes.transfer(small["flows"][0], 2_400_000)  # a fifth of the link
        rig.send([large], 0.1)
    assert 0.6 < share_of_link(rig, large) < 0.82


def test_loans_follow_the_policys_order(rivals):
    rig, large, _idle = rivals
    middle = rig.register(flow(1, 4, 5 * 10**10))
    rig.send([large, middle], 1.5)
    assert (share_of_link(rig, middle) >= 1, share_of_link(rig, large) < 0.011) == (True, True)


def test_without_lending_an_idle_coflow_keeps_others_out():
    rig = Rig(switch(4, 1e9), lending=False, prepare=Rig.allow_queues, ovsdb=("unix:db",))
    large, small = rig.register(flow(1, 2, 10**11)), rig.register(flow(1, 3, 10**10), flow(4, 3, 10**10))
    rig.send([large], 2)
    assert share_of_link(rig, small) == pytest.approx(0.485 * 1.02, rel=1e-3)
    assert share_of_link(rig, large) == pytest.approx(0.485 * 1.02, rel=1e-3)
    assert {queue.rank for port in rig.queues.values() for queue in port.queues.values()} == {None}


def test_where_flows_meet_at_a_queue_it_lends_and_the_meters_stay_open():
    rig = Rig(switch(4, 1e9), prepare=Rig.allow_queues, ovsdb=("unix:db",))
    large, small = rig.register(flow(1, 3, 10**11, dst_port=80)), rig.register(flow(2, 3, 10**10))
    rig.send([large, small], 1)
    [port] = rig.queues.values()
    assert {q.match.src: (q.rank, round(q.rate_bps, -6)) for q in port.queues.values() if not q.is_class} == {
        "10.0.0.2": (0, 0.97e9),
        "10.0.0.1": (1, 0),
    }
    assert min(share_of_link(rig, large), share_of_link(rig, small)) >= 1


@pytest.mark.parametrize(("link_bps", "floor_bps"), [(1e7, 5e5), (1e8, 5e6), (1e10, 1e7)])
def test_what_a_paused_flow_keeps_grows_with_its_link(link_bps, floor_bps):
    rig = Rig(switch(3, link_bps))
    large, small = rig.register(flow(1, 2, 10**12)), rig.register(flow(1, 3, 10**11))
    rig.send([large, small], 0.2)
    assert rig.meter_of(large["flows"][0])[0] == pytest.approx(floor_bps, rel=0.03)


def test_a_queue_holds_tcp_to_a_crawl_and_its_meter_takes_over_if_the_port_refuses():
    rig = Rig(switch(3, 1e7), prepare=Rig.allow_queues, ovsdb=("unix:db",))
    large, small = rig.register(flow(1, 2, 10**9, dst_port=80)), rig.register(flow(1, 3, 10**8))

    def ceilings_bps():
        return {port: q.ceiling_bps for port, each in rig.queues.items() for q in each.queues.values() if q.ceiling_bps}

    rig.send([large, small], 1)
    [(port, ceiling_bps)] = ceilings_bps().items()
    assert (port.number, ceiling_bps) == (2, pytest.approx(5e5, rel=0.03))
    assert rig.meter_of(large["flows"][0])[0] > 2e6
    rig.post(rig.core.take_report, QueuesApplied(0, {port: "tc refused"}))
    rig.run(0.05)
    assert rig.meter_of(large["flows"][0])[0] == pytest.approx(5e5, rel=0.03)
    rig.end(small, "cancelled")
    rig.run(0.05)
    assert ceilings_bps() == {}


@pytest.mark.parametrize(
    ("options", "terms", "share"), [({}, {}, 0.2), ({}, {"deadline_s": 100}, 0.05), ({"lending": False}, {}, 0.05)]
)
def test_other_traffic_keeps_a_fifth_of_a_port_unless_a_rate_there_is_promised(options, terms, share):
    rig = Rig(switch(2, 1e9), prepare=Rig.allow_queues, ovsdb=("unix:db",), **options)
    rig.register(flow(1, 2, 5 * 10**9), **terms)
    assert [port.best_effort_share for port in rig.queues.values()] == [share]


def test_a_meter_that_changes_at_every_reading_does_not_hide_a_steady_flow():
    rig = Rig(switch(3, 1e9))
    second, first = rig.register(flow(1, 2, 2 * 10**10)), rig.register(flow(1, 3, 10**10))
    rig.send([first, second], 3)
    reconciler, fake = rig.core.reconciler, rig.fakes.switches["s1"]
    [number] = (rule.meter for rule in fake.rules.values() if rule.meter and rule.fields.get("dst") == 0x0A000003)
    shares = []
    for _ in range(20):
        meter = reconciler.desired[fake.dpid][MeterId(number)]
        reconciler.want(fake.dpid, MeterId(number), meter._replace(burst=meter.burst ^ 1))
        rig.run(
            0.1, each_tick=lambda: [rig.fakes.transfer(each["flows"][0], 3_000_000, 0.025) for each in (first, second)]
        )
        shares.append(share_of_link(rig, second))
    assert max(shares) < 0.011


def test_a_small_rate_is_not_withheld_for_the_buckets_of_an_earlier_large_one():
    rig = Rig(switch(4, 1e9), lending=False)
    steady = rig.register(flow(1, 2, 10**12))
    for _ in range(3):
        rig.end(rig.register(flow(1, 3, 10**7), flow(4, 3, 10**7)), "cancelled")
    pausing = rig.register(flow(1, 4, 10**8))
    rig.register(flow(1, 3, 99 * 10**8), flow(4, 3, 10**8))
    rig.end(pausing, "cancelled")
    rig.run(0.5)
    rate_bps = rig.status(steady)["flows"][0]["rate_bps"]
    assert rig.meter_of(steady["flows"][0])[0] >= rate_bps == pytest.approx(9.7e6, rel=0.05)


@pytest.mark.parametrize("policy", ["smallest-first", "varys", "sincronia", "rapier", "fifo", "aalo"])
def test_no_policy_starves_a_repeating_job_behind_a_smaller_one_that_never_pauses(policy):
    rig = Rig(switch(3, 1e9), policy=policy)
    jobs = [rig.register(flow(src, 3, size), repeats=True)["flows"][0] for src, size in [(1, 2 * 10**7), (2, 10**8)]]
    arrived = np.zeros(2)
    for _ in range(150):
        arrived += [rig.fakes.transfer(sent, 12_000_000, 0.1)[0] for sent in jobs]
        rig.run(0.1)
    assert arrived.min() > 0.2 * arrived.sum()


@pytest.mark.parametrize("ticks", range(10))
def test_a_coflow_that_starts_late_lends_as_soon_whichever_counter_is_read_first(ticks):
    rig = Rig(switch(3, 1e9))
    rig.run(ticks * 0.025)
    rig.register(flow(1, 2, 10**9))
    rig.run(0.6)
    assert rig.meter_of(rig.register(flow(1, 3, 10**11))["flows"][0])[0] > 0.9e9


@pytest.mark.parametrize("lending", [True, False])
def test_only_a_borrower_among_others_starts_without_waiting_for_slow_queues(lending):
    rig = Rig(switch(4, 1e9), ovsdb=("unix:db",), prepare=Rig.allow_queues, lending=lending)
    rig.core.coflows.queues.take_applied = lambda _applied: None
    lone = rig.ask(flow(1, 2))
    rig.run(1)
    assert not lone.done()
    second = rig.ask(flow(3, 4))
    rig.run(0.3)
    assert second.done() == lending


def test_frequent_changes_do_not_let_a_flow_past_what_it_was_granted():
    """Each change of a meter is a full bucket. Small coflows move this flow's rate many times a second."""
    rig = Rig(switch(4, 1e9), lending=False)
    steady = rig.register(flow(1, 2, 10**12, protocol="udp"))
    granted_bits = passed_bits = 0.0
    held = rig.meter_of(steady["flows"][0])

    def account():
        nonlocal granted_bits, passed_bits, held
        rig.fakes.transfer(steady["flows"][0], 1_000_000)
        meter = rig.meter_of(steady["flows"][0])
        passed_bits += meter[0] * TICK_S + meter[1] * (meter != held)
        granted_bits += rig.status(steady)["flows"][0]["rate_bps"] * TICK_S
        held = meter

    rig.each_tick = account
    for _ in range(100):
        small = rig.register(flow(1, 3, 10**7), flow(4, 3, 10**7))
        rig.run(0.05)
        rig.end(small, "cancelled")
        rig.run(0.05)
    assert 0.95 < passed_bits / granted_bits < 1.07
    rig.run(1)
    assert share_of_link(rig, steady) >= 0.97


@pytest.mark.parametrize("seed", range(20))
def test_limits_keep_every_promise_and_the_first_coflows_rates(seed):
    rng, network = random.Random(seed), fat_tree(4, 1, 1e9)
    arcs, capacity_bps = network.arcs, network.available_bps
    demands = []
    for _ in range(rng.randint(2, 6)):
        src, dst = np.array([rng.sample(network.hosts, 2) for _ in range(rng.randint(1, 9))], np.int32).T
        demands.append(Demand(src.copy(), dst.copy(), np.array([rng.uniform(1, 9e9) for _ in src]), DEFAULT_ALGORITHM))
    shares = share_batch("smallest-first", arcs, capacity_bps, Demands.of(demands))
    batch, rate_bps, yes = shares.demands, shares.rate_bps, np.ones(len(demands), np.bool_)
    wanted_bps, is_tcp = np.full(len(rate_bps), np.inf), batch.bits > seed % 2 * 5e9
    claims = Claims(
        batch,
        rate_bps,
        rate_bps,
        wanted_bps,
        is_tcp,
        is_tcp,
        ~yes,
        yes,
        ~yes,
        yes,
        0.0 * yes,
        {},
        -1 * yes,
        yes,
        1.0 * yes,
    )
    limit_bps = lend(
        arcs, Lending(capacity_bps, capacity_bps < 0), claims, rate_bps, np.argsort(shares.rank), 0 * capacity_bps
    )
    assert (limit_bps >= rate_bps).all()
    is_first = batch.by_flow(shares.rank == 0)
    first_bps = channel_load(arcs, batch.routes, np.where(is_first, rate_bps, 0.0))
    others_bps = channel_load(arcs, batch.routes, np.where(is_first, 0.0, limit_bps))
    is_full = first_bps > 0.999 * capacity_bps
    assert is_full.any()
    assert (others_bps[is_full] <= 1.001 * FLOOR_SHARE * capacity_bps[is_full]).all()


def test_udp_does_not_give_way_by_itself_so_its_own_coflows_flows_are_held_to_their_shares():
    rig = Rig(switch(4, 1e9))
    coflow = rig.register(flow(1, 3, 3 * 10**10, protocol="udp"), flow(2, 3, 10**10, protocol="udp"))
    rig.send([coflow], 1)
    assert [share_of_link(rig, coflow, number) for number in (0, 1)] == pytest.approx([0.75, 0.25], rel=1e-4)


def test_a_coflow_of_much_the_same_size_gives_way_only_to_one_that_sends_steadily():
    rig = Rig(switch(4, 1e9))
    second, first = rig.register(flow(1, 2, 2 * 10**10)), rig.register(flow(1, 3, 10**10))
    for senders, seconds, is_held in [([first], 1, True), ([], 1, False), ([first], 1, False), ([first], 2, True)]:
        rig.send([second, *senders], seconds)
        assert (share_of_link(rig, second) < 0.011) == is_held


def test_running_out_of_queue_ids_is_told(monkeypatch):
    monkeypatch.setattr("controller.coflows.enforcement.queues._IDS", range(1000, 1001 + tuning.FEW_FLOWS))
    rig = Rig(switch(3, 1e9), prepare=Rig.allow_queues, ovsdb=("unix:db",))
    first, second = (rig.register(flow(1, dst, 10**10)) for dst in (2, 3))
    rig.run(5)
    assert [each["flows"][0]["enforced_by"] for each in (first, second)] == [["meter", "queue"], ["meter"]]
    [warning] = rig.health()["warnings"]
    assert "queue ids have run out" in warning
    rig.end(first, "cancelled")
    rig.run(3)
    assert (rig.status(second)["flows"][0]["enforced_by"], rig.health()["warnings"]) == (["meter", "queue"], [])
