"""How fast each flow is sending just now.

Open vSwitch refreshes a rule's counters twice a second, but gives a meter's as they are. So meters are asked where
there are few enough, and rules stand in elsewhere.
"""

import math
from collections import deque
from functools import partial
from typing import Any

from controller.coflows.ledger import Ledger
from controller.coflows.progress import SLOW_COUNTER_LAG_S
from controller.coflows.records import Route
from controller.fabric.fabric import Fabric
from controller.openflow import wire
from controller.openflow.switch import Switch

_POLL_S = 0.1
_SWITCHES_ASKED = 20  # at most, in each poll
_METERS_READ = 400
_METER_WINDOW_S = 0.3  # TCP waits 200 ms before it sends a lost packet again
_RULE_LAG_S = 0.5
_LATELY_S = 2.0
_GROWTH = 1.5  # what is kept for a flow over what it uses, so that it can show that it wants more
_NEGLIGIBLE_BYTES = 500  # a handshake


class _History:
    """A flow's running total of bytes, at the latest readings of one counter."""

    def __init__(self, is_metered: bool, total_bytes: int, now_s: float) -> None:
        self.is_metered = is_metered
        self.counter_bytes = total_bytes
        self.readings = deque([(now_s, total_bytes)])
        self.rate_bps = 0.0
        self.is_starting = True  # it has sent for too short a time to have a rate
        self.silent_s = -math.inf  # when it was last seen to send nothing
        self._started_s = now_s

    def has_lapsed(self, patience_s: float, rule_bytes: int, now_s: float) -> bool:
        """Whether its meter is no longer read, or has counted nothing where a rule has."""
        read_s, total_bytes = self.readings[-1]
        return now_s - read_s > patience_s or rule_bytes > total_bytes == 0

    def read(self, counter_bytes: int, window_s: float, now_s: float) -> None:
        # A change to a meter clears its counter.
        new_bytes = counter_bytes - (0 if counter_bytes < self.counter_bytes else self.counter_bytes)
        self.counter_bytes = counter_bytes
        self.readings.append((now_s, self.readings[-1][1] + new_bytes))
        while len(self.readings) > 2 and now_s - self.readings[1][0] >= window_s * 0.95:
            self.readings.popleft()
        (since_s, before_bytes), (_, total_bytes) = self.readings[0], self.readings[-1]
        is_sending = total_bytes - before_bytes > _NEGLIGIBLE_BYTES and now_s > since_s
        if is_sending and not self.rate_bps:
            self._started_s = now_s
        self.rate_bps = (total_bytes - before_bytes) * 8 / (now_s - since_s) if is_sending else 0.0
        self.is_starting = now_s - self._started_s < window_s * 0.95
        if not (is_sending or self.is_starting):
            self.silent_s = now_s


class Usage:
    def __init__(self, fabric: Fabric, ledger: Ledger) -> None:
        self._fabric = fabric
        self._ledger = ledger
        self._histories: dict[int, _History] = {}  # by serial
        self._polling: set[Switch] = set()
        self._polled_s = 0.0

    def rate_bps(self, serial: int) -> float:
        """What a flow offers the network, with what its meter drops."""
        return history.rate_bps if (history := self._histories.get(serial)) else 0.0

    def metered_bytes(self, serial: int) -> int | None:
        """All that has reached a flow's meter, as far as we have seen, if its meter is being read."""
        history = self._histories.get(serial)
        return history.readings[-1][1] if history and history.is_metered else None

    def wanted_bps(self, serial: int, limit_bps: float) -> float:
        """The most that a flow is expected to use. One that is starting, or that its limit holds back, may want all."""
        history = self._histories.get(serial)
        if history is None or history.is_starting or history.rate_bps * _GROWTH >= limit_bps > 0:
            return math.inf
        return history.rate_bps * _GROWTH

    def has_paused(self, serial: int, now_s: float) -> bool:
        """Whether a flow is silent, or was a moment ago."""
        return serial in self._histories and now_s - self._histories[serial].silent_s < _LATELY_S

    def is_counted_slowly(self, route: Route) -> bool:
        """Whether a route's last switch is not known to keep its counters fresh."""
        last = self._fabric.switches.get(route.hops[-1].dpid)
        return last is not None and not last.counts_promptly

    def is_presumed_to_send(self, route: Route | None, now_s: float) -> bool:
        """A flow whose counters are slow or absent has the benefit of the doubt while all its links carry traffic."""
        if route is None or not self.is_counted_slowly(route):
            return False
        return now_s - min(map(self._fabric.estimator.loaded_s, route.directions)) < SLOW_COUNTER_LAG_S

    def read_rule(self, serial: int, wire_bytes: int, period_s: float, now_s: float) -> None:
        """Take a reading of a flow's last rule, which is read every `period_s`, unless its meter is being read."""
        history = self._histories.get(serial)
        if history and not history.is_metered:
            history.read(wire_bytes, max(period_s, _RULE_LAG_S) + _RULE_LAG_S, now_s)
        elif history is None or history.has_lapsed(_RULE_LAG_S + period_s, wire_bytes, now_s):
            self._histories[serial] = _History(False, wire_bytes, now_s)

    def forget_ended(self) -> None:
        for serial in self._histories.keys() - self._ledger.serials:
            del self._histories[serial]

    def poll(self, now_s: float) -> None:
        """Ask for the meters' counters, if that is due."""
        meters = self._ledger.meters
        if now_s - self._polled_s < _POLL_S * 0.9 or len(meters) > _METERS_READ:
            return
        self._polled_s = now_s
        switches = {
            switch for dpid, _ in meters if (switch := self._fabric.switches.get(dpid)) and switch.counts_promptly
        }
        self._polling &= switches
        for switch in switches - self._polling if len(switches) <= _SWITCHES_ASKED else ():
            self._polling.add(switch)
            switch.dialogue.ask(wire.METER_COUNTERS, partial(self._take_counters, switch))

    def _take_counters(self, switch: Switch, reply: list[Any] | None, now_s: float) -> None:
        if reply is not None:  # a switch that refuses is not asked again while it has flows
            self._polling.discard(switch)
        for counters in reply or ():
            serial = self._ledger.meters.get((switch.dpid, counters.meter_id))
            if serial is None or counters.byte_in_count == wire.UNSUPPORTED:
                continue
            history = self._histories.get(serial)
            if history and history.is_metered:
                history.read(counters.byte_in_count, _METER_WINDOW_S, now_s)
            elif counters.byte_in_count or history is None or not history.counter_bytes:
                self._histories[serial] = _History(True, counters.byte_in_count, now_s)
