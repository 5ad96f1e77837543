"""How far a coflow has come. Each flow's part comes from the counters of its rule on its last switch."""

from dataclasses import dataclass
from typing import NamedTuple

from controller.coflows.framing import Framing

COUNTER_LAG_S = 0.75  # Open vSwitch refreshes counters every 500 ms, and we read them every 250
DORMANT_S = 5.0
_OVERRUN_S = 1.5  # how long a flow keeps its path and limit after it has sent all that it declared
_UNSURE_S = 3.0


class Reading(NamedTuple):
    """A rule's counters."""

    dpid: int | None = None
    packets: int = 0
    wire_bytes: int = 0


class FlowProgress(NamedTuple):
    """Counters include retransmissions, so reaching the size does not end a flow; going quiet after that does.

    They are also lost with their rule or switch. `unseen_bytes` is then the most that can have passed uncounted.
    """

    is_done: bool = False
    payload_bytes: float = 0.0
    most_payload_bytes: float = 0.0  # had every packet the shortest headers
    unseen_bytes: float = 0.0
    reading: Reading = Reading()  # the latest
    read_s: float = 0.0
    moved_s: float = 0.0  # when a reading last rose, or the flow last had no rate
    last_byte_s: float = 0.0  # when the latest counted byte probably passed
    sent_s: float | None = None  # when the count reached the size
    backoff_ends_s: float = 0.0  # before this, silence may be TCP backing off from an outage
    lost_counters: bool = False
    allowance_bytes: float = 0.0  # what its meter may still have passed, where the rule counts ahead of the meter

    @property
    def needs_bandwidth(self) -> bool:
        return not self.is_done and self.sent_s is None

    def without_counters(self) -> "FlowProgress":
        """The counters start again from 0, and bytes may have passed that none has kept."""
        return self._replace(reading=Reading(), lost_counters=True)

    def finished(self, size_bytes: int) -> "FlowProgress":
        return self._replace(is_done=True, payload_bytes=max(self.payload_bytes, size_bytes))

    def after(
        self, reading: Reading, framing: Framing, rate_bps: float, line_bps: float, now_s: float, *, with_drops: bool
    ) -> tuple["FlowProgress", int]:
        """The progress after a reading, and the new bytes on the wire. `with_drops`: it counts ahead of a meter."""
        elapsed_s, before = now_s - self.read_s, self.reading
        unseen_bytes, backoff_ends_s = self.unseen_bytes, self.backoff_ends_s
        if self.lost_counters or reading.wire_bytes < before.wire_bytes or before.dpid not in (None, reading.dpid):
            before = Reading()
            unseen_bytes += line_bps / 8 * (elapsed_s + COUNTER_LAG_S)
            backoff_ends_s = now_s + _UNSURE_S + min(elapsed_s, 120)
        new_bytes = reading.wire_bytes - before.wire_bytes
        likely, most = framing.payload_bytes(reading.packets - before.packets, new_bytes)
        passed, allowance_bytes = float(likely), self.allowance_bytes
        if with_drops:
            per_s = framing.pace_bps(rate_bps) / 8 * 1.02
            allowance_bytes = min(allowance_bytes, per_s * COUNTER_LAG_S) + per_s * elapsed_s
            passed = min(passed, allowance_bytes)
            allowance_bytes -= passed
        last_byte_s = self.last_byte_s
        if likely:
            sending_s = new_bytes * 8 / rate_bps if rate_bps else COUNTER_LAG_S
            last_byte_s = max(now_s - COUNTER_LAG_S, min(now_s, self.moved_s + sending_s))
        progress = self._replace(
            payload_bytes=self.payload_bytes + passed,
            most_payload_bytes=self.most_payload_bytes + most,
            unseen_bytes=unseen_bytes,
            reading=reading,
            read_s=now_s,
            moved_s=now_s if likely or not rate_bps else self.moved_s,
            last_byte_s=last_byte_s,
            backoff_ends_s=backoff_ends_s,
            lost_counters=False,
            allowance_bytes=allowance_bytes,
        )
        return progress, new_bytes

    def is_overdue(self, now_s: float) -> bool:
        """It reached its size long enough ago to be done, whatever its counters say or fail to say."""
        return self.sent_s is not None and now_s - self.sent_s >= _OVERRUN_S

    def judged(self, size_bytes: int, now_s: float, *, has_entered: bool) -> "FlowProgress":
        """Sent or done, if the latest reading shows that. `has_entered` says that its first switch has seen it."""
        quiet_s = now_s - self.moved_s
        if self.most_payload_bytes >= size_bytes:
            has_ended = quiet_s >= COUNTER_LAG_S
        else:
            has_started = has_entered or self.most_payload_bytes > 0
            may_have_sent = has_started and self.most_payload_bytes + self.unseen_bytes >= size_bytes
            has_ended = may_have_sent and quiet_s >= _UNSURE_S and now_s >= self.backoff_ends_s
        progress = self._replace(sent_s=now_s) if self.sent_s is None and self.payload_bytes >= size_bytes else self
        return progress.finished(size_bytes) if has_ended or self.is_overdue(now_s) else progress


@dataclass(frozen=True)
class Progress:
    flows: tuple[FlowProgress, ...]
    waited_s: float = 0.0  # with no bandwidth, in all
    idle_s: float = 0.0  # with bandwidth, since it last sent
    unrouted_s: float = 0.0  # since a flow lost its route

    @property
    def is_dormant(self) -> bool:
        """It has had bandwidth and left it unused, so it comes after all the others until it sends."""
        return self.idle_s > DORMANT_S

    @property
    def needs_bandwidth(self) -> bool:
        return any(flow.needs_bandwidth for flow in self.flows)

    @property
    def is_done(self) -> bool:
        return all(flow.is_done for flow in self.flows)
