"""Agents order real TCP and follow it, with Open vSwitch and with plain routers."""

import os
import signal
import time

import pytest

from corba.coflow import Flow
from tests.controller.ports.rig import wire_rates_bps
from tests.dataplane.checks import PAYLOAD_SHARE, await_completion
from tests.testbed import eventually
from tests.timing import assert_rate, assert_time
from topology.generators import leaf_spine

pytestmark = pytest.mark.mininet

LINK_BPS = 10e6
ONE_TRUNK = leaf_spine(2, 1, 3, LINK_BPS)
ENDLESS = 10**9


def known_after_s(bed, transfer):
    """From the last byte's arrival until the controller says that the coflow is completed."""
    while (status := bed.client.status(transfer.coflow["id"]))["state"] != "completed":
        assert status["state"] != "failed" and transfer.silent_s < 20, status
        time.sleep(0.01)
    known_s = time.monotonic()
    assert (status["reason"], status["delivered_bytes"]) == (None, sum(transfer.received_bytes)), status
    return known_s - transfer.started_s - transfer.wait(1)


@pytest.mark.parametrize(("routers", "backend", "tcp"), [(False, "os-ken", "cubic"), (True, "ryu", "bbr")])
def test_a_small_coflow_passes_a_large_one_on_its_senders_link_and_its_end_is_known_at_once(
    emulate, routers, backend, tcp
):
    bed = emulate(ONE_TRUNK, backend=backend, enforcement="priorities", routers=routers, agents=["h1", "h2"])
    large = bed.send([Flow("h1", "h4", ENDLESS) for _ in range(3)], paced=False, congestion_control=tcp)
    alone_bps = sum(wire_rates_bps(large, seconds=1, after_s=0.5))
    ideal_s = 8 * 10**6 / PAYLOAD_SHARE / LINK_BPS
    for name, src, dst, declared in ("its sender", "h1", "h3", 10**6), ("the trunk", "h2", "h5", "unknown"):
        small = bed.send([Flow(src, dst, 10**6)], paced=False, congestion_control=tcp, declared_bytes=[declared])
        assert small.coflow["flows"][0]["enforced_by"] == ["priority", "host"]
        late_s, small_s = known_after_s(bed, small), small.wait()
        print(f"sharing {name}, it took {small_s / ideal_s:.2f} of its time alone; known {late_s * 1000:.0f} ms later")
        assert_time(small_s, below=1.4 * ideal_s)  # four times, if nothing ordered them
        assert_time(late_s, below=0.2)
    other = bed.send([Flow("h1", "h2", ENDLESS)], register=False)
    (other_bps,) = wire_rates_bps(other, seconds=1.5, after_s=0.5)
    print(f"the large had {alone_bps:.0f} bit/s alone, and other traffic from its host keeps {other_bps:.0f}")
    assert_rate(alone_bps, over_s=1, above=0.9 * LINK_BPS, below=1.1 * LINK_BPS)
    assert_rate(other_bps, over_s=1.5, above=0.2 * LINK_BPS, below=0.33 * LINK_BPS)


@pytest.mark.parametrize("routers", [pytest.param(False, marks=pytest.mark.soak), True], ids=["openflow", "routers"])
def test_killing_or_stopping_an_agent_or_the_controller_loses_nothing_and_stalls_nothing(emulate, routers):
    bed = emulate(ONE_TRUNK, enforcement="priorities", routers=routers, agents=["h1"])
    agent, controller = bed.agents["h1"], bed.controller
    behind = bed.send([Flow("h1", "h4", 20 * 10**6)], paced=False, weight=0.01)
    stalls_s = {}

    def watch(name, seconds, ahead):
        """The flow behind may have been waiting its turn before the fault."""
        started_s = time.monotonic()
        while (since_s := time.monotonic() - started_s) < seconds:
            silent_s = max(each.silent_s for each in (ahead, behind) if not each.ends_within(0))
            stalls_s[name] = max(stalls_s.get(name, 0), min(silent_s, since_s))
            time.sleep(0.02)

    def signalling(pid_of, number):
        return lambda: os.kill(pid_of(), number)

    faults = {
        "agent killed": (agent.kill, agent.start),
        "agent ended": (agent.stop, agent.start),
        "agent stopped": [signalling(lambda: agent.process.pid, each) for each in (signal.SIGSTOP, signal.SIGCONT)],
        "controller stopped": [signalling(lambda: controller.pid, each) for each in (signal.SIGSTOP, signal.SIGCONT)],
        "controller killed": (controller.kill, bed.start_controller),
    }
    ahead = bed.send([Flow("h1", "h2", 16 * 10**6)], paced=False)
    for name, (inject, mend) in faults.items():
        eventually(lambda: bed.client.health()["agents"])
        time.sleep(0.3)
        inject()
        watch(name, 2.5, ahead)
        mend()
    print({name: round(each, 2) for name, each in stalls_s.items()})
    for transfer in ahead, behind:
        _, status = await_completion(bed, transfer)
        assert (status["reason"], status["delivered_bytes"]) == (None, transfer.flows[0].size_bytes)
    assert_time(max(stalls_s.values()), below=2)


@pytest.mark.mininet(timed=False)
def test_routers_spread_connections_and_a_sender_with_no_agent_is_named(emulate):
    bed = emulate(leaf_spine(2, 2, 2, LINK_BPS), routers=True, agents=["h1"], enforcement="priorities")
    transfer = bed.send([Flow(src, "h3", 20_000) for src in ["h1"] * 30 + ["h2"]], paced=False)
    assert transfer.coflow["reason"].startswith("no agent runs on 10.0.0.2, so")
    transfer.wait(30)
    for spine in "s1", "s2":
        assert int(bed.net[spine].cmd(f"cat /sys/class/net/{bed.interface(spine, 'l2')}/statistics/tx_bytes")) > 20_000
    eventually(lambda: sum(flow["done"] for flow in bed.client.status(transfer.coflow["id"])["flows"]) == 30)
    assert bed.client.complete(transfer.coflow["id"])["reason"] is None
