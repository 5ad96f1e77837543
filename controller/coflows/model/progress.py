"""How far a coflow has come. Each flow's part comes from what has been counted at its far end."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from controller.coflows import tuning
from controller.coflows.model.turns import Turn
from corba.coflow import UNKNOWN

Size = int | Literal["unknown"]
# It has had to wait for other coflows, has left its bandwidth unused, or has sent more than it declared.
Lapse = Literal["waited", "stalled", "outran"]
_LONGEST_BACKOFF_S = 120  # TCP's


def backoff_end_s(silent_s: float, now_s: float) -> float:
    """After an outage, TCP can wait as long again before it tries."""
    return now_s + tuning.BACKOFF_S + min(silent_s, _LONGEST_BACKOFF_S)


class Reading(NamedTuple):
    """A rule's counters."""

    dpid: int | None = None
    packets: int = 0
    wire_bytes: int = 0


class FlowProgress(NamedTuple):
    """Counters include retransmissions, and sizes may be wrong, so a flow ends only by going quiet.

    Counters are also lost with their rule or switch. `unseen_bytes` is then the most that can have passed uncounted.
    """

    is_done: bool = False
    payload_bytes: float = 0.0
    most_payload_bytes: float = 0.0  # had every packet the shortest headers
    unseen_bytes: float = 0.0
    reading: Reading = Reading()  # the latest
    read_s: float = 0.0
    moved_s: float = 0.0  # when a reading last rose, or the flow last had no rate
    last_byte_s: float = 0.0  # when the latest counted byte probably passed
    sent_s: float | None = None  # when the count, with any head start, reached the size, unless it has risen since
    backoff_ends_s: float = 0.0  # before this, silence may be TCP backing off from an outage
    lost_counters: bool = False
    allowance_bytes: float = 0.0  # what its meter may still have passed, where the rule counts ahead of the meter
    is_hidden: bool = False  # it passes no switch, so only its sender can say that it has ended
    lost_entry: bool = False  # its first rule has at some time lost its count, so that is no bound
    backlog_bytes: int | None = None  # written and not yet acknowledged, while an agent counts it; it is not stored

    @property
    def needs_bandwidth(self) -> bool:
        return not (self.is_done or self.is_hidden) and self.sent_s is None

    @property
    def has_gap(self) -> bool:
        """Whether a fault may have let bytes pass uncounted."""
        return self.backoff_ends_s > 0 and self.unseen_bytes > 0

    def without_counters(self) -> "FlowProgress":
        """The counters start again from 0, and bytes may have passed that none has kept."""
        return self._replace(reading=Reading(), lost_counters=True)

    def revealed(self, now_s: float) -> "FlowProgress":
        """It was hidden, and passes switches after all. No rule has counted what it has sent so far."""
        return self.without_counters()._replace(is_hidden=False, lost_entry=True, moved_s=now_s)

    def has_lost_counters_since(self, earlier: "FlowProgress") -> bool:
        has_new_gap = self.backoff_ends_s != earlier.backoff_ends_s and self.unseen_bytes > earlier.unseen_bytes
        return has_new_gap or self.lost_counters > earlier.lost_counters

    def earlier_by(self, back_s: float) -> "FlowProgress":
        return self._replace(
            read_s=self.read_s - back_s,
            moved_s=self.moved_s - back_s,
            last_byte_s=self.last_byte_s - back_s,
            sent_s=self.sent_s and self.sent_s - back_s,
            backoff_ends_s=self.backoff_ends_s - back_s,
        )

    def finished(self, size_bytes: Size) -> "FlowProgress":
        payload_bytes = max(self.payload_bytes, 0 if size_bytes == UNKNOWN else size_bytes)
        return self._replace(is_done=True, payload_bytes=payload_bytes)

    def has_outrun(self, size_bytes: Size) -> bool:
        return size_bytes != UNKNOWN and self.payload_bytes > size_bytes * tuning.EXCESS + tuning.EXCESS_BYTES


class Gap(NamedTuple):
    """A time with no readings, at any moment of which a coflow may have sent its last byte."""

    from_s: float
    until_s: float | None = None  # None until the next reading


@dataclass(frozen=True)
class Progress:
    flows: tuple[FlowProgress, ...]
    waited_s: float = 0.0  # with no bandwidth, in all
    quiet_s: float = 0.0  # since it last sent, from when it first had bandwidth
    idle_s: float = 0.0  # the part of that which counts towards its failure
    unrouted_s: float = 0.0  # since a flow lost its route
    trouble: str | None = None  # why nothing arrives, once it has been quiet for a while
    lapse: Lapse | None = None  # the first thing that has made any promise to it conditional
    sent_s: float | None = None  # when its last byte passed, while all its flows are seen to have sent all
    gap: Gap | None = None  # of a coflow with a deadline: the latest, unless something was seen to arrive after it
    turn: Turn | None = None  # of a coflow that repeats, from the first poll on; it is not stored

    def unwatched(self) -> "Progress":
        """Its readings have stopped for a while."""
        reads_s = [flow.read_s - tuning.COUNTER_LAG_S for flow in self.flows if flow.needs_bandwidth]
        return replace(self, gap=Gap(self.gap.from_s if self.gap else min(reads_s))) if reads_s else self

    def gap_after(self, new: Mapping[int, FlowProgress]) -> Gap | None:
        """`new` has flows' later progress, by their numbers. A gap counts only if bytes passed in it, or may have."""
        gap, missed = self.gap, []
        for old, flow in ((self.flows[number], flow) for number, flow in new.items()):
            has_arrived = flow.last_byte_s > old.last_byte_s
            may_have_sent = has_arrived or (old.needs_bandwidth and flow.has_lost_counters_since(old))
            if may_have_sent and flow.read_s - old.read_s > tuning.STALL_S:
                missed.append((old.read_s - tuning.COUNTER_LAG_S, flow.read_s))
            elif has_arrived or (gap and gap.until_s is None and flow.read_s > old.read_s):
                gap = None
        if not missed:
            return gap
        starts_s, ends_s = zip(*missed, strict=True)
        return Gap(min(gap.from_s if gap else math.inf, *starts_s), max(ends_s))

    @property
    def is_dormant(self) -> bool:
        """It has had bandwidth and left it unused, so it comes after all the others until it sends."""
        return self.turn.is_resting if self.turn else self.quiet_s % tuning.DORMANT_CYCLE_S > tuning.PAUSE_S

    @property
    def needs_bandwidth(self) -> bool:
        return any(flow.needs_bandwidth for flow in self.flows)

    @property
    def is_done(self) -> bool:
        return all(flow.is_done for flow in self.flows)
