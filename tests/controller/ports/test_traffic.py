"""Real TCP through real queues. tests/qemu runs these on the kernel datapath as well."""

import pytest

from controller.ports.messages import FIRST_QUEUE_ID
from tests.controller.ports.rig import LINK_BPS, PAYLOAD_SHARE, queue, wire_rates_bps
from tests.testbed import eventually
from tests.timing import around, assert_rate

pytestmark = pytest.mark.mininet


def assert_rates(transfer, *wanted_bps):
    rates_bps = wire_rates_bps(transfer, seconds=2)
    print(f"wanted {wanted_bps}, measured {[round(rate) for rate in rates_bps]} bit/s")
    for rate_bps, each_bps in zip(rates_bps, wanted_bps, strict=True):
        assert_rate(rate_bps, over_s=2, **around(each_bps, 0.1))


def test_queues_hold_flows_to_their_rates_and_count_their_bytes(rig):
    found = rig.state()
    rig.start_keeper(green=True)
    any_port, one_port = queue(2e6, dst_port=None), queue(4e6, dst_port=5002)
    rig.enforce(any_port, one_port)
    transfer = rig.send(("h1", 5001), ("h1", 5002))
    assert_rates(transfer, 2e6, 4e6)

    assert rig.want(queue(5e6, dst_port=None), queue(1e6, dst_port=5002)) is None
    assert_rates(transfer, 5e6, 1e6)

    transfer.stop()
    counted = [rig.queue_bytes(FIRST_QUEUE_ID + number) * PAYLOAD_SHARE for number in range(2)]
    print(f"received {transfer.received_bytes}, counted {[round(count) for count in counted]} bytes")
    assert counted == pytest.approx(transfer.received_bytes, rel=0.1)
    assert rig.want() is None
    assert rig.state() == found


def test_a_flow_keeps_its_rate_against_a_flood_which_gets_the_rest(rig):
    rig.start_keeper()
    rig.enforce(queue(7e6))
    rig.testbed.blast("h2", "h3", LINK_BPS)
    transfer = rig.send(("h1", 5001))
    eventually(lambda: transfer.received_bytes[0])
    before = rig.queues_bytes()
    assert_rates(transfer, 7e6)
    after = rig.queues_bytes()
    flooded, promised = (after[queue_id] - before[queue_id] for queue_id in (0, FIRST_QUEUE_ID))
    print(f"the flood passed {flooded / promised:.3f} of the flow's bytes")
    assert_rate(flooded / promised, over_s=2, above=0.9 * 3 / 7)


def test_the_link_keeps_its_rate_and_best_effort_its_share_whatever_is_asked(rig):
    rig.start_keeper()
    assert rig.want(queue(LINK_BPS), capacity_bps=100 * LINK_BPS) is None
    rig.enforce(queue(LINK_BPS))
    transfer = rig.send(("h1", 5001), ("h2", 5002))
    queued_bps, other_bps = wire_rates_bps(transfer, seconds=3)
    print(f"queued {queued_bps:.0f}, best effort {other_bps:.0f} bit/s")
    assert_rate(queued_bps, over_s=3, above=0.85 * LINK_BPS)
    assert_rate(other_bps, over_s=3, above=0.03 * LINK_BPS)
    assert_rate(queued_bps + other_bps, over_s=3, below=1.04 * LINK_BPS)
