"""Turns jobs' connections into flows: tells their data from their small talk, and adds up each burst."""

import heapq
import math
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from corba.agent.counting import Tally
from corba.agent.protocol import BEAT_S, BURST_GAP_S, MOST_SIGHTINGS, Job, Match, Sighting

_TALK_BYTES, _TALK_S = 10_000, 0.25  # less than this, in about this time, is small talk: handshakes and heartbeats
_MOST_FLOWS = 8  # of one burst to one host. Further connections go with the last, so a burst of any length is bounded
_TRIAL_S = 1.0  # for which a stream has a class that the controller has not given it


class Sending(NamedTuple):
    """What a reading has shown of one connection of a job."""

    job: Job
    match: Match
    new_bytes: int  # acknowledged since the last
    backlog_bytes: int
    is_open: bool


@dataclass(eq=False)
class Stream:
    """A connection, and those that go with it. Its tally is of the present burst."""

    job: Job
    tally: Tally
    flow_id: int | None = None
    is_sending: bool = False
    recent_bytes: float = 0.0  # which fade with time
    began_s: float | None = None  # of its burst, if it is in one
    told: tuple[int, float] = 0, -math.inf  # the bytes of its latest sighting, and when that was
    marked: set[Match] = field(default_factory=set)  # its open connections that have carried data

    @property
    def size_bytes(self) -> int:
        return self.tally.acked_bytes + self.tally.backlog_bytes

    @property
    def is_flow(self) -> bool:
        """Whether it is one, or has been offered as one."""
        return self.flow_id is not None or self.began_s is not None


class Streams:
    def __init__(self) -> None:
        self._by_match: dict[Match, Stream] = {}  # of its own connection, and of the open ones that go with it
        self._by_pair: defaultdict[tuple[Job, str], list[Stream]] = defaultdict(list)  # oldest first
        self._by_id: dict[int, Stream] = {}
        self._last_dscp: dict[Job, int | None] = {}  # the latest that each job was given
        self._read_s = 0.0

    @property
    def tallies(self) -> dict[int, Tally]:
        return {flow_id: stream.tally for flow_id, stream in self._by_id.items()}

    @property
    def is_busy(self) -> bool:
        return any(stream.is_flow for stream in self._all())

    def bind(self, flow_id: int, job: Job, match: Match, now_s: float) -> None:
        """The controller has made a flow of a sighting, though perhaps of an earlier agent's."""
        stream = self._by_match.get(match)
        if not (stream and stream.job == job and stream.tally.match == match):
            stream = self._add(job, match, now_s)
        stream.tally.is_whole &= stream.began_s is not None
        self._by_id[flow_id], stream.flow_id = stream, flow_id

    def release(self, flow_id: int, now_s: float) -> None:
        """Its coflow has ended. What the controller has not been told of belongs to the next."""
        if stream := self._by_id.pop(flow_id, None):
            tally = stream.tally
            tally.acked_bytes, tally.told_bytes, tally.is_whole = tally.acked_bytes - tally.told_bytes, 0, True
            is_in_burst = now_s - tally.moved_s < BURST_GAP_S / 2
            stream.flow_id, stream.began_s, stream.told = None, now_s if is_in_burst else None, Stream.told

    def take(self, readings: Iterable[Sending], now_s: float) -> None:
        """Of all the connections that are open, and those that have closed since the last call."""
        by_stream = defaultdict[Stream, list[Sending]](list)
        for each in readings:
            if stream := self._stream_for(each, now_s):
                by_stream[stream].append(each)
        elapsed_s, self._read_s = now_s - self._read_s, now_s
        for stream in list(self._all()):
            self._add_up(stream, by_stream.get(stream, []), elapsed_s, now_s)
        for pair, streams in list(self._by_pair.items()):
            self._by_pair[pair] = self._merged(streams)
            if not self._by_pair[pair]:
                del self._by_pair[pair]
        kept = [(match, stream) for stream in self._all() for match in (stream.tally.match, *stream.marked)]
        self._by_match = dict(kept)

    def has_sightings(self, now_s: float) -> bool:
        return any(self._sightings(now_s))

    def take_sightings(self, now_s: float) -> list[Sighting]:
        """As many as fit in a report, of those that have waited longest."""
        chosen = heapq.nsmallest(MOST_SIGHTINGS, self._sightings(now_s), key=lambda each: each[0].told[1])
        for stream, sighting in chosen:
            stream.told = sighting["bytes"], now_s
        return [sighting for _, sighting in chosen]

    def marks(self, given: Mapping[int, int | None], first_dscp: int | None, now_s: float) -> dict[Match, int]:
        """`given` is by flow. Until the controller answers, a job has the class that it had last, or `first_dscp`."""
        self._last_dscp |= {stream.job: given.get(flow_id) for flow_id, stream in self._by_id.items()}
        marks: dict[Match, int] = {}
        for stream in self._all():
            dscp = None if stream.flow_id is None else given.get(stream.flow_id)
            if stream.flow_id is None and stream.began_s is not None and now_s - stream.began_s < _TRIAL_S:
                dscp = self._last_dscp.get(stream.job, first_dscp)
            marks |= dict.fromkeys(stream.marked, dscp) if dscp else {}
        return marks

    def forget_all_but(self, jobs: Container[Job]) -> None:
        self._last_dscp = {job: dscp for job, dscp in self._last_dscp.items() if job in jobs}

    def _all(self) -> Iterator[Stream]:
        return (stream for streams in self._by_pair.values() for stream in streams)

    def _sightings(self, now_s: float) -> Iterator[tuple[Stream, Sighting]]:
        """A job's are told together, when one is new, has doubled, or was last told a while ago."""
        untaken = [each for each in self._all() if each.flow_id is None and each.began_s is not None]
        jobs = {each.job for each in untaken if each.size_bytes > 2 * each.told[0] or now_s - each.told[1] >= BEAT_S}
        for stream in (each for each in untaken if each.job in jobs):
            (name, uid), (dst, _, src_port, dst_port) = stream.job, stream.tally.match
            yield (
                stream,
                Sighting(
                    name=name,
                    uid=uid,
                    dst=dst,
                    src_port=src_port or 0,
                    dst_port=dst_port or 0,
                    bytes=stream.size_bytes,
                    age_s=round(min(now_s - (stream.began_s or now_s), 1e6), 3),
                ),
            )

    def _add(self, job: Job, match: Match, now_s: float) -> Stream:
        self._by_match[match] = stream = Stream(job, Tally(match, True, now_s, now_s))
        self._by_pair[job, match.dst].append(stream)
        return stream

    def _stream_for(self, reading: Sending, now_s: float) -> Stream | None:
        """One that has come and gone between two readings needs no flow of its own."""
        if (stream := self._by_match.get(reading.match)) and stream.job == reading.job:
            return stream
        if not (reading.new_bytes or reading.backlog_bytes):
            return None
        others = () if reading.is_open else self._by_pair.get((reading.job, reading.match.dst), ())
        gathering = (each for each in reversed(others) if each.is_flow or each.tally.connections != "open")
        return next(gathering, None) or self._add(reading.job, reading.match, now_s)

    def _add_up(self, stream: Stream, readings: list[Sending], elapsed_s: float, now_s: float) -> None:
        tally, new_bytes = stream.tally, sum(each.new_bytes for each in readings)
        backlog_bytes, was_sending = sum(each.backlog_bytes for each in readings), stream.is_sending
        stream.recent_bytes = min(stream.recent_bytes, 2 * _TALK_BYTES) * math.exp(-elapsed_s / _TALK_S) + new_bytes
        is_data = new_bytes > 0 and stream.recent_bytes + backlog_bytes >= _TALK_BYTES
        is_held_up = stream.flow_id is not None and backlog_bytes >= _TALK_BYTES
        stream.is_sending = is_held_up or (backlog_bytes > 0 and (is_data or was_sending))
        # Where readings are far apart, it must not pass for having stopped before the next has shown that.
        tally.backlog_bytes = backlog_bytes if stream.is_sending else int(is_data and elapsed_s > BURST_GAP_S / 2)
        tally.acked_bytes = tally.acked_bytes + new_bytes if stream.is_flow else round(stream.recent_bytes)
        tally.connections = "open" if any(each.is_open for each in readings) else "closed"
        stream.marked = {each.match for each in readings if each.is_open and (is_data or each.match in stream.marked)}
        if is_data or (was_sending and new_bytes):
            tally.moved_s, stream.began_s = now_s, now_s if stream.began_s is None else stream.began_s
        elif stream.flow_id is None and now_s - tally.moved_s > BURST_GAP_S + _TRIAL_S * stream.is_sending:
            stream.began_s, stream.told = None, Stream.told

    def _merged(self, streams: list[Stream]) -> list[Stream]:
        """Without those that are of no more use, and with those past the limit joined to the last within it."""
        flows = sorted(
            (each for each in streams if each.is_flow), key=lambda each: (each.flow_id is None, -each.told[0])
        )
        surplus = {each for each in flows[_MOST_FLOWS:] if each.flow_id is None}
        for each in surplus:
            last = flows[_MOST_FLOWS - 1]
            last.tally.acked_bytes += each.tally.acked_bytes
            last.tally.backlog_bytes += each.tally.backlog_bytes
            last.tally.moved_s, last.is_sending = each.tally.moved_s, last.is_sending or each.is_sending
            last.marked |= each.marked
        return [each for each in streams if each not in surplus and (each.is_flow or each.recent_bytes >= 1)]
