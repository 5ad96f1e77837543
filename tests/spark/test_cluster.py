"""Real Spark on Mininet hosts and Open vSwitch. A cluster is slow to start, so each test asks several things of it."""

import re
from itertools import permutations
from pathlib import Path

import pytest

from tests.spark.cluster import Cluster
from tests.spark.driver import expected_checksum
from tests.testbed import eventually
from topology.generators import leaf_spine

pytestmark = [pytest.mark.spark, pytest.mark.mininet]

ROOT = Path(__file__).parents[2]
NETWORK = leaf_spine(leaves=2, spines=2, hosts=2, capacity_bps=10e6)
WORKERS = ["h2", "h3", "h4"]
WARNING = "shuffles go unscheduled"


@pytest.fixture
def bed(emulate):
    return emulate(NETWORK)


@pytest.fixture
def cluster(bed, scratch):
    return Cluster(bed, scratch, "h1", WORKERS)


def coflows_once_ended(bed):
    """Newest first."""
    eventually(lambda: bed.client.health()["coflows"] == 0)
    return [bed.client.status(coflow["id"]) for coflow in bed.client.coflows()]


def check_last_stage(bed, app):
    """The last stage is a completed coflow, whose size and count agree with Spark's own."""
    stage = app.run("result = last_stage(sc)")
    [coflow] = [c for c in coflows_once_ended(bed) if c["name"].startswith(f"stage {stage['name']} of ")]
    declared, counted = (coflow[key] / stage["remote_bytes"] for key in ("bytes", "delivered_bytes"))
    print(f"{stage}: declared {declared:.3f} of that, and counted {counted:.3f}")
    assert coflow["state"] == "completed"
    assert 0.85 < declared < 1.05 and 0.8 < counted < 1.1
    return coflow


def test_shuffles_become_coflows_whose_rules_count_their_bytes(bed, cluster):
    app = cluster.start_application()
    [manual] = re.findall(r"```python spark\n(.*?)```", (ROOT / "docs/spark.md").read_text(), re.DOTALL)
    app.run(manual)
    assert [coflow["state"] for coflow in coflows_once_ended(bed)] == ["completed"]

    assert app.run("rows = shuffled(sc, 18, 6); result = checksum(rows)") == expected_checksum(18)
    flows = check_last_stage(bed, app)["flows"]
    assert [(flow["src"], flow["dst"]) for flow in flows] == list(permutations(map(bed.layout.address, WORKERS), 2))
    assert all(flow["delivered_bytes"] for flow in flows)

    app.run("""
        left, right = (spark.range(120_000).selectExpr("id", f"sha2(string(rand()), 256) AS {name}") for name in "ab")
        left.hint("merge").join(right, "id").write.format("noop").mode("overwrite").save()
    """)
    check_last_stage(bed, app)

    # One host writes most of this, so the tasks prefer it, until Spark tires of waiting and runs them elsewhere.
    app.run("""
        keys = sc.parallelize([range(1200), range(150), range(150)], 3).flatMap(list)
        rows = keys.map(lambda key: (key, random.randbytes(ROW_BYTES))).partitionBy(6)
        rows.foreachPartition(lambda rows: (list(rows), time.sleep(1)))
    """)
    name = "stage {name} of test".format(**app.run("result = last_stage(sc)"))
    last, *_, first = ({f["dst"] for f in c["flows"]} for c in coflows_once_ended(bed) if c["name"] == name)
    assert len(first) == 1 < len(last)
    assert WARNING not in app.log()


@pytest.mark.parametrize("routers", [False, True], ids=["openflow", "routers"])
def test_with_agents_a_shuffle_in_waves_is_one_coflow(emulate, scratch, routers):
    bed = emulate(NETWORK, enforcement="priorities", routers=routers, agents=WORKERS)
    app = Cluster(bed, scratch, "h1", WORKERS).start_application()
    app.run("corba.spark.attach(spark)")
    assert app.run("rows = shuffled(sc, 18, 6); result = checksum(rows)") == expected_checksum(18)
    assert all(flow["delivered_bytes"] for flow in check_last_stage(bed, app)["flows"])
    assert WARNING not in app.log()


def test_stages_that_overlap_fail_or_are_retried_leave_no_coflow_behind(bed, cluster, scratch):
    app = cluster.start_application(settings={"spark.locality.wait": 0})
    app.run("first, second = shuffled(sc, 9, 2), shuffled(sc, 9, 2); checksum(first + second)")
    app.run("corba.spark.attach(spark); from concurrent.futures import ThreadPoolExecutor")
    sums = app.run("result = list(ThreadPoolExecutor().map(checksum, [first, second]))")
    assert sums == [expected_checksum(9)] * 2
    assert any(" + " in c["name"] and c["state"] == "completed" for c in coflows_once_ended(bed))

    app.run("doomed = ThreadPoolExecutor().submit(checksum, second)")
    eventually(lambda: bed.client.health()["coflows"])
    assert "cancel" in app.run("sc.cancelAllJobs(); result = str(doomed.exception())")
    assert coflows_once_ended(bed)[0]["state"] == "cancelled"

    # With every slot free and no locality wait, the retry runs on two hosts, so it must fetch from another.
    eventually(lambda: not app.run("result = busy_slots(sc)"))
    for shuffle_id in range(2):  # either may be the first's; one map task's output is lost from each
        min(scratch.glob(f"**/shuffle_{shuffle_id}_*.index")).unlink()
    assert app.run("result = checksum(first)") == expected_checksum(9)
    assert WARNING not in app.log()
    retry, newest = app.run("result = last_stage(sc)"), coflows_once_ended(bed)[0]
    assert not retry["name"].endswith(".0") and retry["remote_bytes"] > 2e6
    assert (newest["name"], newest["state"]) == (f"stage {retry['name']} of test", "completed")

    app.run("from threading import Thread; Thread(target=checksum, args=[first], daemon=True).start()")
    eventually(lambda: bed.client.health()["coflows"])
    app.process.stdin.close()
    assert app.process.wait(30) == 0
    assert coflows_once_ended(bed)[0]["state"] == "cancelled"


def test_a_speculative_copy_is_declared_once_and_its_fetches_are_counted(bed, cluster):
    only_lone_tasks = {"spark.speculation.quantile": 1, "spark.speculation.task.duration.threshold": "5s"}
    app = cluster.start_application(settings={"spark.speculation": "true", **only_lone_tasks})
    app.run("corba.spark.attach(spark); rows = shuffled(sc, 6, 1); run_maps(rows)")
    assert app.run("result = checksum(rows.mapPartitions(straggle))") == expected_checksum(6)
    second, first = coflows_once_ended(bed)
    assert second["name"] == first["name"] and second["state"] == "completed"
    assert second["bytes"] == pytest.approx(first["bytes"], rel=0.1)
    copied = [flow for flow in second["flows"] if flow["dst"] != first["flows"][0]["dst"]]
    assert len(copied) == 2 and all(flow["delivered_bytes"] > flow["bytes"] / 2 for flow in copied)
    assert WARNING not in app.log()


def test_the_example_is_right_with_the_controller_and_without(bed, cluster):
    example = ROOT / "examples/spark_shuffle.py"
    # Until every executor is there, Spark would give all the tasks to the first.
    options = "--total-executor-cores", "3", "--conf", "spark.scheduler.minRegisteredResourcesRatio=1"
    assert cluster.submit(*options, example, "12") == ["12000000 bytes shuffled"]
    assert [coflow["state"] for coflow in coflows_once_ended(bed)] == ["completed"]

    bed.controller.stop()
    [warning, result] = cluster.submit(*options, example, "12")
    assert WARNING in warning and bed.client.url in warning
    assert result == "12000000 bytes shuffled"
