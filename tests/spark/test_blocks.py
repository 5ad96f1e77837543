"""Our reading of a real driver, against the bytes that Spark's tasks then read. One JVM, on loopback."""

import logging
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

import corba.spark
from corba.spark import blocks
from corba.spark.driver import Driver
from corba.spark.lineage import Lineage, items
from tests.spark.cluster import SETTINGS
from tests.spark.driver import last_stage, shuffled
from tests.testbed import eventually

pytestmark = pytest.mark.spark


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    from pyspark.sql import SparkSession

    settings = {**SETTINGS, "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse"))}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        with SparkSession.builder.master("local[2]").config(map=settings).getOrCreate() as session:
            yield session


@pytest.fixture
def spark(session):
    fresh = session.newSession()
    fresh.conf.set("spark.sql.shuffle.partitions", 12)
    fresh.conf.set("spark.sql.autoBroadcastJoinThreshold", -1)
    return fresh


def declared_bytes(spark, rdd, agreement=0.001):
    """What we would declare for a JVM RDD's partitions. Their weights, which are found otherwise, must agree."""
    jvm, context = spark._jvm, spark._jsc.sc()
    sizes, read = blocks.Blocks(jvm, context), Lineage(jvm, context).reader(rdd, {})
    spans = [span for partition in range(rdd.getNumPartitions()) for span in read(partition)]
    found = sum(sizes.by_server(span).total() for span in spans)
    assert sum(map(sizes.total_bytes, spans)) == pytest.approx(found, rel=agreement)
    return found


def declared_share(spark, rdd):
    """That, over what computing them reads."""
    found = declared_bytes(spark, rdd)
    rdd.count()
    return found / last_stage(spark.sparkContext)["read_bytes"]


def mapped(rows):
    """The JVM's RDD, once its map stages have run."""
    rows.count()
    return rows._jrdd.rdd()


def table(spark, key="id", rows=20_000):
    return spark.range(rows, numPartitions=4).selectExpr(f"{key} AS key", "sha2(string(rand()), 256) AS text")


RDD_JOBS = {
    "one shuffle": lambda rows: rows,
    "only the last of two shuffles": lambda rows: rows.filter(lambda row: row[0] % 3).partitionBy(2),
    "a union of two": lambda rows: rows.union(rows.partitionBy(2)),
    "coalesced": lambda rows: rows.coalesce(2),
    "each partition read many times": lambda rows: rows.cartesian(rows.context.range(3, numSlices=3)),
}


@pytest.mark.parametrize("job", RDD_JOBS)
def test_an_rdd_stage_is_declared_up_to_a_tenth_too_small(spark, job):
    assert 0.9 <= declared_share(spark, mapped(RDD_JOBS[job](shuffled(spark.sparkContext, 1, 3)))) <= 1.001


def test_cached_partitions_are_not_fetched(spark):
    cached = shuffled(spark.sparkContext, 1, 3).cache()
    rows = mapped(cached.union(shuffled(spark.sparkContext, 1, 2)))
    rows.count()  # the scheduler looks at the cache when a job starts
    assert 0.9 <= declared_share(spark, rows) <= 1.001


SMALL_PARTITIONS = {"advisoryPartitionSizeInBytes": "100k", "coalescePartitions.minPartitionSize": "1k"}
SKEW = {**SMALL_PARTITIONS, "skewJoin.skewedPartitionThresholdInBytes": "100k"}
BROADCAST = {"autoBroadcastJoinThreshold": "10m"}


@pytest.mark.parametrize(
    ("adaptive", "spec"),
    [
        ({}, "CoalescedPartitionSpec"),
        (SKEW, "PartialReducerPartitionSpec"),
        ({**BROADCAST, **SMALL_PARTITIONS}, "PartialMapperPartitionSpec"),
        (BROADCAST, "CoalescedMapperPartitionSpec"),
    ],
)
def test_a_join_is_sized_as_adaptive_execution_reads_it(spark, adaptive, spec):
    for key, value in adaptive.items():
        spark.conf.set(f"spark.sql.adaptive.{key}", value)
    joined = table(spark, "IF(id % 2 = 0, 0, id)").join(table(spark, rows=5_000), "key")
    rdd = parent = joined._jdf.queryExecution().toRdd()
    while not parent.toString().startswith("ShuffledRowRDD"):
        parent = parent.dependencies().head().rdd()
    assert any(spec in partition.toString() for partition in parent.partitions())
    assert 0.9 <= declared_share(spark, rdd) <= 1.001


def test_a_partition_of_too_many_blocks_is_sized_from_some(spark, monkeypatch):
    monkeypatch.setattr(blocks, "_MAX_BLOCKS", 8)
    skewed = table(spark, "IF(id % 2 = 0, 0, id)").repartition("key")
    assert 0.9 <= declared_share(spark, skewed._jdf.queryExecution().toRdd()) <= 1.001


def test_output_that_is_missing_counts_as_nothing(spark):
    assert declared_bytes(spark, shuffled(spark.sparkContext, 1, 3)._jrdd.rdd()) == 0


WIDE = 2001  # the fewest partitions for which Spark averages


def wide_table(spark, key):
    return table(spark, key, rows=40_000).repartition(WIDE, "key")


@contextmanager
def running_stage(spark, rows, sleeping):
    """The stage that reads a DataFrame's shuffle, whose tasks sleep at a row that is `sleeping` until cancelled."""
    nap = f"reflect('java.lang.Thread', 'sleep', IF({sleeping}, 600000L, 0L))"
    driver = Driver(spark._jvm, spark._jsc.sc())

    def run():
        spark.sparkContext.setJobGroup("held", "", interruptOnCancel=True)
        rows.selectExpr("*", nap).write.format("noop").mode("overwrite").save()

    with ThreadPoolExecutor() as pool:
        pool.submit(run)
        try:
            yield eventually(driver.fetching_stages, 120)[0]
        finally:
            spark.sparkContext.cancelJobGroup("held")


def written_bytes(spark):
    """What Spark says that the latest map stage wrote."""
    core = spark._jsc.sc()
    core.listenerBus().waitUntilEmpty()
    stages = items(
        core.statusStore().stageList(None, False, False, spark._sc._gateway.new_array(spark._jvm.double, 0), None)
    )
    return next(written for each in stages if (written := each.shuffleWriteBytes()))


@pytest.mark.parametrize("key", ["id", "IF(id % 10 = 0, id, 0)", "id % 3"], ids=["even", "skewed", "sparse"])
def test_a_wide_stage_is_declared_whole_however_few_tasks_are_sampled(spark, monkeypatch, key):
    with running_stage(spark, wide_table(spark, key), "true") as stage:
        stage.traffic(set())
        monkeypatch.setattr("corba.spark.stage._SAMPLING_S", 0)
        assert stage.traffic(set()).total() == pytest.approx(written_bytes(spark), rel=0.01)


@pytest.mark.parametrize(("key", "value"), [("accurateBlockThreshold", "100k"), ("accurateBlockSkewedFactor", "1000")])
def test_the_huge_blocks_of_a_wide_stage_are_not_declared_too_large(spark, key, value):
    conf = spark._jsc.sc().conf()
    try:
        conf.set(f"spark.shuffle.{key}", value)
        rdd = wide_table(spark, "IF(id % 10 = 0, id, 0)")._jdf.queryExecution().toRdd()
        assert 0.9 <= declared_bytes(spark, rdd, 0.01) / written_bytes(spark) <= 1.001  # totals hide which are huge
    finally:
        conf.remove(f"spark.shuffle.{key}")


def test_the_heavy_task_of_a_wide_stage_gets_what_the_others_did_not_read(spark):
    with running_stage(spark, wide_table(spark, "IF(id % 10 = 0, id, 0)"), "key = 0") as stage:
        eventually(lambda: stage._task_set.tasksSuccessful() == WIDE - 1, 300)
        spark._jsc.sc().listenerBus().waitUntilEmpty()
        # It has nine tenths of the rows, and Spark reports it as no larger than any other.
        assert 0.7 < stage.traffic(set()).total() / written_bytes(spark) < 0.9
        assert not stage.traffic(served=stage.running_copies())


def test_local_mode_gets_one_warning(spark, caplog):
    corba.spark.attach(spark)
    [(_, level, message)] = eventually(lambda: caplog.record_tuples)
    assert level == logging.WARNING and "local mode" in message
