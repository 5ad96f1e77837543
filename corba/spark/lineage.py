"""Which shuffle blocks a partition is computed from, by the RDD graph."""

import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from corba.errors import CorbaError

_SPEC = re.compile(r"(\w+)PartitionSpec\((\d+),(\d+),(\d*)")


class Shuffle(NamedTuple):
    id: int
    map_count: int
    reducer_count: int
    dependency: Any


class Span(NamedTuple):
    """The blocks that some map tasks of a shuffle wrote for some of its reducers."""

    shuffle: Shuffle
    maps: range
    reducers: range


Reader = Callable[[int], list[Span]]


def items(collection: Any) -> Iterator[Any]:
    """The members of a Scala collection."""
    members = collection.iterator()
    while members.hasNext():
        yield members.next()


def numbers(collection: Any) -> list[int]:
    """The members of a Scala collection of whole numbers, in one round trip."""
    return [int(number) for number in re.findall(r"\d+", collection.mkString(" "))]


class Lineage:
    """Every call into the JVM is a round trip, so a graph is walked once, and most readers then make none."""

    def __init__(self, jvm: Any, context: Any) -> None:
        self._scheduler = context.dagScheduler()
        self._shuffle_dependency = jvm.org.apache.spark.ShuffleDependency._java_lang_class
        self._text_of = jvm.scala.runtime.ScalaRunTime.stringOf

    def reader(self, rdd: Any, known: dict[int, Reader]) -> Reader:
        """A function from a partition of `rdd` to what it fetches. `known` is by RDD id."""
        rdd_id = rdd.id()
        if rdd_id not in known:
            parts = [self._through(rdd, dependency, known) for dependency in items(rdd.dependencies())]
            copies = self._scheduler.getCacheLocs(rdd) if rdd.getStorageLevel().isValid() else None

            def read(partition: int) -> list[Span]:
                if copies is not None and copies.apply(partition).nonEmpty():
                    return []
                return [span for part in parts for span in part(partition)]

            known[rdd_id] = parts[0] if len(parts) == 1 and copies is None else read
        return known[rdd_id]

    def _through(self, rdd: Any, dependency: Any, known: dict[int, Reader]) -> Reader:
        if self._shuffle_dependency.isInstance(dependency):
            return self._from_shuffle(rdd, dependency)
        read = self.reader(dependency.rdd(), known)
        if _class_name(dependency) == "OneToOneDependency":
            return read
        return lambda partition: [span for parent in numbers(dependency.getParents(partition)) for span in read(parent)]

    def _from_shuffle(self, rdd: Any, dependency: Any) -> Reader:
        map_count, reducer_count = dependency.rdd().getNumPartitions(), dependency.partitioner().numPartitions()
        shuffle = Shuffle(dependency.shuffleId(), map_count, reducer_count, dependency)
        if _class_name(rdd) != "ShuffledRowRDD":
            return lambda partition: [Span(shuffle, range(map_count), range(partition, partition + 1))]
        specs = _SPEC.findall(self._text_of(rdd.partitions()))
        return lambda partition: [_span(shuffle, *specs[partition])]


def _span(shuffle: Shuffle, kind: str, *fields: str) -> Span:
    """What a partition covers, once adaptive execution has merged or split it. `fields` are as its spec prints them."""
    match kind, *(int(field) for field in fields if field):
        case "Coalesced", int(start), int(stop):
            return Span(shuffle, range(shuffle.map_count), range(start, stop))
        case "PartialReducer", int(reducer), int(start), int(stop):
            return Span(shuffle, range(start, stop), range(reducer, reducer + 1))
        case "PartialMapper", int(mapper), int(start), int(stop):
            return Span(shuffle, range(mapper, mapper + 1), range(start, stop))
        case "CoalescedMapper", int(start), int(stop), int(reducer_count):
            return Span(shuffle, range(start, stop), range(reducer_count))
    raise CorbaError(f"this Spark reads shuffles by a {kind}PartitionSpec that is not known")


def _class_name(value: Any) -> str:
    return value.getClass().getName().rpartition(".")[2]
