"""Finds the switches that accept meters and ignore them."""

from collections import deque
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from controller.coflows import tuning
from controller.coflows.ledger.ledger import Ledger
from controller.coflows.model.records import FlowRecord
from controller.coflows.tracking.observations import Observations, Source
from controller.fabric.fabric import Fabric
from controller.fabric.view import Hop
from controller.openflow import wire
from controller.openflow.entries import Meter, MeterId
from controller.openflow.reconciler import Reconciler
from controller.openflow.switch import Switch
from controller.openflow.table import FlowTable
from topology.links import Port
from topology.units import format_rate


class _Totals(NamedTuple):
    at_s: float
    allowed_bits: float
    entered_bytes: int  # by the flow's first rule, which may count ahead of the meter
    left_bytes: int  # by its last rule, or by the port if those are one


@dataclass
class _Trial:
    table: FlowTable
    key: MeterId
    hops: tuple[Hop, ...]
    meter: Meter  # at the latest poll
    recent: deque[_Totals] = field(default_factory=deque)  # as far back as the counters may lag
    start: tuple[_Totals, _Totals] | None = None  # what the counts are compared with, and the totals a lag before that


class IdleMeters(Source):
    """A meter is idle if more enters and more leaves than it allows, and it drops nothing.

    No one count proves that. What enters may be dropped, and what leaves may have waited in a queue or be another's.
    Counters that have stood still make one leap, so a switch must be caught twice.
    """

    def __init__(self, fabric: Fabric, ledger: Ledger, observations: Observations, reconciler: Reconciler) -> None:
        self._fabric = fabric
        self._ledger = ledger
        self._observations = observations
        self._tables = reconciler.tables
        self._trials: dict[int, _Trial] = {}  # by serial
        self._caught_s: WeakKeyDictionary[Switch, float] = WeakKeyDictionary()

    def poll(self, period_s: float, now_s: float) -> None:
        earlier, self._trials = self._trials, {}
        for (dpid, number), serial in self._ledger.index.meters.items():
            table, found, key = self._tables.get(dpid), self._ledger.flow(serial), MeterId(number)
            if not (table and found and (route := found[1].route) and found[1].limit_bps < route.line_bps):
                continue
            if isinstance(meter := table.held.get(key), Meter):
                trial = earlier.get(serial)
                if not (trial and (trial.table, trial.key, trial.hops) == (table, key, route.hops)):
                    trial = _Trial(table, key, route.hops, meter)
                self._trials[serial] = trial
                self._judge(trial, meter, self._totals(trial, found[1], now_s), period_s)
                trial.meter = meter

    def _totals(self, trial: _Trial, flow: FlowRecord, now_s: float) -> _Totals:
        watch, allowed_bits = self._observations.watch(flow), trial.table.allowed_bits(trial.key, now_s)
        last_bytes = (watch.by_switches or flow.progress).reading.wire_bytes
        if len(trial.hops) > 1:
            return _Totals(now_s, allowed_bits, watch.all_entered_bytes, last_bytes)
        dpid, _, out_port = trial.hops[0]
        return _Totals(now_s, allowed_bits, last_bytes, self._fabric.chores.sent_bytes(Port(dpid, out_port)))

    def _judge(self, trial: _Trial, meter: Meter, now: _Totals, period_s: float) -> None:
        switch, last, recent = trial.table.switch, self._fabric.switches.get(trial.hops[-1].dpid), trial.recent
        is_prompt = switch.counts_promptly and last and last.counts_promptly
        lag_s = period_s + (tuning.STALL_S if is_prompt else tuning.SLOW_COUNTER_LAG_S)
        if recent and now.allowed_bits < recent[-1].allowed_bits:  # someone has deleted the meter, and its total too
            recent.clear()
        recent.append(now)
        while len(recent) > 1 and recent[1].at_s <= now.at_s - lag_s:
            recent.popleft()
        if now.at_s < max(recent[0].at_s, self._fabric.stalled_s, self._caught_s.get(switch, 0.0)) + lag_s:
            trial.start = None
            return
        first, before = trial.start = trial.start or (now, recent[0])
        elapsed_s, allowed_bits = now.at_s - first.at_s, now.allowed_bits - first.allowed_bits
        passed_bits = 8 * min(now.entered_bytes - first.entered_bytes, now.left_bytes - first.left_bytes)
        if passed_bits > tuning.EXCESS * (now.allowed_bits - before.allowed_bits + meter.burst * 1000):
            if meter is trial.meter:  # or else a change has just cleared its count of drops
                seen = f"one of {format_rate(allowed_bits / elapsed_s)} passed {format_rate(passed_bits / elapsed_s)}"
                conclude = partial(self._conclude, trial, meter, seen, now.at_s)
                switch.dialogue.ask(wire.meter_counters(trial.key.number), conclude)
                trial.start = None
        elif elapsed_s > lag_s and passed_bits < allowed_bits:  # what it has left unused is no credit
            trial.start = None

    def _conclude(
        self, trial: _Trial, meter: Meter, seen: str, asked_s: float, reply: list[Any] | None, now_s: float
    ) -> None:
        if trial.table.held.get(trial.key) is not meter:
            return
        switch = trial.table.switch
        counts = [(band.packet_band_count, band.byte_band_count) for each in reply or () for band in each.band_stats]
        drops = {count for pair in counts for count in pair} - {wire.UNSUPPORTED}
        is_idle = drops == {0} or (not drops and len(trial.hops) > 1)  # a port's count may be of other traffic
        if not is_idle:
            self._caught_s.pop(switch, None)
        elif self._caught_s.setdefault(switch, now_s) < asked_s:
            switch.polices = False
            text = f"it accepts meters and ignores them ({seen}), so it does not police the flows that enter at it"
            switch.warnings.note("meters", f"{text}; pace the senders, or use enforcement = priorities")
