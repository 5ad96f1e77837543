"""Today's controller takes over from each release. All is seen from outside: by REST, the switches and OVSDB."""

import time
from pathlib import Path

import pytest

from corba.coflow import Flow
from tests.dataplane.checks import assert_on_time, await_clean_switches
from tests.dataplane.release import COMMITS, Release, ReleasedClient
from tests.testbed import eventually
from topology.generators import leaf_spine

pytestmark = pytest.mark.mininet

LINK_BPS = 10e6
LARGE = {"src": "10.0.0.1", "dst": "10.0.0.3", "dst_port": 5001, "size": 10_000_000}
PACED = {"src": "10.0.0.2", "dst": "10.0.0.4", "dst_port": 5002, "size": 8_000_000}
BRIEF = PACED | {"dst_port": 5003, "size": 300_000}
POSITIONS = {"links", "bottleneck_links"}  # in the current topology's edges, which each controller orders anew
MOVING = {"delivered_bytes", "rate_bps", "pace_bps", "eta_s"}


def cut_to(old, new, ignored):
    """`new` with only the fields that `old` has, but for those that are ignored."""
    if isinstance(old, dict):
        return {name: cut_to(value, new[name], ignored) for name, value in old.items() if name not in ignored}
    if isinstance(old, list):
        return [cut_to(*pair, ignored) for pair in zip(old, new, strict=True)]
    return new


def assert_kept(old, new, ignored):
    assert cut_to(old, new, ignored) == cut_to(old, old, ignored)


@pytest.mark.parametrize("version", COMMITS)
def test_a_killed_release_is_taken_over_in_mid_transfer_and_its_client_goes_on(emulate, tmp_path, version):
    release = Release(tmp_path, version)
    bed = emulate(leaf_spine(2, 1, 2, LINK_BPS), controlled=False, enforcement="auto", algorithm="corba-fast")
    trunk, ends = bed.interface("l1", "s1"), (bed.net["h2"].pid, bed.net["h4"].pid)
    release.start_controller(bed)
    assert release.imported("controller") >= {"app", "store", "ledger", "enforcer", "keeper"}
    assert bed.client.health()["version"] == version
    client = ReleasedClient(release, bed.client.url)
    assert Path(client.source()).is_relative_to(release.folder)

    # Two coflows have ended, and a large one is paused behind a paced one.
    dropped = {"name": "dropped", "flows": [LARGE | {"id": "only"}]}
    cancelled_id = client.cancel(client.submit(dropped, idempotency_key="job/0")["id"])["id"]
    completed_id = client.start_paced(BRIEF, *ends)["id"]
    client.finish_paced()
    large_id = client.submit([LARGE], idempotency_key="job/1")["id"]
    large = bed.send([Flow("h1", "h3", LARGE["size"], dst_port=LARGE["dst_port"])], register=False)
    eventually(lambda: client.status(large_id)["delivered_bytes"] > 300_000)
    paced = client.start_paced(PACED, *ends)
    eventually(lambda: client.received_bytes() > 1_000_000)
    history = [client.status(coflow_id) for coflow_id in (cancelled_id, completed_id)]
    live = [client.status(coflow_id) for coflow_id in (large_id, paced["id"])]
    listed = client.listed()
    assert [coflow["state"] for coflow in history] == ["cancelled", "completed"]
    assert [coflow["flows"][0]["pace_bps"] > 0 for coflow in live] == [False, True]
    assert live[1]["flows"][0]["enforced_by"] == ["meter", "queue"]
    assert bed.queues() and "class htb 5:1 " not in bed.tc("class", trunk)

    bed.controller.kill()
    killed_s, paused_at_bytes = time.monotonic(), large.received_bytes[0]
    release.remove_controller()
    bed.start_controller()
    print(f"taken over in {time.monotonic() - killed_s:.1f} s")

    assert_kept(listed, client.listed(), POSITIONS | MOVING)
    assert_kept(history, [client.status(coflow["id"]) for coflow in history], POSITIONS)
    taken_over = [client.status(coflow["id"]) for coflow in live]
    assert_kept(live, taken_over, POSITIONS | MOVING)
    assert [coflow["flows"][0]["pace_bps"] for coflow in taken_over] == pytest.approx(
        [coflow["flows"][0]["pace_bps"] for coflow in live], rel=0.02
    )
    assert client.submit(dropped, idempotency_key="job/0")["id"] == cancelled_id
    assert client.submit([LARGE], idempotency_key="job/1")["id"] == large_id
    assert client.submit([LARGE | {"size": 1}], idempotency_key="job/1") == {"refused": 422}
    assert bed.queues()
    assert client.received_bytes() < PACED["size"], "the takeover came too late to show anything"

    # The paced one never notices. The large one waits for it, and is then seen to end on the counters.
    measured_s, silence_s, ended = client.finish_paced()
    leaked_share = 8 * (large.received_bytes[0] - paused_at_bytes) / (time.monotonic() - killed_s) / LINK_BPS
    print(f"longest silence {silence_s * 1000:.0f} ms; the paused coflow took {leaked_share:.1%} of the link")
    assert_on_time(measured_s, paced["cct_s"])
    assert silence_s < 0.3
    assert leaked_share < 0.1
    assert ended["state"] == "completed"
    large.wait(12)
    for coflow in live:
        status = client.wait(coflow["id"], 10)
        assert status["state"] == "completed"
        assert status["delivered_bytes"] == pytest.approx(coflow["bytes"], rel=0.02)

    # The old client can start anew, and ports get back the shaping that only the release had seen.
    assert client.plan([BRIEF])["flows"][0]["path"] == paced["flows"][0]["path"]
    client.start_paced(BRIEF, *ends)
    assert client.finish_paced()[2]["state"] == "completed"
    unsized_id = bed.client.submit([BRIEF | {"size": "unknown"}])["id"]
    assert unsized_id in release.run_command("status") and unsized_id in release.run_command("status", unsized_id)
    client.cancel(unsized_id)
    await_clean_switches(bed)
    assert "class htb 5:1 root prio 0 rate 10Mbit" in bed.tc("class", trunk)
    assert {edge["capacity"] for edge in client.topology()["edges"]} == {LINK_BPS}
