"""Today's controller carries on with a database that release 0.2.0 wrote. All is seen by REST and the fake switches."""

import os
from unittest.mock import patch

import pytest

from tests.controller.live import LiveController
from tests.dataplane.release import Release
from tests.testbed import eventually
from topology.generators import leaf_spine

pytestmark = pytest.mark.process

GB = 10**9
POSITIONS = {"links", "bottleneck_links"}  # in the current topology's edges, which each controller orders anew
PLANNED_ANEW = {"state", "reason", "eta_s", "rate_bps", "pace_bps"}


def flow(src, dst, size, dst_port):
    return {"src": f"10.0.0.{src}", "dst": f"10.0.0.{dst}", "size": size, "dst_port": dst_port}


def assert_kept(old, new, ignored):
    """`new` has all that `old` had, but for the fields that are ignored."""
    for before, after in zip([old, *old["flows"]], [new, *new["flows"]], strict=True):
        names = before.keys() - ignored - {"flows"}
        assert {name: after.get(name) for name in names} == {name: before[name] for name in names}


def test_a_database_of_the_release_opens_whole_and_its_coflows_carry_on(tmp_path):
    (tree := tmp_path / "release").mkdir()
    release = Release(tree, "0.2.0")
    live = LiveController(tmp_path, leaf_spine(2, 2, 4, 1e9), idle_timeout_s=3600)
    client = live.client
    with patch.dict(os.environ, release.environment):
        live.__enter__()
    try:
        assert release.imported("controller") >= {"app", "store", "ledger"}
        completed = client.submit([flow(1, 5, 10**6, 1)])
        live.deliver(completed)
        client.wait(completed["id"], 30)
        cancelled = client.submit([flow(1, 5, GB, 2)])
        failed = client.submit({"flows": [flow(1, 5, GB, 3)], "after": [cancelled["id"]]})
        client.cancel(cancelled["id"])
        client.wait(failed["id"], 30)
        request = {"name": "map", "flows": [flow(1, 5, GB, 4), flow(2, 6, GB, 5) | {"id": "second"}], "weight": 4}
        weighted = client.submit(request, idempotency_key="job/map")
        later = client.submit({"flows": [flow(5, 1, GB, 6)], "after": [weighted["id"]]})
        promised = client.submit({"flows": [flow(3, 7, GB, 7)], "deadline_s": 3000})
        repeating = client.submit({"flows": [flow(4, 8, 10**6, 8), flow(8, 4, 10**6, 9)], "repeats": True})
        unsized = client.submit([flow(6, 2, "unknown", 10) | {"protocol": "udp"}])
        live.deliver(weighted, 0.5)
        eventually(lambda: client.status(weighted["id"])["delivered_bytes"] == GB)
        ended = [client.status(each["id"]) for each in (completed, cancelled, failed)]
        going = [client.status(each["id"]) for each in (weighted, later, promised, repeating, unsized)]
        listed = [each["id"] for each in client.coflows()]
        assert [each["state"] for each in ended] == ["completed", "cancelled", "failed"]

        live.process.kill()
        live.process.wait()
        release.remove_controller()
        live.start()
        live.connect()
        live.wait_for(lambda health: health["settled"] and (health["switches"], health["links"]) == (4, 8))
        eventually(lambda: client.status(weighted["id"])["delivered_bytes"] == GB)

        assert [each["id"] for each in client.coflows()] == listed
        for old in ended:
            assert_kept(old, client.status(old["id"]), POSITIONS)
        for old in going:
            assert_kept(old, client.status(old["id"]), POSITIONS | PLANNED_ANEW | {"deadline_state"})
        assert client.status(promised["id"])["deadline_state"] in ("promised", "conditional")  # once it is 1.5 s late
        assert client.submit(request, idempotency_key="job/map")["id"] == weighted["id"]
        assert client.status(later["id"])["state"] == "waiting"

        live.deliver(weighted, 0.5)
        live.deliver(promised)
        for _ in range(3):
            live.deliver(repeating)
        live.call(live.fakes.transfer, unsized["flows"][0], 10**6)
        assert client.wait(weighted["id"], 30)["delivered_bytes"] == 2 * GB
        assert client.wait(promised["id"], 30)["deadline_state"] == "met"
        eventually(lambda: client.status(later["id"])["state"] == "active")
        eventually(lambda: client.status(repeating["id"])["delivered_bytes"] == pytest.approx(6 * 10**6, rel=0.01))
        eventually(lambda: client.status(unsized["id"])["delivered_bytes"] == pytest.approx(10**6, rel=0.01))
        assert client.renew(repeating["id"])["state"] in ("active", "waiting")
        assert {client.complete(each["id"])["state"] for each in (later, repeating, unsized)} == {"completed"}
        assert client.submit([flow(1, 5, GB, 4)])["id"] not in listed
        assert not live.faults()
    finally:
        live.__exit__()
