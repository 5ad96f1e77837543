"""Our reading of a real driver, against the bytes that Spark's tasks then read. One JVM, on loopback."""

import logging
import sys

import pytest

import corba.spark
from corba.spark import blocks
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


def declared_share(spark, rdd):
    """What we would declare for a JVM RDD's partitions, over what computing them reads."""
    context = spark.sparkContext
    read = blocks.Blocks(context._jvm, context._jsc.sc()).reader(rdd, {})
    declared_bytes = sum(read(partition).total() for partition in range(rdd.getNumPartitions()))
    rdd.count()
    return declared_bytes / last_stage(context)["read_bytes"]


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
    assert 0.8 <= declared_share(spark, table(spark).repartition("key")._jdf.queryExecution().toRdd()) <= 1.1


def test_output_that_is_missing_counts_as_nothing(spark):
    context = spark.sparkContext
    read = blocks.Blocks(context._jvm, context._jsc.sc()).reader(shuffled(context, 1, 3)._jrdd.rdd(), {})
    assert not read(0)


def test_local_mode_gets_one_warning(spark, caplog):
    corba.spark.attach(spark)
    [(_, level, message)] = eventually(lambda: caplog.record_tuples)
    assert level == logging.WARNING and "local mode" in message
