"""What a flow is doing. This is the one place that decides it, from what the sources have observed."""

import math
from collections import deque
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from controller.coflows import tuning
from controller.coflows.model.progress import FlowProgress
from controller.coflows.model.records import FlowRecord
from corba.agent.protocol import FlowCount
from topology.links import Port


class Activity(Enum):
    NOT_STARTED = auto()
    SENDING = auto()
    HELD_BACK = auto()  # it is silent, but has no rate or no route
    QUIET = auto()  # it has sent before, and could now
    UNOBSERVED = auto()  # it may be sending, for all that we can see
    DONE = auto()  # it has sent all


class Speedometer:
    """A flow's speed, from readings of one running total of its bytes."""

    def __init__(self, counter_bytes: int, now_s: float, *, is_fresh: bool) -> None:
        self.is_fresh = is_fresh  # its counter does not lag, and counts what the flow offers, dropped or not
        self.counter_bytes = self.total_bytes = counter_bytes
        self.read_s = self._started_s = now_s
        self.speed_bps = 0.0
        self.is_starting = True  # it has sent for too short a time to have a speed
        self.silent_s = -math.inf  # when it was last seen to send nothing
        self._readings = deque([(now_s, counter_bytes)])

    def restart(self, at_s: float) -> None:
        """Its counter was cleared then. What it had counted since the last reading is lost, so its speed stands in."""
        self.total_bytes += round(self.speed_bps / 8 * max(at_s - self.read_s, 0.0))
        self.counter_bytes = 0

    def read(self, counter_bytes: int, window_s: float, now_s: float) -> None:
        window_s *= 0.95  # as readings come a little early or late
        self.total_bytes += counter_bytes - (0 if counter_bytes < self.counter_bytes else self.counter_bytes)  # cleared
        self.counter_bytes, self.read_s = counter_bytes, now_s
        self._readings.append((now_s, self.total_bytes))
        while len(self._readings) > 2 and now_s - self._readings[1][0] >= window_s:
            self._readings.popleft()
        since_s, before_bytes = self._readings[0]
        is_sending = self.total_bytes - before_bytes > tuning.CHATTER_BYTES and now_s > since_s
        if is_sending and not self.speed_bps:
            self._started_s = now_s
        self.speed_bps = (self.total_bytes - before_bytes) * 8 / (now_s - since_s) if is_sending else 0.0
        self.is_starting = now_s - self._started_s < window_s
        if not (is_sending or self.is_starting):
            self.silent_s = now_s


class SourceMark(NamedTuple):
    """The counters of a source's port when its flow was registered."""

    port: Port
    received_bytes: int
    scheduled_bytes: float
    had_just_sent: bool  # in the second or two before, something that the flow's new rules might be credited with


@dataclass(slots=True)
class Watch:
    """All that is observed of an open flow besides its progress. None of it is stored."""

    entered_bytes: int = 0  # at its first switch
    allowed_s: float = -math.inf  # when it was last seen with a rate, or with no route
    stored_bytes: float = 0.0  # that the controller before us had counted
    all_entered_bytes: int = 0  # since then, over every loss of its first rule
    is_entry_read: bool = False
    is_starved: bool = False  # it was paused in a queue at its latest bytes
    lacks_only_quiet: bool = False  # to be ended, at its latest reading
    speedometer: Speedometer | None = None
    is_unobserved: bool = False
    entered_s: float = -math.inf  # when its first switch last counted something
    left_s: float = -math.inf  # and its last
    earlier_bytes: int = 0  # of other traffic, with which its first rule was credited
    earlier_packets: int = 0  # and its last
    limits_bps: tuple[float, ...] = ()  # at its last few readings
    source: SourceMark | None = None
    head_start_bytes: float = math.inf  # the most that it can have sent before its rules, if it did not wait for them
    count: FlowCount | None = None  # the latest from its sender's agent, while that is connected
    counted_s: float = 0.0  # when that came
    missed_bytes: float = 0.0  # that were counted before the agent began
    has_late_agent: bool = False  # its sender was answered before the agent had begun
    by_switches: FlowProgress | None = None  # its progress by the rules' counters, while the agent's stands for it
    presumed_bytes: float | None = None  # what its rates would have carried, while nothing can count it

    @property
    def speed_bps(self) -> float:
        return self.speedometer.speed_bps if self.speedometer else 0.0

    def activity(self, flow: FlowRecord) -> Activity:
        if not flow.progress.needs_bandwidth:
            return Activity.UNOBSERVED if flow.progress.is_hidden else Activity.DONE
        if self.speed_bps and flow.is_routed:
            return Activity.SENDING
        if self.is_unobserved and flow.progress.backlog_bytes is None:
            return Activity.UNOBSERVED
        if not flow.rate_bps:
            return Activity.HELD_BACK
        return Activity.QUIET if flow.progress.payload_bytes else Activity.NOT_STARTED

    def is_in_round(self, flow: FlowRecord) -> bool:
        """Of a flow that repeats. A speed trails a round at both ends, where an agent sees its bytes wait and stop."""
        progress, is_moving = flow.progress, self.activity(flow) in (Activity.SENDING, Activity.UNOBSERVED)
        if progress.backlog_bytes is None:
            return is_moving
        quiet_s = progress.read_s - progress.last_byte_s
        if progress.backlog_bytes > tuning.CHATTER_BYTES:
            return quiet_s < tuning.LATELY_S
        return is_moving and quiet_s < tuning.POLL_S

    def wanted_bps(self, flow: FlowRecord) -> float:
        """The most that it is expected to use. One that is starting, or that its limit holds back, may want all."""
        wanted_bps = self.speed_bps * tuning.GROWTH
        is_unknown = self.speedometer is None or self.speedometer.is_starting
        return math.inf if is_unknown or wanted_bps >= flow.limit_bps > 0 else wanted_bps

    def was_silent_lately(self, now_s: float) -> bool:
        return self.speedometer is not None and now_s - self.speedometer.silent_s < tuning.LATELY_S

    def may_be_obeying(self, flow: FlowRecord) -> bool:
        """Whether silence may be its sender obeying a pause. One that has sent well into a pause does not."""
        return not flow.rate_bps and flow.progress.last_byte_s <= max(self.allowed_s + tuning.LATELY_S, 0.0)
