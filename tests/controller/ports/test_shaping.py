import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.openflow.match import FlowMatch
from controller.ports.messages import FIRST_QUEUE_ID, NARROW_HTB_BPS, PortQueues, Queue
from controller.ports.shaping import BEST_EFFORT_SHARE, are_alike, divide

MATCH = FlowMatch("10.0.0.1", "10.0.0.2", "tcp", None, None)


@given(st.integers(10**5, 10**10), st.lists(st.integers(0, 10**10), min_size=1, max_size=20), st.floats(0, 0.9))
def test_guarantees_fit_the_link_and_are_whole_where_there_is_room(link_bps, rates_bps, promised_share):
    promised_bps = round(link_bps * promised_share)
    queues = {queue_id: Queue(rate, MATCH) for queue_id, rate in enumerate(rates_bps, FIRST_QUEUE_ID)}
    configs = divide(link_bps, queues, {1: "the operator's"}, promised_bps).ours
    best_effort_bps, *guarantees_bps = (int(config["min-rate"]) for config in configs.values())
    assert best_effort_bps == round(link_bps * BEST_EFFORT_SHARE)
    assert best_effort_bps + sum(guarantees_bps) + promised_bps <= link_bps + len(queues)  # rounding
    assert [int(configs[queue_id]["max-rate"]) for queue_id in queues] == [max(rate, 1) for rate in rates_bps]
    if best_effort_bps + sum(rates_bps) + promised_bps <= link_bps:
        assert guarantees_bps == rates_bps


def test_the_operators_own_queue_0_is_not_replaced():
    shape = divide(1000, {FIRST_QUEUE_ID: Queue(900, MATCH)}, {0: "the operator's"}, 100)
    assert {queue_id: config["min-rate"] for queue_id, config in shape.ours.items()} == {FIRST_QUEUE_ID: "900"}


def ranked(*ranks, rate_bps=70_000, link_bps=10**7):
    queues = {queue_id: Queue(rate_bps, MATCH, rank) for queue_id, rank in enumerate(ranks, FIRST_QUEUE_ID)}
    return divide(link_bps, queues, {}, 0).ours


def test_lower_ranks_borrow_first_and_the_last_priority_is_shared():
    best_effort, *flows = ranked(40, -3, 40, 7, 50, 60, 70, 80, 90, 10**30).values()
    assert [int(config["priority"]) for config in flows] == [2, 0, 2, 1, 3, 4, 5, 6, 6, 6]
    assert best_effort["priority"] == "7"
    assert {(config["min-rate"], config["max-rate"]) for config in flows} == {("70000", "10000000")}


def test_rows_change_only_with_the_order_on_their_port():
    assert ranked(1, 2, None, 2) == ranked(-5, 30, None, 30) != ranked(30, -5, None, -5)


QUEUES = st.dictionaries(
    st.integers(FIRST_QUEUE_ID, FIRST_QUEUE_ID + 9),
    st.builds(Queue, st.sampled_from([1000, 2000]), st.just(MATCH), st.none() | st.floats(-9, 9)),
)


@given(QUEUES, st.data())
def test_queues_are_alike_exactly_if_their_rows_are(queues, data):
    others = queues | data.draw(QUEUES.map(lambda drawn: dict(list(drawn.items())[:1])))
    same_rows = divide(10**7, queues, {}, 0) == divide(10**7, others, {}, 0)
    assert are_alike(PortQueues(1e7, queues), PortQueues(1e7, others)) == same_rows
    assert not are_alike(PortQueues(1e7, queues), PortQueues(2e7, queues))


def test_one_more_small_flow_seldom_changes_the_others_on_a_full_port():
    rates_bps = [int(ranked(*range(count))[FIRST_QUEUE_ID]["min-rate"]) for count in range(400, 500)]
    assert len(set(rates_bps)) < 10
    assert all(0.95 < rate_bps * count / 9.5e6 <= 1 for count, rate_bps in enumerate(rates_bps, 400))


@pytest.mark.parametrize(
    ("ranks", "rate_bps", "kept_bps"),
    [([0], 70_000, 5e6), ([0, 0, 1], 70_000, 2.5e6), ([0], 7_000_000, 3e6), ([0], 10**7, 5e5), ([None], 70_000, 5e5)],
)
def test_best_effort_counts_as_one_more_borrower_but_takes_nothing_promised(ranks, rate_bps, kept_bps):
    best_effort, *flows = ranked(*ranks, rate_bps=rate_bps).values()
    assert int(best_effort["min-rate"]) == kept_bps
    assert {int(config["min-rate"]) for config in flows} == {min(rate_bps, 9_500_000)}


@pytest.mark.parametrize("link_bps", [NARROW_HTB_BPS, 400e9])
def test_a_paused_borrowers_bucket_fits_the_kernels_32_bits_of_time(link_bps):
    config = ranked(0, link_bps=link_bps)[FIRST_QUEUE_ID]
    assert int(config["burst"]) / int(config["min-rate"]) < 2**32 * 64e-9
