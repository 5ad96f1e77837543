"""Where a running stage's tasks are, and what they have yet to fetch."""

import random
import re
import time
from collections import Counter, defaultdict
from collections.abc import Set
from functools import cached_property
from statistics import fmean
from typing import Any, Literal, NamedTuple

from corba.spark.blocks import Blocks
from corba.spark.lineage import Lineage, Span, items, numbers
from corba.spark.traffic import Fetch, Server, Traffic, estimate

# Tasks are fetching meanwhile, so a wide stage is weighed, and then sized, from as many of them as this allows.
_SAMPLING_S = 0.1
_PARTITION = re.compile(r"Task\(\d+, (\d+)\)")


class Copy(NamedTuple):
    """One run of a task. A speculative run is a second copy beside the first."""

    id: int
    task: int
    host: str


class Stage:
    """One attempt at a stage. A retry is another, which holds only the tasks that are missing."""

    def __init__(self, jvm: Any, context: Any, name: str, rdd: Any, info: Any, task_set: Any) -> None:
        self.name = name
        self._context = context
        self._text_of = jvm.scala.runtime.ScalaRunTime.stringOf
        self._blocks = Blocks(jvm, context)
        self._read = Lineage(jvm, context).reader(rdd, {})
        self._info = info
        self._task_set = task_set
        self._tasks = task_set.tasks()
        self._running_ids = task_set.runningTasksSet()
        self._task_infos = task_set.taskInfos()
        self._copies: dict[int, Copy] = {}

    def status(self) -> Literal["running", "succeeded", "failed"]:
        return self._info.getStatusString()

    def running_copies(self) -> set[Copy]:
        known, self._copies = self._copies, {}
        for copy_id in numbers(self._running_ids):
            if copy_id in known:
                self._copies[copy_id] = known[copy_id]
            elif (found := self._task_infos.get(copy_id)).isDefined():
                info = found.get()
                self._copies[copy_id] = Copy(copy_id, info.index(), info.host())
        return set(self._copies.values())

    def traffic(self, served: Set[Copy]) -> Traffic:
        """What its unfinished tasks fetch, but for the copies that are `served`. A task's copies share its size."""
        hosts: defaultdict[int, set[str]] = defaultdict(set)
        running = self.running_copies()
        for copy in running - served:
            hosts[copy.task].add(copy.host)
        succeeded = [flag == "true" for flag in re.findall("true|false", self._text_of(self._task_set.successful()))]
        weights = {task: weight for task, weight in self._weights.items() if weight and not succeeded[task]}
        scale = self._correction(sum(weights.values()))
        for task in {copy.task for copy in running} - hosts.keys():
            weights.pop(task, None)

        deadline_s = time.monotonic() + _SAMPLING_S
        sample: list[Fetch] = []
        for task in sorted(weights, key=lambda task: (task not in hosts, -weights[task])):
            del weights[task]
            if sizes := self._by_server(task):
                sample.append(Fetch(sizes, frozenset(hosts.get(task) or self._preferred_hosts(task))))
            if sample and time.monotonic() > deadline_s:
                break
        traffic = estimate(sample, sum(weights.values()), self._slots())
        return +Counter({ends: round(size_bytes * scale) for ends, size_bytes in traffic.items()})

    @cached_property
    def _partitions(self) -> list[int]:
        """By task."""
        return [int(partition) for partition in _PARTITION.findall(self._text_of(self._tasks))]

    @cached_property
    def _spans(self) -> dict[int, list[Span]]:
        """By task: all of them, unless the RDD graph takes a round trip for each."""
        tasks = random.Random(0).sample(range(len(self._partitions)), len(self._partitions))
        deadline_s = time.thread_time() + _SAMPLING_S  # not the clock: what a stall left out would stay out
        spans = {}
        for task in tasks:
            spans[task] = self._read(self._partitions[task])
            if time.thread_time() > deadline_s:
                break
        return spans

    @cached_property
    def _weights(self) -> dict[int, float]:
        """Each task's bytes, from the reducers' totals, so that no sample misses a heavy one."""
        known = {task: sum(map(self._blocks.total_bytes, spans)) for task, spans in self._spans.items()}
        mean = fmean(known.values())
        return known | {task: mean for task in range(len(self._partitions)) if task not in known}

    def _correction(self, unfinished_bytes: float) -> float:
        """Averaged sizes are right only in sum, so what the finished tasks did not read is with the unfinished ones."""
        if not any(self._blocks.is_averaged(span.shuffle) for spans in self._spans.values() for span in spans):
            return 1.0
        read_bytes = self._info.taskMetrics().shuffleReadMetrics().totalBytesRead()
        return max(0, sum(self._weights.values()) - read_bytes) / (unfinished_bytes or 1)

    def _by_server(self, task: int) -> Counter[Server]:
        return sum(map(self._blocks.by_server, self._read(self._partitions[task])), Counter())

    def _preferred_hosts(self, task: int) -> set[str]:
        return {place.host() for place in items(self._tasks[task].preferredLocations())}

    def _slots(self) -> dict[str, int]:
        """How many tasks each host runs at a time."""
        slots: dict[str, int] = {}
        for executor in items(self._context.statusStore().executorList(True)):
            if count := executor.maxTasks():
                host = executor.hostPort().rpartition(":")[0]
                slots[host] = slots.get(host, 0) + count
        return slots
