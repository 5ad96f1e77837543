"""What an operator does to a running network, with plain TCP."""

import os
import signal
import threading
import time

import pytest

from corba.client import Client, RefusedError
from corba.coflow import Flow
from tests.dataplane.checks import await_completion
from tests.dataplane.test_terms import end_of
from tests.testbed import eventually, sent_bytes
from tests.timing import around, assert_time
from topology.generators import leaf_spine, switch

pytestmark = pytest.mark.mininet

WAYS = pytest.mark.parametrize("enforcement", ["auto", "priorities"])
SENDERS = pytest.mark.parametrize("control", ["cubic", pytest.param("bbr", marks=pytest.mark.soak)])
LINK_BYTES_PER_S = 10e6 / 8 * 1448 / 1514


@WAYS
@SENDERS
def test_a_coflow_is_told_who_delays_it_and_by_how_much(emulate, enforcement, control):
    bed = emulate(switch(6, 10e6), enforcement=enforcement)
    terms = {"paced": False, "congestion_control": control}
    bed.send([Flow("h4", "h5", 1_000_000)], name="apart", **terms)
    ahead = bed.send([Flow("h1", "h3", 3_600_000)], name="ahead", **terms)
    behind = bed.send([Flow("h2", "h3", 4_200_000)], **terms)
    [held] = behind.coflow["held_up_by"]
    edge = bed.client.topology()["edges"][held["link"]]
    assert (held["id"], held["name"], edge["target"]) == (ahead.coflow["id"], "ahead", ahead.coflow["flows"][0]["dst"])
    delay_s = behind.wait(30) - 4_200_000 / LINK_BYTES_PER_S
    print(f"told {held['seconds']:.2f} s, and delayed by {delay_s:.2f} s")
    assert_time(held["seconds"], **around(delay_s, 0.2))


@WAYS
@SENDERS
def test_a_raised_weight_moves_a_coflow_to_the_front_within_a_second(emulate, enforcement, control):
    bed = emulate(switch(3, 10e6), enforcement=enforcement)
    small = bed.send([Flow("h1", "h3", 3_000_000)], paced=False, congestion_control=control)
    large = bed.send([Flow("h2", "h3", 4_000_000)], paced=False, congestion_control=control)
    time.sleep(1)
    assert large.received_bytes[0] < small.received_bytes[0] / 2
    raised_s = time.monotonic()
    assert bed.client.set(large.coflow["id"], weight=100)["rank"] == 1
    answered_s = time.monotonic() - raised_s
    time.sleep(max(0, 1 - answered_s))
    before = large.received_bytes[0], small.received_bytes[0]
    time.sleep(1)
    gained = large.received_bytes[0] - before[0], small.received_bytes[0] - before[1]
    print(f"answered in {answered_s:.2f} s; a second later it had {gained[0] / LINK_BYTES_PER_S:.0%} of the link")
    assert_time(answered_s, below=1)
    assert gained[0] > 3 * gained[1]
    assert end_of(large) < end_of(small)


@WAYS
@SENDERS
def test_a_spine_is_drained_and_restored_and_a_token_replaced_under_running_transfers(
    emulate, tmp_path, enforcement, control
):
    (tokens := tmp_path / "tokens").write_text("carol operator old")
    bed = emulate(leaf_spine(2, 2, 4, 10e6), enforcement=enforcement)
    bed.controller.options["api_tokens"], bed.client = tokens, Client(bed.client.url, "old")
    bed.controller.stop()
    bed.start_controller()
    pid, ports = bed.controller.pid, [bed.interface("s1", leaf) for leaf in ("l1", "l2")]
    terms = {"paced": False, "congestion_control": control}
    transfers = [
        bed.send([Flow("h1", "h5", 5_000_000), Flow("h2", "h6", 5_000_000)], **terms),
        bed.send([Flow(f"h{7 + n % 2}", f"h{3 + n % 2}", 1_000_000) for n in range(10)], register=False, **terms),
    ]
    silences_s = [0.0]

    def listen():
        while running := [each for each in transfers if not each.ends_within(0.01)]:
            silences_s.append(max(each.silent_s for each in running))

    def carried_bytes():
        before = list(map(sent_bytes, ports))
        time.sleep(1)
        return [sent_bytes(port) - count for port, count in zip(ports, before, strict=True)]

    (listener := threading.Thread(target=listen, daemon=True)).start()
    assert min(carried_bytes()) > 300_000
    assert bed.client.drain(bed.name("s1"))["drains"][0]["warnings"] == []
    time.sleep(0.3)
    assert max(carried_bytes()) < 1000  # probes

    tokens.write_text("carol operator new")
    os.kill(pid, signal.SIGHUP)
    old, bed.client = bed.client, Client(bed.client.url, "new")
    eventually(lambda: "reloaded the configuration" in bed.controller.log())
    with pytest.raises(RefusedError):
        old.undrain()
    assert bed.client.undrain(bed.name("s1")) == {"drains": []}
    time.sleep(0.5)
    assert min(carried_bytes()) > 300_000

    assert await_completion(bed, transfers[0])[1]["owner"] == "carol"
    transfers[1].wait(30)  # which checks every byte
    listener.join()
    print(f"the longest stall was {max(silences_s):.2f} s")
    assert_time(max(silences_s), below=1)
    assert bed.controller.pid == pid
