"""Which packets switches send to the controller, and how many."""

from collections import defaultdict

from controller.config import TRACE_DSCP
from controller.fabric.debt import Debt
from controller.notices import Notices
from controller.openflow.backend import ofp
from controller.openflow.entries import ARP, IPV4, LLDP, Match, Meter, MeterId, Priority, Role, Rule, cookie
from controller.openflow.fleet import Refusal
from controller.openflow.reconciler import Reconciler
from controller.openflow.switch import Switch
from topology.hosts import HostTable
from topology.links import Port

KINDS = {
    "LLDP": Match(Priority.PROBE, eth_type=LLDP),
    "ARP": Match(Priority.ARP, eth_type=ARP),
    "marked pings": Match(Priority.TRACE, eth_type=IPV4, icmp_dscp=TRACE_DSCP),
    "broadcast, multicast or frames for unknown hosts": Match(Priority.RELAY),
}
_KIND_OF = {match.eth_type: kind for kind, match in KINDS.items()}
_SWITCH_LIMIT = Meter(rate=2000, burst=1000, in_packets=True)
_PORT_RATE, _PORT_BURST = 100.0, 400.0  # packets
_MUTE_S = 5.0
_WATCH_S = 3.0
_MOST_WATCHES = 16  # that one port's frames may cause; each is a rule on every switch


class Punts:
    """A meter caps each switch's packet-ins, and a port that floods is muted so that its neighbours are still heard."""

    def __init__(
        self, switches: dict[int, Switch], hosts: HostTable, reconciler: Reconciler, warnings: Notices
    ) -> None:
        self._switches = switches
        self._hosts = hosts
        self._reconciler = reconciler
        self._warnings = warnings
        self._debts: defaultdict[tuple[Port, str], Debt] = defaultdict(lambda: Debt(_PORT_RATE))  # in packets
        self._muted_until_s: dict[tuple[Port, str], float] = {}
        self._watches: dict[str, tuple[Port | None, float]] = {}  # by MAC: who asked, and until when

    def install(self, switch: Switch) -> None:
        for key, entry in list(self._reconciler.desired[switch.dpid].items()):
            if entry == _SWITCH_LIMIT:  # a switch can come back with other features
                self._reconciler.want(switch.dpid, key, None)
        rule = _punt(switch)
        if rule.meter:
            self._reconciler.want(switch.dpid, MeterId(rule.meter), _SWITCH_LIMIT)
        for match in KINDS.values():
            self._reconciler.want(switch.dpid, match, rule)
        for mac in self._watches:
            self._reconciler.want(switch.dpid, _from(mac), _punt(switch, lapses=True))

    def fall_back(self, refusal: Refusal, _now_s: float) -> bool:
        """Do without the meter of packet-ins, on a switch that refuses it or a rule that uses it."""
        switch, entry = refusal.switch, refusal.entry
        uses_it = isinstance(entry, Rule) and entry.output == ofp.OFPP_CONTROLLER and entry.meter is not None
        if refusal.is_table_full or not (uses_it or entry == _SWITCH_LIMIT):
            return False
        if switch.meters_packets:
            switch.meters_packets = False
            switch.warnings.note("punts", f"it refuses to meter packet-ins ({refusal.cause}), so only ports are capped")
            self.install(switch)
        return True

    def watch(self, mac: str, now_s: float, asker: Port | None = None) -> None:
        """Have an unknown interface's next frames sent to us, which the rules for known hosts would forward."""
        if mac not in self._watches and not (
            asker and sum(by == asker for by, _ in self._watches.values()) >= _MOST_WATCHES
        ):
            self._watches[mac] = asker, now_s + _WATCH_S
            for dpid, switch in self._switches.items():
                self._reconciler.want(dpid, _from(mac), _punt(switch, lapses=True))

    def admit(self, port: Port, eth_type: int | None, now_s: float) -> bool:
        """Count a packet-in of the kind that has this type in `KINDS`, and say whether to handle it."""
        source = port, _KIND_OF[eth_type]
        if source in self._muted_until_s:
            return False
        debt = self._debts[source].add(1, now_s)
        if debt > _PORT_BURST:
            text = f"port {port} sends over {_PORT_RATE:g} frames a second of {source[1]}; muted for {_MUTE_S:g} s"
            self._warnings.note(source, text, now_s + 2 * _MUTE_S)
            self._muted_until_s[source] = now_s + _MUTE_S
            self._set_mute(*source, Rule(cookie(Role.CONTROL), lapses=True))
        return debt <= _PORT_BURST

    def tick(self, now_s: float) -> None:
        for source, until_s in list(self._muted_until_s.items()):
            if now_s > until_s:
                del self._muted_until_s[source]
                self._set_mute(*source, None)
        for mac, (_, until_s) in list(self._watches.items()):
            if now_s > until_s or mac in self._hosts.port_of:
                del self._watches[mac]
                for dpid in list(self._reconciler.desired):
                    self._reconciler.want(dpid, _from(mac), None)

    def _set_mute(self, port: Port, kind: str, rule: Rule | None) -> None:
        match = KINDS[kind]
        self._reconciler.want(port.dpid, match._replace(priority=match.priority + 2, in_port=port.number), rule)


def _punt(switch: Switch, *, lapses: bool = False) -> Rule:
    return Rule(cookie(Role.CONTROL), ofp.OFPP_CONTROLLER, meter=switch.punt_meter, lapses=lapses)


def _from(mac: str) -> Match:
    return Match(Priority.WATCH, eth_src=mac)
