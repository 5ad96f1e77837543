"""Which shuffle blocks a partition is computed from, by the RDD graph and the driver's MapOutputTracker."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from corba.spark.traffic import Server

# Spark rounds a block's size up to a power of this. A flow that is declared too large never ends, so we round down.
_ROUNDING = 1.1
_MAX_BLOCKS = 50_000  # asked for at once, since each is an object on the driver's heap
_SERVER = re.compile(r"BlockManagerId\([^,]*, ([^,]*), (\d+),")
_BLOCK_SIZE = re.compile(r"\(shuffle_[\d_]+,(\d+),")

Reader = Callable[[int], Counter[Server]]


def items(collection: Any) -> Iterator[Any]:
    """The members of a Scala collection."""
    members = collection.iterator()
    while members.hasNext():
        yield members.next()


class Blocks:
    """Every call into the JVM is a round trip, so a stage's graph is walked once and sizes come over in bulk."""

    def __init__(self, jvm: Any, context: Any) -> None:
        # Not through SparkEnv: in Spark 4.3 it names a class that PySpark lacks, so Py4J can call none of its methods.
        self._tracker = context.taskScheduler().mapOutputTracker()
        self._scheduler = context.dagScheduler()
        self._shuffle_dependency = jvm.org.apache.spark.ShuffleDependency._java_lang_class

    def reader(self, rdd: Any, known: dict[int, Reader]) -> Reader:
        """A function from a partition of `rdd` to the bytes that it takes from each server. `known` is by RDD id."""
        rdd_id = rdd.id()
        if rdd_id not in known:
            parts = [self._through(rdd, dependency, known) for dependency in items(rdd.dependencies())]
            copies = self._scheduler.getCacheLocs(rdd) if rdd.getStorageLevel().isValid() else None

            def read(partition: int) -> Counter[Server]:
                if copies is not None and copies.apply(partition).nonEmpty():
                    return Counter()
                return sum((part(partition) for part in parts), Counter())

            known[rdd_id] = parts[0] if len(parts) == 1 and copies is None else read
        return known[rdd_id]

    def _through(self, rdd: Any, dependency: Any, known: dict[int, Reader]) -> Reader:
        if self._shuffle_dependency.isInstance(dependency):
            partitions = rdd.partitions() if _class_name(rdd) == "ShuffledRowRDD" else None
            return partial(self._read_shuffle, dependency.shuffleId(), dependency.rdd().getNumPartitions(), partitions)
        read = self.reader(dependency.rdd(), known)
        if _class_name(dependency) == "OneToOneDependency":
            return read
        return lambda partition: sum(map(read, items(dependency.getParents(partition))), Counter())

    def _read_shuffle(self, shuffle_id: int, map_count: int, sql_partitions: Any, partition: int) -> Counter[Server]:
        from py4j.protocol import Py4JJavaError

        maps, reducers = range(map_count), range(partition, partition + 1)
        if sql_partitions is not None:
            maps, reducers = _ranges(sql_partitions[partition].spec(), maps)
        asked = reducers[: max(1, _MAX_BLOCKS // max(1, len(maps)))]
        try:
            blocks = self._tracker.getMapSizesByExecutorId(shuffle_id, maps.start, maps.stop, asked.start, asked.stop)
        except Py4JJavaError:  # an executor is lost with its output, so Spark is about to retry the stage
            return Counter()
        sizes: Counter[Server] = Counter()
        for line in blocks.mkString("\n").splitlines():
            [(host, port)] = _SERVER.findall(line)
            size_bytes = sum(map(int, _BLOCK_SIZE.findall(line))) * len(reducers) / len(asked)
            sizes[Server(host, int(port))] += round(size_bytes / _ROUNDING)
        return sizes


def _ranges(spec: Any, all_maps: range) -> tuple[range, range]:
    """The map tasks and the reducers that a partition covers, once adaptive execution has merged or split them."""
    match _class_name(spec):
        case "PartialReducerPartitionSpec":
            return range(spec.startMapIndex(), spec.endMapIndex()), range(spec.reducerIndex(), spec.reducerIndex() + 1)
        case "PartialMapperPartitionSpec":
            return range(spec.mapIndex(), spec.mapIndex() + 1), range(spec.startReducerIndex(), spec.endReducerIndex())
        case "CoalescedMapperPartitionSpec":
            return range(spec.startMapIndex(), spec.endMapIndex()), range(spec.numReducers())
    return all_maps, range(spec.startReducerIndex(), spec.endReducerIndex())


def _class_name(value: Any) -> str:
    return value.getClass().getName().rpartition(".")[2]
