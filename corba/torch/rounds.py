"""What one rank sends in a round, found from its connections' counts and the moments at which it begins collectives."""

from collections import defaultdict, deque
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import fmean, median_high

from corba.torch.backoff import Backoff
from corba.torch.sockets import Connection, Count

_LEAST_BYTES = 4000  # less than this in a round is a barrier, or gloo's own notes
_ROUNDS_KEPT = 8
_LONG_WAIT_S = 0.25
_ODD = 1.5
_NEWS = 0.02  # of a size


@dataclass(frozen=True)
class Report:
    """A rank's connections that carry bytes. It does not know which of them lead to other ranks."""

    sizes: dict[Connection, int]  # of a round; or, where none has been seen yet, what has been sent so far
    is_measured: bool  # all of them are a round's
    receives: frozenset[Connection]

    def has_other_flows_than(self, told: "Report") -> bool:
        return (self.sizes.keys(), self.is_measured, self.receives) != (
            told.sizes.keys(),
            told.is_measured,
            told.receives,
        )

    def has_other_sizes_than(self, told: "Report") -> bool:
        return self.is_measured and any(abs(size / told.sizes[each] - 1) > _NEWS for each, size in self.sizes.items())


class RoundMeter:
    """A round starts when the rank begins a collective after a wait, so a step's buckets of gradients make one."""

    def __init__(self) -> None:
        self._counts: Mapping[Connection, Count] = {}
        self._begun: int | None = None
        self._begun_s = self._sampled_s = 0.0
        self._waits_s: deque[float] = deque(maxlen=_ROUNDS_KEPT)
        self._from: Mapping[Connection, Count] = {}  # at the start of this round
        self._tails: dict[Connection, int] = {}  # up to where a connection may have been ending the round before
        self._rounds: deque[dict[Connection, int]] = deque(maxlen=_ROUNDS_KEPT)
        self._told: Report | None = None
        self._resizing = Backoff()
        self._is_working = False

    def take(self, begun: int, counts: Mapping[Connection, Count], now_s: float) -> None:
        """`begun` is how many collectives the rank has begun so far."""
        counts = {each: count for each, count in counts.items() if each.reversed() not in counts}  # to its own store
        if self._begun is None:
            self._from, self._begun_s = counts, now_s
        elif begun != self._begun:
            self._waits_s.append(wait_s := now_s - self._begun_s)
            if wait_s >= min(_LONG_WAIT_S, max(self._waits_s) / 2):
                is_ceaseless = self._begun_s == self._sampled_s  # its rounds are too short to be seen one by one
                self._end_round(max(begun - self._begun, 1) if is_ceaseless else 1, counts)
            self._begun_s = now_s
        is_whole = counts.keys() >= self._counts.keys()
        self._is_working = is_whole and _total_bytes(counts) > _total_bytes(self._counts) + len(counts)  # a FIN is 1
        self._begun, self._counts, self._sampled_s = begun, counts, now_s

    def news(self, now_s: float) -> Report | None:
        """The report, if it is worth telling. While nothing moves the job may have ended, and its store with it."""
        if self._told and not self._is_working:
            return None
        report, told = self.report(), self._told
        if (
            not told
            or report.has_other_flows_than(told)
            or (report.has_other_sizes_than(told) and self._resizing.take(now_s))
        ):
            self._told = report
            return report
        return None

    def report(self) -> Report:
        """A connection counts once it has carried bytes in two rounds, so the broadcast before training does not."""
        current, past = self._current(), defaultdict(list)
        for connection, size in (pair for each in self._rounds for pair in each.items()):
            past[connection].append(size)
        sizes = {each: _usual(seen) for each, seen in past.items() if len(seen) + (each in current) > 1}
        guesses = {each: size for each, size in current.items() if each not in past and len(self._rounds) < 2}
        receives = frozenset(c.reversed() for c, count in self._counts.items() if count.received_bytes >= _LEAST_BYTES)
        return Report(sizes | guesses, not guesses, receives)

    def _current(self) -> dict[Connection, int]:
        sizes = {}
        for connection, (sent_bytes, *_) in self._counts.items():
            from_bytes = self._from[connection].sent_bytes if connection in self._from else 0
            if sent_bytes - self._tails.get(connection, from_bytes) >= _LEAST_BYTES:
                sizes[connection] = sent_bytes - from_bytes
        return sizes

    def _end_round(self, rounds: int, counts: Mapping[Connection, Count]) -> None:
        """It ends at the sample before, since what has been sent since is mostly the new round's."""
        if current := self._current():
            self._rounds.append({connection: max(size // rounds, 1) for connection, size in current.items()})
            self._from = self._counts
            backlogged = (each for each in current.keys() & counts.keys() if self._from[each].is_backlogged)
            self._tails = {each: counts[each].sent_bytes for each in backlogged}


def _total_bytes(counts: Mapping[Connection, Count]) -> int:
    return sum(count.sent_bytes + count.received_bytes for count in counts.values())


def _usual(sizes: list[int]) -> int:
    """A write near the end of a round may count in the next, which a mean undoes. Odd rounds are left out of that."""
    middle = median_high(sizes)
    return round(fmean(size for size in sizes if middle / _ODD <= size <= middle * _ODD))
