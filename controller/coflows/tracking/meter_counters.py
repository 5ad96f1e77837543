"""Flows' speeds from their meters, whose counters Open vSwitch gives as they are. Rules stand in where these cannot."""

from functools import partial
from typing import Any

from controller.coflows import tuning
from controller.coflows.ledger.ledger import Ledger
from controller.coflows.tracking.activity import Speedometer
from controller.coflows.tracking.observations import Observations, Source
from controller.fabric.fabric import Fabric
from controller.openflow import wire
from controller.openflow.reconciler import Reconciler
from controller.openflow.switch import Switch


class MeterCounters(Source):
    """Open vSwitch clears a meter's counters at each change, and they may have passed their old value when read."""

    def __init__(self, fabric: Fabric, ledger: Ledger, observations: Observations, reconciler: Reconciler) -> None:
        self._tables = reconciler.tables
        self._fabric = fabric
        self._ledger = ledger
        self._observations = observations
        self._asked: set[Switch] = set()
        self._asked_s = 0.0

    def tick(self, now_s: float) -> None:
        meters = self._ledger.index.meters
        if now_s - self._asked_s < tuning.REVIEW_S * 0.9 or len(meters) > tuning.MOST_METERS_READ:
            return
        self._asked_s = now_s
        switches = {
            switch for dpid, _ in meters if (switch := self._fabric.switches.get(dpid)) and switch.counts_promptly
        }
        self._asked &= switches
        for switch in switches - self._asked if len(switches) <= tuning.MOST_METER_SWITCHES else ():
            self._asked.add(switch)
            table = self._tables.get(switch.dpid)
            cleared_s = table.take_changed_meters() if table and switch.ovs_version else {}
            switch.dialogue.ask(wire.METER_COUNTERS, partial(self._take_counters, switch, cleared_s))

    def _take_counters(
        self, switch: Switch, cleared_s: dict[int, float], reply: list[Any] | None, now_s: float
    ) -> None:
        if reply is not None:  # a switch that refuses is not asked again while it has flows
            self._asked.discard(switch)
        for counters in reply or ():
            found = self._ledger.flow(self._ledger.index.meters.get((switch.dpid, counters.meter_id), 0))
            if not found or counters.byte_in_count == wire.UNSUPPORTED:
                continue
            watch = self._observations.watch(found[1])
            if watch.speedometer and watch.speedometer.is_fresh:
                if counters.meter_id in cleared_s:
                    watch.speedometer.restart(cleared_s[counters.meter_id])
                watch.speedometer.read(counters.byte_in_count, tuning.SPEED_WINDOW_S, now_s)
            elif counters.byte_in_count or not (watch.speedometer and watch.speedometer.counter_bytes):
                watch.speedometer = Speedometer(counters.byte_in_count, now_s, is_fresh=True)
