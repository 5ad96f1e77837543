from hypothesis import given
from hypothesis import strategies as st

from controller.openflow.match import FlowMatch
from controller.ports.messages import FIRST_QUEUE_ID, Queue
from controller.ports.shaping import BEST_EFFORT_SHARE, divide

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
