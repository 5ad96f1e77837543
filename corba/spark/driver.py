"""The running stages, read from the driver's schedulers through Py4J. Nothing here changes anything in Spark."""

from typing import Any

from corba.errors import CorbaError
from corba.spark.lineage import items
from corba.spark.stage import Stage


def driver_of(spark: Any) -> "Driver":
    """The JVM of a SparkSession or a SparkContext whose shuffles cross a network."""
    context = getattr(spark, "_sc", spark)
    if getattr(context, "_jsc", None) is None:
        raise CorbaError("it takes a running SparkSession with a JVM of its own, which Spark Connect lacks")
    if context._jsc.sc().isLocal():
        raise CorbaError("in local mode none crosses the network")
    return Driver(context._jvm, context._jsc.sc())


class Driver:
    def __init__(self, jvm: Any, context: Any) -> None:
        self.name: str = context.appName()
        self._jvm = jvm
        self._context = context
        self._running = context.dagScheduler().runningStages()
        self._scheduler = context.taskScheduler()
        self._stages: dict[str, Stage] = {}

    def is_stopped(self) -> bool:
        return self._context.isStopped()

    def fetching_stages(self) -> list[Stage]:
        """The attempts that have tasks and follow a shuffle. Each is the same object for as long as it runs."""
        known, self._stages = self._stages, {}
        for stage in () if self._running.isEmpty() else items(self._running.toList()):
            if stage.parents().isEmpty():
                continue
            # Spark lists a stage as running a moment before it replaces this: a placeholder, or the failed attempt's.
            info = stage.latestInfo()
            if info.submissionTime().isEmpty() or info.getStatusString() != "running":
                continue
            stage_id, attempt = info.stageId(), info.attemptNumber()
            name = f"{stage_id}.{attempt}"
            if name in known:
                self._stages[name] = known[name]
            elif (task_set := self._scheduler.taskSetManagerForAttempt(stage_id, attempt)).isDefined():
                self._stages[name] = Stage(self._jvm, self._context, name, stage.rdd(), info, task_set.get())
        return list(self._stages.values())
