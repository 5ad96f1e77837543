"""A Spark application that runs the Python that it is sent, a JSON string a line, and answers with `result`."""

import json
import logging
import random
import sys
import time
from operator import add

from corba.spark.lineage import numbers

ROW_BYTES = 10_000


def shuffled(context, megabytes, partitions):
    """Random rows after a shuffle. The keys are 0, 1, 2..."""
    keys = context.range(round(megabytes * 1e6 / ROW_BYTES), numSlices=context.defaultParallelism)
    return keys.map(lambda key: (key, random.randbytes(ROW_BYTES))).partitionBy(partitions)


def run_maps(rows):
    """Run the map stage, and a reduce task that fetches nothing."""
    nothing = rows.context.parallelize([], 1)
    rows.context.runJob(nothing.union(rows), list, [0])


def checksum(rows):
    """The sum of the keys and of the rows' lengths."""
    return rows.map(lambda row: row[0] + len(row[1])).fold(0, add)


def expected_checksum(megabytes):
    return sum(key + ROW_BYTES for key in range(round(megabytes * 1e6 / ROW_BYTES)))


def last_stage(context):
    """What Spark itself recorded of the last stage of the last job."""
    core = context._jsc.sc()
    core.listenerBus().waitUntilEmpty()
    tracker = context.statusTracker()
    stage_id = max(tracker.getJobInfo(max(tracker.getJobIdsForGroup())).stageIds)
    stage = core.statusStore().lastStageAttempt(stage_id)
    start_ms, end_ms = (date.get().getTime() for date in (stage.submissionTime(), stage.completionTime()))
    return {
        "name": f"{stage_id}.{stage.attemptId()}",
        "remote_bytes": stage.shuffleRemoteBytesRead(),
        "read_bytes": stage.shuffleReadBytes(),
        "start_unix_s": start_ms / 1000,
        "time_s": (end_ms - start_ms) / 1000,
    }


def busy_slots(context):
    """How many tasks hold a slot, those of cancelled jobs among them."""
    return sum(numbers(context._jsc.sc().taskScheduler().runningTasksByExecutors().values()))


def straggle(rows):
    """The first run of a task fetches its rows and then hangs."""
    from pyspark import TaskContext

    rows = list(rows)
    time.sleep(0 if TaskContext.get().attemptNumber() else 600)
    return rows


def main(executors, settings):
    from pyspark.sql import SparkSession

    import corba.spark

    logging.basicConfig()
    spark = SparkSession.builder.config(map=settings).getOrCreate()
    while spark.sparkContext._jsc.sc().getExecutorMemoryStatus().size() <= executors:
        time.sleep(0.1)
    names = {**globals(), "spark": spark, "sc": spark.sparkContext, "corba": corba}
    answers, sys.stdout = sys.stdout, sys.stderr
    for line in sys.stdin:
        exec(json.loads(line), names)
        print(json.dumps(names.pop("result", None)), file=answers, flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]), json.loads(sys.argv[2]))
