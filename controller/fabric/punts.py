"""Which packets switches send to the controller, and how many."""

import logging

from controller.openflow.backend import ofp
from controller.openflow.entries import ARP, IPV4, LLDP, Match, Meter, MeterId, Priority, Role, Rule, cookie
from controller.openflow.reconciler import Reconciler
from controller.openflow.switch import Switch
from topology.links import Port

log = logging.getLogger(__name__)

_PRIORITIES = {LLDP: Priority.PROBE, ARP: Priority.PUNT, IPV4: Priority.PUNT}
_SWITCH_LIMIT = Meter(rate=2000, burst=1000, in_packets=True)
_PORT_RATE, _PORT_BURST = 100.0, 400.0  # packets
_MUTE_S = 5.0


class Punts:
    """A meter caps each switch's packet-ins, and a port that floods is muted so that its neighbours are still heard."""

    def __init__(self, reconciler: Reconciler) -> None:
        self._reconciler = reconciler
        self._debts: dict[tuple[Port, int], tuple[float, float]] = {}  # packets, and when they were counted
        self._muted_until_s: dict[tuple[Port, int], float] = {}

    def install(self, switch: Switch) -> None:
        meter = switch.meter_ids[-1] if switch.meters_packets else None
        for key, entry in list(self._reconciler.desired[switch.dpid].items()):
            if entry == _SWITCH_LIMIT:  # a switch can come back with other features
                self._reconciler.want(switch.dpid, key, None)
        if meter:
            self._reconciler.want(switch.dpid, MeterId(meter), _SWITCH_LIMIT)
        rule = Rule(cookie(Role.CONTROL), ofp.OFPP_CONTROLLER, meter=meter)
        for eth_type, priority in _PRIORITIES.items():
            self._reconciler.want(switch.dpid, Match(priority, eth_type=eth_type), rule)

    def admit(self, port: Port, eth_type: int, now_s: float) -> bool:
        """Count a packet-in, and say whether to handle it."""
        source = port, eth_type
        if eth_type not in _PRIORITIES or source in self._muted_until_s:
            return False
        debt, counted_s = self._debts.get(source, (0.0, now_s))
        debt = max(0.0, debt - (now_s - counted_s) * _PORT_RATE) + 1
        self._debts[source] = debt, now_s
        if debt > _PORT_BURST:
            log.warning("port %s floods the controller with type %#06x; muted for %g s", port, eth_type, _MUTE_S)
            self._muted_until_s[source] = now_s + _MUTE_S
            self._set_mute(port, eth_type, Rule(cookie(Role.CONTROL)))
        return debt <= _PORT_BURST

    def tick(self, now_s: float) -> None:
        for source, until_s in list(self._muted_until_s.items()):
            if now_s > until_s:
                del self._muted_until_s[source]
                self._set_mute(*source, None)

    def _set_mute(self, port: Port, eth_type: int, rule: Rule | None) -> None:
        self._reconciler.want(port.dpid, Match(_PRIORITIES[eth_type] + 1, port.number, eth_type), rule)
