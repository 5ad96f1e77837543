"""Real TCP through queues that have a rank."""

import re
import select
import statistics
import time
from contextlib import closing

import pytest

from controller.ports.messages import FIRST_QUEUE_ID
from corba.linux.netlink import Netlink
from tests.controller.ports.rig import LINK_BPS, queue, wire_rates_bps
from tests.testbed import eventually
from tests.timing import around, assert_rate, assert_time

pytestmark = pytest.mark.mininet

PAUSED_BPS = 70e3


@pytest.mark.parametrize("tcp", ["cubic", "bbr"])
def test_a_paused_flow_waits_its_turn_and_then_takes_the_whole_link(rig, tcp):
    rig.start_keeper()
    rig.enforce(queue(2e6, rank=-4), queue(PAUSED_BPS, "10.0.0.2", 5002, rank=9))
    ahead, behind = rig.send(("h1", 5001)), rig.send(("h2", 5002), congestion_control=tcp)
    pings = rig.testbed.net["h2"].popen("ping -c 20 -i 0.1 10.0.0.3", text=True)
    (ahead_bps,) = wire_rates_bps(ahead, after_s=0.5)
    paused_share = rig.queue_bytes(FIRST_QUEUE_ID + 1) / rig.queue_bytes(FIRST_QUEUE_ID)
    delays_ms = [float(delay) for delay in re.findall(r"time=([\d.]+)", pings.communicate()[0])]
    ahead.stop()
    (behind_bps,) = wire_rates_bps(behind, seconds=1.5, after_s=0.5)
    print(f"{tcp}: ahead {ahead_bps:.0f} bit/s, paused {paused_share:.3f} of that, then {behind_bps:.0f} bit/s")
    print(f"ping {statistics.median(delays_ms)} ms")
    assert 0 < paused_share < 0.15
    assert len(delays_ms) == 20
    assert_rate(ahead_bps, over_s=2, above=0.85 * LINK_BPS)
    assert_rate(behind_bps, over_s=1.5, above=0.85 * LINK_BPS)
    assert_time(statistics.median(delays_ms) / 1000, below=0.01)  # a borrower's buffer holds 60 ms


def test_a_busy_flow_that_is_overtaken_loses_its_place_at_once(rig):
    """HTB by itself keeps the old priority of a class that never runs empty."""
    rig.start_keeper()
    rig.enforce(queue(5e6, rank=0), queue(PAUSED_BPS, "10.0.0.2", 5002, rank=1))
    flows = rig.send(("h1", 5001), ("h1", 5001), ("h1", 5001), ("h2", 5002))
    time.sleep(1.5)
    assert rig.want(queue(3e5, rank=1), queue(5e6, "10.0.0.2", 5002, rank=0)) is None
    *_, ahead_bps = wire_rates_bps(flows, seconds=1.5, after_s=1.5)
    print(f"the new first has {ahead_bps:.0f} bit/s")
    assert_rate(ahead_bps, over_s=1.5, above=0.85 * LINK_BPS)


def test_a_borrower_and_a_flood_share_what_is_not_promised(rig):
    rig.start_keeper()
    rig.enforce(queue(PAUSED_BPS, rank=0))
    rig.testbed.blast("h2", "h3", LINK_BPS)
    transfer = rig.send(("h1", 5001))
    (unpromised_bps,) = wire_rates_bps(transfer, seconds=1.5, after_s=0.5)
    assert rig.want(queue(7e6, rank=0)) is None
    (promised_bps,) = wire_rates_bps(transfer, seconds=1.5, after_s=0.5)
    print(f"beside a flood: {unpromised_bps:.0f} bit/s while paused, {promised_bps:.0f} with a promise")
    assert_rate(unpromised_bps, over_s=1.5, **around(LINK_BPS / 2, 0.1))
    assert_rate(promised_bps, over_s=1.5, **around(7e6, 0.1))


def test_a_borrower_gets_a_fast_link_even_after_open_vswitch_resets_its_bucket(rig):
    for interface in (rig.testbed.net["h1"].intf(), rig.switch.intf(rig.name)):
        interface.config(bw=100, txo=False)
    rig.start_keeper()
    rig.enforce()
    transfer = rig.send(("h1", 5001))
    (plain_bps,) = wire_rates_bps(transfer, seconds=1, after_s=0.3)
    rig.enforce(queue(PAUSED_BPS, rank=0))

    def bucket():
        return re.search(r"1:fffe root .* cburst (\w+)", rig.tc("class show"))[1]

    wide = bucket()
    rig.ovs.vsctl("set", "Open_vSwitch", ".", "other_config:unrelated=1")
    reset_s = time.monotonic()
    eventually(lambda: bucket() == wide)
    assert_time(time.monotonic() - reset_s, below=0.5)
    with closing(Netlink()) as netlink:
        (borrowed_bps,) = wire_rates_bps(transfer, seconds=1, after_s=0.3)
        assert not select.select([netlink.news], [], [], 0)[0], "mending it sets off no more changes"
    print(f"with no queue {plain_bps:.0f}, borrowing {borrowed_bps:.0f} bit/s")
    assert_rate(plain_bps, over_s=1, above=50e6)  # or the control is no fast link
    assert_rate(borrowed_bps, over_s=1, above=0.9 * plain_bps)

    rig.keeper.kill()
    rig.ovs.vsctl("set", "Open_vSwitch", ".", "other_config:unrelated=2")
    assert bucket() != wide, "Open vSwitch no longer resets it"
