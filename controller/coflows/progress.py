"""How far a flow has come, from the counters of its rule on its last switch."""

from dataclasses import dataclass

from controller.coflows.framing import Framing

COUNTER_LAG_S = 0.75  # Open vSwitch refreshes counters every 500 ms, and we read them every 250
_OVERRUN_S = 1.5  # how long a flow keeps its path and limit after it has sent all that it declared
_UNSURE_S = 3.0


@dataclass(slots=True)
class Progress:
    """Counters include retransmissions, so reaching the size does not end a flow; going quiet after that does.

    They are also lost with their rule or switch. `unseen_bytes` is then the most that can have passed uncounted.
    """

    payload_bytes: float = 0.0
    ceiling_bytes: float = 0.0
    unseen_bytes: float = 0.0
    packets: int = 0  # the latest reading
    wire_bytes: int = 0
    read_s: float = 0.0
    moved_s: float = 0.0  # when a reading last rose, or the flow last had no rate
    end_s: float = 0.0  # when the latest counted byte probably passed
    sent_s: float | None = None  # when the count reached the size
    sure_s: float = 0.0  # before this, silence may be TCP backing off from an outage
    blind: bool = False
    line_bps: float = 0.0  # the most that its source can send
    allowance_bytes: float = 0.0

    def lose_sight(self) -> None:
        """The counters start again from 0, and bytes may have passed that none has kept."""
        self.packets, self.wire_bytes, self.blind = 0, 0, True

    def count(
        self, packets: int, wire_bytes: int, framing: Framing, rate_bps: float, now_s: float, *, with_drops: bool
    ) -> int:
        """Take a reading, and return the new bytes on the wire. With `with_drops` the rule counts ahead of a meter."""
        elapsed_s = now_s - self.read_s
        if wire_bytes < self.wire_bytes:
            self.lose_sight()
        if self.blind:
            self.unseen_bytes += self.line_bps / 8 * (elapsed_s + COUNTER_LAG_S)
            self.sure_s, self.blind = now_s + _UNSURE_S + min(elapsed_s, 120), False
        new_bytes = wire_bytes - self.wire_bytes
        likely, most = framing.payload_bytes(packets - self.packets, new_bytes)
        self.packets, self.wire_bytes, self.read_s = packets, wire_bytes, now_s
        self.ceiling_bytes += most
        passed = float(likely)
        if with_drops:
            per_s = framing.pace_bps(rate_bps) / 8 * 1.02
            self.allowance_bytes = min(self.allowance_bytes, per_s * COUNTER_LAG_S) + per_s * elapsed_s
            passed = min(passed, self.allowance_bytes)
            self.allowance_bytes -= passed
        self.payload_bytes += passed
        if likely:
            sending_s = new_bytes * 8 / rate_bps if rate_bps else COUNTER_LAG_S
            self.end_s = max(now_s - COUNTER_LAG_S, min(now_s, self.moved_s + sending_s))
        if likely or not rate_bps:
            self.moved_s = now_s
        return new_bytes

    def is_overdue(self, now_s: float) -> bool:
        """It reached its size long enough ago to be done, whatever its counters say or fail to say."""
        return self.sent_s is not None and now_s - self.sent_s >= _OVERRUN_S

    def is_done(self, size_bytes: int, now_s: float, *, has_entered: bool) -> bool:
        """Call it after a reading. `has_entered` says that the flow's first switch has seen it."""
        quiet_s = now_s - self.moved_s
        if self.sent_s is None and self.payload_bytes >= size_bytes:
            self.sent_s = now_s
        if self.is_overdue(now_s):
            return True
        if self.ceiling_bytes >= size_bytes:
            return quiet_s >= COUNTER_LAG_S
        may_be_done = (has_entered or self.ceiling_bytes > 0) and self.ceiling_bytes + self.unseen_bytes >= size_bytes
        return may_be_done and quiet_s >= _UNSURE_S and now_s >= self.sure_s
