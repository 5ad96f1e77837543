"""How far a coflow has come. Each flow's part comes from the counters of its rule on its last switch."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from controller.coflows.framing import Framing
from controller.coflows.turns import Turn
from corba.coflow import UNKNOWN

Size = int | Literal["unknown"]
# It has had to wait for other coflows, has left its bandwidth unused, or has sent more than it declared.
Lapse = Literal["waited", "stalled", "outran"]

COUNTER_LAG_S = 0.75  # Open vSwitch refreshes counters every 500 ms, and we read them every 250
SLOW_COUNTER_LAG_S = 25.0  # hardware may refresh them every 20 s
BURST_S = 0.1  # of its rate, in a meter's bucket; the default, a second, lets a short flow far exceed its rate
DORMANT_S = 5.0
_DORMANT_TURN_S = 35.0  # this often a dormant coflow has its place back, in case its sender is waiting for a pace
_OVERDUE_S = 1.5
_UNSURE_S = 3.0
_PAUSE_S = 5.0  # the longest silence that is taken for a pause, in a flow whose size tells nothing
# What retransmissions, and the guess at headers, can add to the count of a flow that sends just its size.
_EXCESS, _EXCESS_BYTES = 1.1, 3000
# A busy Open vSwitch goes on using what it has cached for an older rule, which then counts a flow's first packets.
_MISSED, _MISSED_S = 0.25, 0.2
_CHATTER_BYTES, _OPTION_BYTES = 1000, 40  # less than this in a reading, or in each packet, is heartbeats or ACKs


class Reading(NamedTuple):
    """A rule's counters."""

    dpid: int | None = None
    packets: int = 0
    wire_bytes: int = 0


class Conditions(NamedTuple):
    """What it takes to make sense of a flow's counters."""

    size_bytes: Size
    framing: Framing
    line_bps: float  # the most that its source can send
    speed_bps: float  # what it probably sends
    is_paused: bool
    names_port: bool
    lag_s: float  # of its counters
    metered_bps: float | None  # its meter's rate, if the rule counts ahead of the meter, and so counts what that drops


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
    sent_s: float | None = None  # when the count reached the size, unless it has risen since
    backoff_ends_s: float = 0.0  # before this, silence may be TCP backing off from an outage
    lost_counters: bool = False
    allowance_bytes: float = 0.0  # what its meter may still have passed, where the rule counts ahead of the meter
    is_hidden: bool = False  # it passes no switch, so only its sender can say that it has ended

    @property
    def needs_bandwidth(self) -> bool:
        return not (self.is_done or self.is_hidden) and self.sent_s is None

    def without_counters(self, *, may_have_started: bool = False) -> "FlowProgress":
        """The counters start again from 0, and bytes may have passed that none has kept."""
        most_payload_bytes = max(self.most_payload_bytes, float(may_have_started))
        return self._replace(reading=Reading(), lost_counters=True, most_payload_bytes=most_payload_bytes)

    def has_lost_counters_since(self, earlier: "FlowProgress") -> bool:
        return self.lost_counters > earlier.lost_counters or self.backoff_ends_s != earlier.backoff_ends_s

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

    def after(self, reading: Reading, flow: Conditions, now_s: float) -> tuple["FlowProgress", int]:
        """The progress after a reading, and the new bytes on the wire."""
        elapsed_s, before = now_s - self.read_s, self.reading
        unseen_bytes, backoff_ends_s = self.unseen_bytes, self.backoff_ends_s
        if self.lost_counters or reading.wire_bytes < before.wire_bytes or before.dpid not in (None, reading.dpid):
            before = Reading()
            unseen_bytes += flow.line_bps / 8 * (elapsed_s + flow.lag_s)
            backoff_ends_s = now_s + _UNSURE_S + min(elapsed_s, 120)
        packets, new_bytes = reading.packets - before.packets, reading.wire_bytes - before.wire_bytes
        likely, most = flow.framing.payload_bytes(packets, new_bytes)
        size_bytes = math.inf if flow.size_bytes == UNKNOWN else flow.size_bytes
        is_doubtful = flow.framing.may_be_headers(packets, new_bytes, names_port=flow.names_port)
        if is_doubtful and self.most_payload_bytes + most < size_bytes:
            unseen_bytes, likely, most = unseen_bytes + most, 0, 0
        passed, allowance_bytes = float(likely), self.allowance_bytes
        if flow.metered_bps is not None:
            per_s = flow.framing.pace_bps(flow.metered_bps) / 8
            if before.dpid is None:  # a new meter starts with a full bucket
                allowance_bytes = per_s * BURST_S
            allowance_bytes = min(allowance_bytes, per_s * flow.lag_s) + per_s * elapsed_s
            passed = min(passed, allowance_bytes)
            allowance_bytes -= passed
        was_short = self.payload_bytes < size_bytes
        has_moved = likely >= (1 if was_short else max(_CHATTER_BYTES, _OPTION_BYTES * packets))
        last_byte_s, sent_s = self.last_byte_s, self.sent_s
        if has_moved:
            sending_s = new_bytes * 8 / flow.speed_bps if flow.speed_bps else COUNTER_LAG_S
            last_byte_s = max(now_s - flow.lag_s, min(now_s, self.moved_s + sending_s))
            has_just_its_size = size_bytes <= self.payload_bytes + passed <= size_bytes * _EXCESS + _EXCESS_BYTES
            sent_s = now_s if was_short and has_just_its_size else None
        progress = self._replace(
            payload_bytes=self.payload_bytes + passed,
            most_payload_bytes=self.most_payload_bytes + most,
            unseen_bytes=unseen_bytes,
            reading=reading,
            read_s=now_s,
            moved_s=now_s if has_moved or flow.is_paused else self.moved_s,
            last_byte_s=last_byte_s,
            sent_s=sent_s,
            backoff_ends_s=backoff_ends_s,
            lost_counters=False,
            allowance_bytes=allowance_bytes,
        )
        return progress, new_bytes

    def has_outrun(self, size_bytes: Size) -> bool:
        return size_bytes != UNKNOWN and self.payload_bytes > size_bytes * _EXCESS + _EXCESS_BYTES

    def is_overdue(self, now_s: float) -> bool:
        """It reached its size long enough ago to be done, though its counters cannot be read."""
        return self.sent_s is not None and now_s - self.sent_s >= _OVERDUE_S

    def is_just_short(self, flow: Conditions, now_s: float) -> bool:
        """It has long been quiet, and lacks no more than a switch can pass before a new rule takes effect."""
        if flow.size_bytes == UNKNOWN or now_s - self.moved_s < _PAUSE_S + flow.lag_s or now_s < self.backoff_ends_s:
            return False
        return flow.size_bytes - self.most_payload_bytes <= min(
            flow.size_bytes * _MISSED, flow.line_bps / 8 * _MISSED_S
        )

    def has_ended(self, flow: Conditions, now_s: float, *, has_entered: bool) -> bool:
        """Call it after a reading. `has_entered` says that the flow's first switch has seen it."""
        size_bytes, quiet_s, has_backed_off = flow.size_bytes, now_s - self.moved_s, now_s < self.backoff_ends_s
        sure_s = quiet_s - (flow.lag_s - COUNTER_LAG_S)  # the quiet that slow counters cannot explain
        if size_bytes == UNKNOWN or self.has_outrun(size_bytes):
            return self.payload_bytes > _CHATTER_BYTES and sure_s >= _PAUSE_S and not has_backed_off
        if self.most_payload_bytes >= size_bytes:
            return quiet_s >= COUNTER_LAG_S or self.is_overdue(now_s)
        has_started = (has_entered and flow.names_port) or self.most_payload_bytes > 0
        may_have_sent = has_started and self.most_payload_bytes + self.unseen_bytes >= size_bytes
        return may_have_sent and sure_s >= _UNSURE_S and not has_backed_off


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
    turn: Turn | None = None  # of a coflow that repeats, from the first poll on; it is not stored

    @property
    def is_dormant(self) -> bool:
        """It has had bandwidth and left it unused, so it comes after all the others until it sends."""
        return self.turn.is_resting if self.turn else self.quiet_s % _DORMANT_TURN_S > DORMANT_S

    @property
    def needs_bandwidth(self) -> bool:
        return any(flow.needs_bandwidth for flow in self.flows)

    @property
    def is_done(self) -> bool:
        return all(flow.is_done for flow in self.flows)
