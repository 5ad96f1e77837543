"""The network as the controller knows it: switches, links, hosts, capacities and load."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from controller.config import Config
from controller.fabric.capacities import Capacities, names_of
from controller.fabric.forwarding import Forwarding
from controller.fabric.neighbours import Neighbours
from controller.fabric.probes import Prober
from controller.fabric.punts import Punts
from controller.fabric.view import View
from controller.openflow import wire
from controller.openflow.entries import ARP, IPV4, LLDP, Role, Rule, address_in, split_cookie
from controller.openflow.fleet import Fleet
from controller.openflow.reconciler import Reconciler
from controller.openflow.switch import Switch
from controller.openflow.table import SAMPLE_RULES, FlowTable
from controller.ports.messages import FactsLearned, Interface, PortFacts, QueuesApplied
from topology.estimator import Estimator, PortDirection
from topology.hosts import HostTable
from topology.links import LinkTable, Port

log = logging.getLogger(__name__)

_POLL_S = 1.0
_AUDIT_S = 5.0  # at the least; a large network's audits keep to the budget below
_AUDITED_RULES_PER_S = 200
_COUNTS_PER_S = 50  # switches that are asked how many of our rules they hold
_BUSY_PACKETS = 20  # in one poll: far more than probes alone
_VLAN_TAGS = (0x8100, 0x88A8)


@dataclass
class _Chores:
    poll_s: float
    audited_s: float
    polling: bool = False
    received_packets: dict[int, int] = field(default_factory=dict)


class Fabric:
    """Observes the fleet, and keeps ordinary traffic flowing."""

    def __init__(self, config: Config, reconciler: Reconciler, watch: Callable[[Mapping[Port, Interface]], None]):
        self.fleet = Fleet(reconciler, self)
        self.switches = self.fleet.switches
        self.wants_queues = bool(config.ovsdb) and config.enforcement in ("auto", "queues")
        self.unqueued: Mapping[Port, str] = {}  # the ports that have refused their queues, and why
        self.links = LinkTable()
        self.hosts = HostTable()
        self.estimator = Estimator()
        self.capacities = Capacities(config.capacities, config.assumed_capacity)
        self.neighbours = Neighbours(self.switches, self.links, self.hosts)
        self._prober = Prober(self.switches, self.links, self.hosts)
        self._punts = Punts(reconciler)
        self._forwarding = Forwarding(self.switches, self.links, self.hosts, reconciler)
        self._reconciler = reconciler
        self._watch = watch
        self._chores: dict[int, _Chores] = {}
        self._unread_ports: set[Port] = set()
        self._ports_version = self._watched_version = self._facts_version = 0
        self._forwarded_s = 0.0
        self._view: tuple[object, View] | None = None

    @property
    def version(self) -> object:
        """Differs whenever the view would."""
        return self.links.version, self.hosts.version, self._ports_version, self._facts_version

    @property
    def view(self) -> View:
        if self._view is None or self._view[0] != self.version:
            self._view = self.version, View(self.switches, self.links, self.hosts.by_ip, self.capacities)
        return self._view[1]

    @property
    def knows_capacities(self) -> bool:
        return not self._unread_ports

    @property
    def is_settled(self) -> bool:
        idle = self._reconciler.is_idle
        return idle and self.fleet.all_ready and self._forwarding.is_current and self.knows_capacities

    @property
    def warnings(self) -> list[str]:
        warnings = self.fleet.warnings
        warnings += [f"switch {s.id}: {text}" for s in self.switches.values() for text in s.warnings.values()]
        warnings += [f"port {port} has no queues: {why}" for port, why in self.unqueued.items()]
        known = {name for switch in self.switches.values() for name in names_of(switch)}
        strangers = sorted(name for name in self.capacities.stated_names - known if name.count(".") != 3)
        if strangers:
            warnings.append(f"the capacities file names switches that are not connected: {', '.join(strangers[:20])}")
        return warnings

    def tick(self, now_s: float) -> None:
        self.fleet.tick(now_s)
        self._punts.tick(now_s)
        self.neighbours.ask(now_s)
        if self._watched_version != self._ports_version:
            self._watched_version = self._ports_version
            ports = ((s.dpid, number, state) for s in self.switches.values() for number, state in s.ports.items())
            self._watch({Port(dpid, number): Interface(state.name, state.mac) for dpid, number, state in ports})
        # Recomputing a large network's paths for each link in a burst would leave no time to discover the rest.
        if not self._forwarding.is_current and now_s - self._forwarded_s > len(self.switches) * 0.002:
            self._forwarded_s = now_s
            self._forwarding.update()
        for dpid, chores in self._chores.items():
            if now_s >= chores.poll_s and not chores.polling:
                self._do_chores(self._reconciler.tables[dpid], chores, now_s)

    def learn_facts(self, learned: FactsLearned) -> None:
        self.capacities.facts.update(learned.facts)
        self._unread_ports -= learned.facts.keys()
        self._facts_version += 1

    def learn_refusals(self, applied: QueuesApplied) -> None:
        for port in applied.failed.keys() - self.unqueued.keys():
            log.warning("port %s has no queues: %s", port, applied.failed[port])
        self.unqueued = dict(applied.failed)

    def may_have_queues(self, port: Port) -> bool:
        return self.wants_queues and not self.capacities.facts.get(port, PortFacts()).no_queues

    def switch_joined(self, table: FlowTable, now_s: float) -> None:
        switch = table.switch
        phase = len(self._chores) * 0.618 % 1  # spreads the switches' chores evenly over time
        self._chores[switch.dpid] = _Chores(now_s + _POLL_S * phase, now_s)
        self._punts.install(switch)
        self._reconciler.step(now_s)  # so that the answers to the first probes find a rule
        for number in switch.ports:
            self.port_changed(Port(switch.dpid, number), now_s)
        self._ports_version += 1
        for entry in table.held.values():
            if isinstance(entry, Rule) and split_cookie(entry.cookie)[0] == Role.FORWARD:
                ip = address_in(entry.cookie)
                if ip not in self.hosts.by_ip and entry.output:
                    self.neighbours.search(ip, now_s)

    def switch_left(self, switch: Switch, now_s: float) -> None:
        del self._chores[switch.dpid]
        self._ports_version += 1
        for number in switch.ports:
            self._forget(Port(switch.dpid, number), "its switch has gone")

    def port_changed(self, port: Port, now_s: float) -> None:
        self._ports_version += 1
        if not self.switches[port.dpid].is_up(port.number):
            self._forget(port, "its port is down")
            return
        if port not in self.capacities.facts:
            self._unread_ports.add(port)
        self._prober.send(port, now_s)

    def packet_came(self, port: Port, frame: bytes, now_s: float) -> None:
        eth_type = int.from_bytes(frame[12:14])
        # A switch goes by the type behind a VLAN tag. We serve no tagged frame, but it counts against its port.
        matched_type = int.from_bytes(frame[16:18]) if eth_type in _VLAN_TAGS else eth_type
        # Muting a link would cut off its probes; what comes over one has been let in at an edge already.
        if port not in self.links.peer and not self._punts.admit(port, matched_type, now_s):
            return
        if eth_type == LLDP:
            self._prober.receive(port, frame, now_s)
        elif eth_type == ARP:
            self.neighbours.receive_arp(port, frame, now_s)
        elif eth_type == IPV4:
            self.neighbours.receive_ipv4(port, frame, now_s)

    def _forget(self, port: Port, why: str) -> None:
        self._prober.drop(port, why)
        self.hosts.drop(port)
        self.estimator.drop(port)
        self._unread_ports.discard(port)

    def _do_chores(self, table: FlowTable, chores: _Chores, now_s: float) -> None:
        chores.poll_s += _POLL_S * ((now_s - chores.poll_s) // _POLL_S + 1)
        chores.polling = True
        self._prober.probe(table.switch, now_s)
        table.switch.dialogue.ask(wire.PORT_COUNTERS, partial(self._take_port_counters, table.switch, chores))
        if (int(chores.poll_s) + table.switch.dpid) % math.ceil(len(self.switches) / _COUNTS_PER_S) == 0:
            table.check(now_s)
        # Each switch has a turn of its own in the period, so that audits do not come together.
        period_s = max(_AUDIT_S, min(len(table.held), SAMPLE_RULES) * len(self.switches) / _AUDITED_RULES_PER_S)
        turn_s = period_s * (chores.poll_s / _POLL_S % 1)
        if (now_s - turn_s) // period_s != (chores.audited_s - turn_s) // period_s:
            table.audit_sample()
        chores.audited_s = now_s

    def _take_port_counters(self, switch: Switch, chores: _Chores, reply: list[Any] | None, now_s: float) -> None:
        chores.polling = False
        before, chores.received_packets = chores.received_packets, {c.port_no: c.rx_packets for c in reply or ()}
        for counters in reply or ():
            port = Port(switch.dpid, counters.port_no)
            if not switch.is_up(port.number):
                continue
            if counters.tx_bytes != wire.UNSUPPORTED:
                self.estimator.read(PortDirection(port), counters.tx_bytes, now_s)
            if port in self.links.peer:
                busy = counters.rx_packets - before.get(port.number, 0) > _BUSY_PACKETS
                self._prober.review(port, busy, now_s)
            elif counters.rx_bytes != wire.UNSUPPORTED:
                self.estimator.read(PortDirection(port, inbound=True), counters.rx_bytes, now_s)
