"""The running stages, read from the driver's schedulers through Py4J. Nothing here changes anything in Spark."""

import json
import random
import time
from typing import Any, Literal

from corba.errors import CorbaError
from corba.spark.blocks import Blocks, items
from corba.spark.traffic import Fetch, Traffic, estimate

_SAMPLING_S = 0.25  # tasks are fetching meanwhile, so a wide stage is sized from as many of them as this allows


class Driver:
    """A SparkSession's or a SparkContext's JVM."""

    def __init__(self, spark: Any) -> None:
        context = getattr(spark, "_sc", spark)
        if getattr(context, "_jsc", None) is None:
            raise CorbaError("it takes a running SparkSession with a JVM of its own, which Spark Connect lacks")
        self._context = context._jsc.sc()
        if self._context.isLocal():
            raise CorbaError("in local mode none crosses the network")
        self.name: str = self._context.appName()
        self.blocks = Blocks(context._jvm, self._context)
        self._arrays = context._jvm.java.util.Arrays
        self._running = self._context.dagScheduler().runningStages()
        self._scheduler = self._context.taskScheduler()
        self._stages: dict[str, Stage] = {}

    def is_stopped(self) -> bool:
        return self._context.isStopped()

    def fetching_stages(self) -> list["Stage"]:
        """The attempts that have tasks and follow a shuffle. Each is the same object for as long as it runs."""
        known, self._stages = self._stages, {}
        for stage in () if self._running.isEmpty() else items(self._running.toList()):
            if stage.parents().isEmpty():
                continue
            info = stage.latestInfo()
            stage_id, attempt = info.stageId(), info.attemptNumber()
            name = f"{stage_id}.{attempt}"
            if name in known:
                self._stages[name] = known[name]
            elif (task_set := self._scheduler.taskSetManagerForAttempt(stage_id, attempt)).isDefined():
                # Until its tasks were submitted, the stage's info was a placeholder that never ends.
                self._stages[name] = Stage(self, name, stage.rdd(), stage.latestInfo(), task_set.get())
        return list(self._stages.values())

    def slots(self) -> dict[str, int]:
        """How many tasks each host runs at a time."""
        slots: dict[str, int] = {}
        for executor in items(self._context.statusStore().executorList(True)):
            if count := executor.maxTasks():
                host = executor.hostPort().rpartition(":")[0]
                slots[host] = slots.get(host, 0) + count
        return slots

    def marked(self, array: Any) -> set[int]:
        """The positions at which a Java array of counts or booleans is set."""
        return {position for position, value in enumerate(json.loads(self._arrays.toString(array))) if value}


class Stage:
    """One attempt at a stage. A retry is another, which holds only the tasks that are missing."""

    def __init__(self, driver: Driver, name: str, rdd: Any, info: Any, task_set: Any) -> None:
        self.name = name
        self._driver = driver
        self._rdd = rdd
        self._info = info
        self._task_set = task_set
        self._tasks = task_set.tasks()
        self._attempts = task_set.taskAttempts()

    def status(self) -> Literal["running", "succeeded", "failed"]:
        return self._info.getStatusString()

    def running_tasks(self) -> set[int]:
        return self._driver.marked(self._task_set.copiesRunning())

    def hosts_of(self, task: int) -> frozenset[str]:
        """The host on which a task was last started, or else those that it prefers."""
        started = self._attempts[task].take(1)
        places = started if started.nonEmpty() else self._tasks[task].preferredLocations()
        return frozenset(place.host() for place in items(places))

    def traffic(self, without: set[int]) -> Traffic:
        """What its unfinished tasks fetch, leaving out those in `without`."""
        deadline_s = time.monotonic() + _SAMPLING_S
        read = self._driver.blocks.reader(self._rdd, {})
        left = list(set(range(len(self._tasks))) - without - self._driver.marked(self._task_set.successful()))
        running = self.running_tasks()
        random.Random(0).shuffle(left)
        sample: list[Fetch] = []
        for task in sorted(left, key=lambda task: task not in running):
            sample.append(Fetch(read(self._tasks[task].partitionId()), self.hosts_of(task)))
            if time.monotonic() > deadline_s:
                break
        return estimate(sample, len(left), self._driver.slots())
