"""What is asked of each switch about once a second: probes, renewals, port counters, and a look at its table."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from controller.fabric.capacities import Capacities
from controller.fabric.probes import Prober, Traffic
from controller.openflow import wire
from controller.openflow.switch import Switch
from controller.openflow.table import SAMPLE_RULES, FlowTable
from topology.estimator import Estimator, PortDirection
from topology.links import LinkTable, Port

_POLL_S = 1.0
_AUDIT_S = 5.0  # at the least; a large network's audits keep to the budget below
_AUDITED_RULES_PER_S = 200
_COUNTS_PER_S = 50  # switches that are asked how many of our rules they hold


@dataclass
class _Turn:
    table: FlowTable
    poll_s: float
    audited_s: float
    polling: bool = False
    has_answered: bool = False
    counters: dict[int, Any] = field(default_factory=dict)  # the latest, by port
    earlier: dict[int, Any] = field(default_factory=dict)  # of the poll before
    directions: dict[int, tuple[PortDirection, PortDirection]] = field(default_factory=dict)  # out and in, by port


class Chores:
    def __init__(self, links: LinkTable, prober: Prober, estimator: Estimator, capacities: Capacities) -> None:
        self._links = links
        self._prober = prober
        self._estimator = estimator
        self._capacities = capacities
        self._turns: dict[int, _Turn] = {}

    def add(self, table: FlowTable, now_s: float) -> None:
        phase = len(self._turns) * 0.618 % 1  # spreads the switches' chores evenly over time
        self._turns[table.switch.dpid] = _Turn(table, now_s + _POLL_S * phase, now_s)

    def remove(self, switch: Switch) -> None:
        del self._turns[switch.dpid]

    def has_polled(self, switch: Switch) -> bool:
        """Whether it has answered for its ports' counters since it joined, if only to refuse."""
        return switch.dpid in self._turns and self._turns[switch.dpid].has_answered

    def received_bytes(self, port: Port, *, earlier: bool = False) -> int:
        """A port's counter at the latest poll or the one before, or 0 if there is none."""
        turn = self._turns.get(port.dpid)
        counters = turn and (turn.earlier if earlier else turn.counters).get(port.number)
        return counters.rx_bytes if counters and counters.rx_bytes != wire.UNSUPPORTED else 0

    def sent_bytes(self, port: Port) -> int:
        """Likewise, at the latest poll."""
        turn = self._turns.get(port.dpid)
        counters = turn and turn.counters.get(port.number)
        return counters.tx_bytes if counters and counters.tx_bytes != wire.UNSUPPORTED else 0

    def tick(self, now_s: float) -> None:
        for turn in self._turns.values():
            if now_s >= turn.poll_s and not turn.polling:
                self._do(turn, now_s)

    def _do(self, turn: _Turn, now_s: float) -> None:
        table, count = turn.table, len(self._turns)
        turn.poll_s += _POLL_S * ((now_s - turn.poll_s) // _POLL_S + 1)
        turn.polling = True
        self._prober.probe(table.switch, now_s)
        table.renew(now_s)
        table.switch.dialogue.ask(wire.PORT_COUNTERS, partial(self._take_port_counters, turn))
        if (int(turn.poll_s) + table.switch.dpid) % math.ceil(count / _COUNTS_PER_S) == 0:
            table.check(now_s)
        # Each switch has a time of its own in the period, so that audits do not come together.
        period_s = max(_AUDIT_S, min(len(table.held), SAMPLE_RULES) * count / _AUDITED_RULES_PER_S)
        own_s = period_s * (turn.poll_s / _POLL_S % 1)
        if (now_s - own_s) // period_s != (turn.audited_s - own_s) // period_s:
            table.audit_sample()
        turn.audited_s = now_s

    def _take_port_counters(self, turn: _Turn, reply: list[Any] | None, now_s: float) -> None:
        switch, turn.polling, turn.has_answered = turn.table.switch, False, True
        before = turn.earlier = turn.counters
        turn.counters = {counters.port_no: counters for counters in reply or ()}
        for number, counters in turn.counters.items():
            if not switch.is_up(number):
                continue
            if number not in turn.directions:
                port = Port(switch.dpid, number)
                turn.directions[number] = PortDirection(port), PortDirection(port, inbound=True)
            outward, inward = turn.directions[number]
            port = outward.port
            self._read(outward, counters.tx_packets, counters.tx_bytes, now_s)
            if port not in self._links.peer:
                self._read(inward, counters.rx_packets, counters.rx_bytes, now_s)
            old = before.get(number, counters)
            sent = Traffic(counters.tx_packets - old.tx_packets, counters.tx_bytes - old.tx_bytes)
            received = Traffic(counters.rx_packets - old.rx_packets, counters.rx_bytes - old.rx_bytes)
            self._prober.review(port, sent, received, now_s)

    def _read(self, direction: PortDirection, packets: int, total_bytes: int, now_s: float) -> None:
        if total_bytes != wire.UNSUPPORTED:
            if packets != wire.UNSUPPORTED:
                total_bytes = self._capacities.as_full_frames(direction.port, packets, total_bytes)
            self._estimator.read(direction, total_bytes, now_s)
