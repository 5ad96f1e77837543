"""How far a coflow has come. Each flow's part comes from what has been counted at its far end."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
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
    is_doubted: bool = False  # it ended with a surplus, and with no way by which what it may lack could have come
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

    def has_surplus(self, size_bytes: Size) -> bool:
        """Some bytes may have been lost after they were counted, so it may lack as many as it has too many."""
        return size_bytes != UNKNOWN and self.payload_bytes > size_bytes + tuning.CHATTER_BYTES

    def has_outrun(self, size_bytes: Size) -> bool:
        return size_bytes != UNKNOWN and self.payload_bytes > size_bytes * tuning.EXCESS + tuning.EXCESS_BYTES


class Window(NamedTuple):
    """A coflow had not ended before `from_s`, and nothing of it has arrived since `until_s`."""

    from_s: float = 0.0
    until_s: float = 0.0
    is_open: bool = False  # its readings have stopped, so something may have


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
    window: Window = field(default_factory=Window)  # kept only for a coflow with a deadline
    turn: Turn | None = None  # of a coflow that repeats, from the first poll on; it is not stored

    def unwatched(self, sizes_bytes: Iterable[Size]) -> "Progress":
        """Its readings have stopped for a while. It had not ended at the last, if a flow surely lacked bytes then."""
        if not self.needs_bandwidth:
            return self
        unsent = (
            flow
            for flow, size in zip(self.flows, sizes_bytes, strict=True)
            if flow.needs_bandwidth and size != UNKNOWN and flow.most_payload_bytes + flow.unseen_bytes < size
        )
        last_s = min((flow.read_s - tuning.COUNTER_LAG_S for flow in unsent), default=0.0)
        return replace(self, window=self.window._replace(from_s=max(self.window.from_s, last_s), is_open=True))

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
