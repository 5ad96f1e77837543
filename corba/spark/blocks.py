"""How large shuffle blocks are and who serves them, by the driver's MapOutputTracker."""

import json
import math
import re
from collections import Counter
from itertools import accumulate
from statistics import median
from typing import Any

from corba.spark.lineage import Shuffle, Span
from corba.spark.traffic import Server

# Spark rounds a block's size up to a power of this. We round down: a flow that outruns its size loses nothing, while
# one that falls short of it stays open, and is failed as idle if its task goes on to compute.
_ROUNDING = 1.1
_MAX_BLOCKS = 50_000  # asked for at once, since each is an object on the driver's heap
_SERVER = re.compile(r"BlockManagerId\([^,]*, ([^,]*), (\d+),")
_BLOCK_SIZE = re.compile(r"\(shuffle_[\d_]+,(\d+),")


class Blocks:
    """It remembers each reducer's total, so it serves one attempt at a stage.

    Output that is lost with its executor counts as nothing, since Spark is about to retry the stage.
    """

    def __init__(self, jvm: Any, context: Any) -> None:
        # Not through SparkEnv: in Spark 4.3 it names a class that PySpark lacks, so Py4J can call none of its methods.
        self._tracker = context.taskScheduler().mapOutputTracker()
        self._arrays = jvm.java.util.Arrays
        self._most_told_apart = context.conf().getInt("spark.shuffle.minNumPartitionsToHighlyCompress", 2000)
        is_skew_told = context.conf().getDouble("spark.shuffle.accurateBlockSkewedFactor", -1.0) > 0
        huge_bytes = context.conf().getSizeAsBytes("spark.shuffle.accurateBlockThreshold", "100m")
        self._least_huge_bytes = 1 if is_skew_told else max(huge_bytes, 1)
        self._running_totals: dict[int, list[float]] = {}  # by shuffle: the bytes of all reducers before each

    def is_averaged(self, shuffle: Shuffle) -> bool:
        """Whether Spark gives a map's mean for each of its blocks, unless empty or huge. Only huge ones are rounded."""
        return shuffle.reducer_count > self._most_told_apart

    def total_bytes(self, span: Span) -> float:
        """A span's size with no call into the JVM, but for a shuffle's first. It takes all maps to be alike."""
        return self._reducer_bytes(span.shuffle, span.reducers) * len(span.maps) / max(1, span.shuffle.map_count)

    def by_server(self, span: Span) -> Counter[Server]:
        """A span's size at each server. If it has too many blocks, those from its largest reducer on stand for all."""
        from py4j.protocol import Py4JJavaError

        shuffle, maps, asked = span
        scale = 1.0
        if (most := max(1, _MAX_BLOCKS // max(1, len(maps)))) < len(asked):
            largest = max(asked, key=lambda reducer: self._reducer_bytes(shuffle, range(reducer, reducer + 1)))
            asked = range(largest, min(largest + most, asked.stop))
            scale *= self._reducer_bytes(shuffle, span.reducers) / (self._reducer_bytes(shuffle, asked) or 1)
        try:
            blocks = self._tracker.getMapSizesByExecutorId(shuffle.id, maps.start, maps.stop, asked.start, asked.stop)
        except Py4JJavaError:
            return Counter()
        sizes: Counter[Server] = Counter()
        for line in blocks.mkString("\n").splitlines():
            [(host, port)] = _SERVER.findall(line)
            told = Counter(map(int, _BLOCK_SIZE.findall(line)))
            size_bytes = sum(self._block_bytes(shuffle, size) * count for size, count in told.items())
            sizes[Server(host, int(port))] += round(size_bytes * scale)
        return sizes

    def _reducer_bytes(self, shuffle: Shuffle, reducers: range) -> float:
        if shuffle.id not in self._running_totals:
            self._running_totals[shuffle.id] = [0, *accumulate(self._totals(shuffle))]
        before = self._running_totals[shuffle.id]
        return before[reducers.stop] - before[reducers.start]

    def _totals(self, shuffle: Shuffle) -> list[float]:
        """By reducer. Among averaged sizes, what one has above the usual is its huge blocks."""
        told = self._ask_for_totals(shuffle)
        if not self.is_averaged(shuffle):
            return [total / _ROUNDING for total in told]
        usual = median(told)
        return [usual + (each - usual) / _ROUNDING if each - usual >= self._least_huge_bytes else each for each in told]

    def _ask_for_totals(self, shuffle: Shuffle) -> list[int]:
        from py4j.protocol import Py4JJavaError

        try:
            statistics = self._tracker.getStatistics(shuffle.dependency)
        except Py4JJavaError:
            return [0] * shuffle.reducer_count
        return json.loads(self._arrays.toString(statistics.bytesByPartitionId()))

    def _block_bytes(self, shuffle: Shuffle, told: int) -> float:
        """A huge block is known from a mean by its size, which is a power of the rounding."""
        is_huge = told >= self._least_huge_bytes and abs(_ROUNDING ** round(math.log(told, _ROUNDING)) - told) <= 1
        return told / _ROUNDING if is_huge or not self.is_averaged(shuffle) else told
