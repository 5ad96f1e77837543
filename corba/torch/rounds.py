"""What one rank sends in a round, found from its connections' counts and the moments at which it begins collectives."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from statistics import fmean, median_high

from corba.torch.backoff import Backoff
from corba.torch.sockets import Connection, Count

_LEAST_BYTES = 4000  # less than this in a round is a barrier, or gloo's own notes
_ROUNDS_KEPT = 8
_LONG_WAIT_S = 0.25
_ODD = 1.5
_STOPPED = 8  # steps' worth of collectives with no step
_NEWS = 0.02  # of a size


@dataclass(frozen=True)
class Report:
    """A rank's connections that carry bytes. It does not know which of them lead to other ranks."""

    sizes: dict[Connection, int]  # of a round; or, where none has been seen yet, what has been sent so far
    is_measured: bool  # all of them are a round's, but for those used once
    receives: frozenset[Connection]
    used_once: frozenset[Connection] = frozenset()  # as by the broadcast before training, or by a checkpoint

    def has_other_flows_than(self, told: "Report") -> bool:
        return self.sizes.keys() != told.sizes.keys() or replace(self, sizes=told.sizes) != told

    def has_other_sizes_than(self, told: "Report") -> bool:
        return self.is_measured and any(abs(size / told.sizes[each] - 1) > _NEWS for each, size in self.sizes.items())


class RoundMeter:
    """A round is a training step. While none is seen, a round starts with each collective that comes after a wait.

    Collectives take the interfaces in turn. So sizes are measured over cycles, of a round for each interface: with two,
    an all-reduce that sends 10 MB a round has 5 MB on each.
    """

    def __init__(self, interfaces: int = 1) -> None:
        self._interfaces = interfaces
        self._steps = 0
        self._steps_seen = 0  # times that the count has risen, since steps began or resumed
        self._step = range(0)  # the collectives of the last step
        self._counts: Mapping[Connection, Count] = {}
        self._begun: int | None = None
        self._begun_s = self._sampled_s = 0.0
        self._waits_s: deque[float] = deque(maxlen=_ROUNDS_KEPT)
        self._from: Mapping[Connection, Count] = {}  # at the start of this round
        self._tails: dict[Connection, int] = {}  # up to where a connection may have been ending the round before
        self._rounds: deque[dict[Connection, int]] = deque(maxlen=_ROUNDS_KEPT * interfaces)
        self._told: Report | None = None
        self._resizing = Backoff()
        self._is_working = False

    def take(self, begun: int, steps: int, counts: Mapping[Connection, Count], now_s: float) -> None:
        """`begun` is how many collectives the rank has begun so far, and `steps` how many training steps."""
        counts = {each: count for each, count in counts.items() if each.reversed() not in counts}  # to its own store
        if begun - self._step.stop > _STOPPED * len(self._step):
            self._steps_seen = 0
        if self._begun is None:
            self._from, self._begun_s, self._step = counts, now_s, range(begun, begun)
        elif steps != self._steps:
            self._step = range(self._step.stop, begun)
            self._end_step(steps - self._steps, counts)
        elif begun != self._begun and not self._steps_seen:
            self._waits_s.append(wait_s := now_s - self._begun_s)
            if wait_s >= min(_LONG_WAIT_S, max(self._waits_s) / 2):
                is_ceaseless = self._begun_s == self._sampled_s  # its rounds are too short to be seen one by one
                self._end_round(max(begun - self._begun, 1) if is_ceaseless else 1, counts)
            self._begun_s = now_s
        is_whole = counts.keys() >= self._counts.keys()
        self._is_working = is_whole and _total_bytes(counts) > _total_bytes(self._counts) + len(counts)  # a FIN is 1
        self._begun, self._steps, self._counts, self._sampled_s = begun, steps, counts, now_s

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
        """In the first cycle, and the round that a broadcast may take, what is sending is taken to repeat."""
        current, past = self._current(), defaultdict(list)
        for connection, size in (pair for each in self._cycles() for pair in each.items()):
            past[connection].append(size)
        rounds = *self._rounds, current
        sizes = {connection: size for each in rounds for connection, size in each.items()}
        sizes |= {connection: _usual(seen) for connection, seen in past.items()}
        uses = Counter(connection for each in rounds for connection in each)
        guesses = current if len(self._rounds) <= self._interfaces else {}
        used_once = frozenset(each for each in sizes if uses[each] == 1 and each not in guesses)
        receives = frozenset(c.reversed() for c, count in self._counts.items() if count.received_bytes >= _LEAST_BYTES)
        return Report(sizes, sizes.keys() - used_once <= past.keys(), receives, used_once)

    def _cycles(self) -> Iterator[dict[Connection, int]]:
        """The mean round of each whole cycle, the latest first."""
        rounds = list(self._rounds)
        for end in range(len(rounds), self._interfaces - 1, -self._interfaces):
            total = sum(map(Counter, rounds[end - self._interfaces : end]), Counter[Connection]())
            yield {connection: max(size // self._interfaces, 1) for connection, size in total.items()}

    def _current(self) -> dict[Connection, int]:
        sizes = {}
        for connection, (sent_bytes, *_) in self._counts.items():
            from_bytes = self._from[connection].sent_bytes if connection in self._from else 0
            if sent_bytes - self._tails.get(connection, from_bytes) >= _LEAST_BYTES:
                sizes[connection] = sent_bytes - from_bytes
        return sizes

    def _end_step(self, steps: int, counts: Mapping[Connection, Count]) -> None:
        """The rounds before the first whole step may be parts of one, and serve only until a cycle has been seen."""
        self._end_round(steps, counts)
        self._steps_seen += 1
        while self._interfaces < self._steps_seen <= len(self._rounds):
            self._rounds.popleft()
            self._resizing = Backoff()  # the parts' sizes, which kept changing, must not delay the step's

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
