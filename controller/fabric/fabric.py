"""The network as the controller knows it: switches, links, hosts, capacities and load."""

import logging
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping

from controller.config import TRACE_DSCP, Config
from controller.fabric.agents import Agents
from controller.fabric.attachments import Attachments
from controller.fabric.capacities import Capacities, Capacity, names_of
from controller.fabric.chores import Chores
from controller.fabric.deaf_ports import deaf_warnings, find_deaf
from controller.fabric.edges import Edges
from controller.fabric.forwarding import Forwarding
from controller.fabric.frames import NO_IP, Head, Ping, is_group
from controller.fabric.gateways import Gateways
from controller.fabric.neighbours import Neighbours
from controller.fabric.outages import Outages
from controller.fabric.paths import Drains, Paths
from controller.fabric.probes import Prober
from controller.fabric.punts import Punts
from controller.fabric.relay import Relay
from controller.fabric.stated import StatedView
from controller.fabric.view import View
from controller.fabric.vlan_guards import VlanGuards
from controller.fabric.ways import Ways
from controller.notices import Notices
from controller.openflow.entries import ARP, IPV4, LLDP, Match, Role, Rule, address_in, split_cookie
from controller.openflow.fleet import Fleet
from controller.openflow.reconciler import Reconciler
from controller.openflow.switch import Switch
from controller.openflow.table import FlowTable
from controller.ports.messages import FactsLearned, Interface, PortFacts, QueuesApplied
from topology.estimator import Estimator
from topology.hosts import HostTable
from topology.links import LinkTable, Port
from topology.units import format_rate

log = logging.getLogger(__name__)

_ETHERNET_BYTES = 14
_IN_BAND = (
    "in-band control is on, whose hidden rules flood in a network with loops; "
    "run ovs-vsctl set {} connection-mode=out-of-band"
)
_IN_BAND_ROWS = {"controller": "controller BRIDGE", "manager": "manager TARGET"}


class Fabric:
    """Observes the fleet, and keeps ordinary traffic flowing. If it `is_stated`, a file gives the view instead."""

    def __init__(self, config: Config, reconciler: Reconciler, watch: Callable[[Mapping[Port, Interface]], None]):
        self.fleet = Fleet(reconciler, self)
        self.switches = self.fleet.switches
        self.wants_queues = bool(config.ovsdb) and config.enforcement in ("auto", "queues", "priorities")
        self.unqueued: Mapping[Port, str] = {}  # the ports that have refused their queues, and why
        self.unmarking: frozenset[int] = frozenset()  # the switches that have refused to mark packets
        self.stalled_s = 0.0  # when the event loop last came out of a stall
        self.links = LinkTable()
        self.drains: Drains = {}  # a change makes a new mapping
        self._paths: tuple[int, Drains, Paths] = -1, self.drains, Paths({}, ())
        self.hosts = HostTable()
        self.outages = Outages(self.switches, self.links, self.hosts)
        self.estimator = Estimator()
        self.capacities = Capacities(config.capacities, config.assumed_capacity, config.mtu)
        self.notices = Notices()
        self._gateways = Gateways(config.gateways)
        self._edges = Edges(self.switches, self.links)
        self.neighbours = Neighbours(self._edges, self.hosts, self._gateways, self.notices)
        self.attachments = Attachments(self.hosts, self.capacities.facts, self.notices)
        self.ways = Ways(self._edges, self.hosts, self._gateways)
        self._prober = Prober(self.switches, self.links, self.hosts, self.neighbours.search, self.notices)
        self.chores = Chores(self.links, self._prober, self.estimator, self.capacities)
        self._punts = Punts(self.switches, self.hosts, reconciler, self.notices)
        self._relay = Relay(
            self._edges, self.hosts, self.neighbours, self._gateways, self._punts, self._prober, self.notices
        )
        self._forwarding = Forwarding(
            self.switches, lambda: self.paths, self._edges, self.hosts, self._gateways, reconciler
        )
        self._guards = VlanGuards(self._edges, self.hosts, reconciler, self.notices)
        self.fleet.fallbacks += self._punts.fall_back, self._forwarding.fall_back
        self._reconciler = reconciler
        self._watch = watch
        self._unread_ports: set[Port] = set()
        self._ports_version = self._watched_version = self._facts_version = 0
        self._forwarded_s = 0.0
        self._view: tuple[object, View] | None = None
        self._stated = StatedView(config.network) if config.network else None
        self.is_stated = self._stated is not None
        dscp = config.dscp if config.is_classed else ()
        self.agents = Agents(dscp, lambda: self.addresses, self.notices, is_complete=self.is_stated)
        self.agents.on_joined = self._find_host
        self._needs_marks = config.is_classed
        self._deaf: tuple[View | None, Mapping[Port, str]] = None, {}

    @property
    def version(self) -> object:
        """Differs whenever the view or the deaf ports would."""
        return self.paths, self.hosts.version, self.ways.version, self._ports_version, self._facts_version

    @property
    def paths(self) -> Paths:
        """One object until the links or the drains change."""
        if self._paths[0] != self.links.version or self._paths[1] is not self.drains:
            self._paths = self.links.version, self.drains, Paths(self.links.peer, self.drains)
        return self._paths[2]

    @property
    def addresses(self) -> Collection[str]:
        """Those of the known hosts. Any thread may look one up."""
        return self._stated.addresses if self._stated else self.hosts.by_ip

    @property
    def view(self) -> View:
        if self._stated:
            return self._stated
        if self._view is None or self._view[0] != self.version:
            tables = self.switches, self.links, self.hosts, self.capacities
            self._view = self.version, View(*tables, self.ways, self._gateways, self.paths, self._edges.vlans)
        return self._view[1]

    @property
    def deaf(self) -> Mapping[Port, str]:
        """Under `priorities`, the ports where marks are seen to do nothing, and why. One object until they change."""
        if self._needs_marks and self._deaf[0] is not self.view:
            found = find_deaf(self.view, self.capacities.facts, self.unqueued, wants_queues=self.wants_queues)
            self._deaf = self.view, self._deaf[1] if found == self._deaf[1] else found
        return self._deaf[1]

    @property
    def knows_capacities(self) -> bool:
        return not self._unread_ports

    @property
    def is_settled(self) -> bool:
        idle = self._reconciler.is_idle
        return idle and self.fleet.all_ready and self._forwarding.is_current and self.knows_capacities

    @property
    def warnings(self) -> list[str]:
        warnings = self.fleet.warnings.texts + self.notices.texts
        warnings += [f"switch {self.switches[dpid].id}: {text}" for dpid, text in self.switch_warnings()]
        warnings += [f"port {port} has no queues: {why}" for port, why in self.unqueued.items()]
        known = {name for switch in self.switches.values() for name in names_of(switch)}
        strangers = sorted(name for name in self.capacities.stated_names - known if name.count(".") != 3)
        if strangers:
            warnings.append(f"the capacities file names switches that are not connected: {', '.join(strangers[:20])}")
        return warnings

    def switch_warnings(self) -> Iterator[tuple[int, str]]:
        """Each with its switch's dpid."""
        yield from ((dpid, text) for dpid, switch in self.switches.items() for text in switch.warnings.texts)
        yield from deaf_warnings(self.deaf)
        yield from self.attachments.bond_warnings()
        for dpid, switch in self.switches.items():
            known = filter(None, (self.capacities.facts.get(Port(dpid, number)) for number in switch.ports))
            if table := next((facts.in_band_for for facts in known if facts.in_band_for), None):
                yield dpid, _IN_BAND.format(_IN_BAND_ROWS[table])
        guesses = defaultdict(list)
        for link in self.view.links if self.knows_capacities else ():
            if link.capacity.doubt and link.source_port:
                guesses[link.source_port.dpid, link.capacity].append(link.source_port.number)
        for (dpid, capacity), numbers in guesses.items():
            ports = f"port{'s' * (len(set(numbers)) > 1)} {', '.join(map(str, sorted(set(numbers))))}"
            guess = f"{format_rate(capacity.bps)} is only a guess for {ports}, as {capacity.doubt}"
            yield dpid, f"{guess}{', so there are no queues' * self.wants_queues}; state it in the capacities file"

    def tick(self, now_s: float) -> None:
        self.fleet.tick(now_s)
        self.agents.tick(now_s)
        self.notices.tick(now_s)
        self.ways.tick(now_s)
        self._punts.tick(now_s)
        self.outages.follow(self.version, now_s)
        self.neighbours.ask(now_s)
        if self._watched_version != self._ports_version:
            self._watched_version = self._ports_version
            ports = ((s.dpid, number, state) for s in self.switches.values() for number, state in s.ports.items())
            self._watch({Port(dpid, number): Interface(state.name, state.mac) for dpid, number, state in ports})
        self._guards.update(now_s)
        # Recomputing a large network's paths for each link in a burst would leave no time to discover the rest.
        if not self._forwarding.is_current and now_s - self._forwarded_s > len(self.switches) * 0.002:
            self._forwarded_s = now_s
            self._forwarding.update()

    def excuse_stall(self, now_s: float) -> None:
        """We have not listened for a while, so silence until now says nothing of a link or a flow."""
        self.stalled_s = now_s
        self._prober.forgive()

    def listening_since_s(self, switch: Switch) -> float:
        """From when we have heard a switch without a break."""
        return math.inf if switch.ready_s is None else max(switch.ready_s, self.stalled_s)

    def restate(self, config: Config) -> None:
        """Take the operator's files, which have been read again."""
        self.capacities.state(config.capacities, config.assumed_capacity)
        self._stated = StatedView(config.network) if config.network else None
        self._facts_version += 1

    def learn_facts(self, learned: FactsLearned) -> None:
        self.capacities.facts.update(learned.facts)
        self._edges.follow_vlans({port: facts.vlan for port, facts in learned.facts.items()})
        self.attachments.follow_facts(learned.facts)
        self._unread_ports -= learned.facts.keys()
        self._facts_version += 1

    def learn_refusals(self, applied: QueuesApplied) -> None:
        for port in applied.failed.keys() - self.unqueued.keys():
            log.warning("port %s has no queues: %s", port, applied.failed[port])
        if self._needs_marks and applied.failed != self.unqueued:
            self._facts_version += 1
        self.unqueued = dict(applied.failed)

    def may_have_queues(self, port: Port | None, capacity: Capacity) -> bool:
        """Queues would shape the whole port to its capacity, so that must not be a guess."""
        if not self.wants_queues or port is None or capacity.doubt:
            return False
        return not self.capacities.facts.get(port, PortFacts()).no_queues

    def stop_marking(self, switch: Switch, cause: str) -> None:
        self.unmarking |= {switch.dpid}
        text = (
            f"it cannot set the DSCP ({cause}), so the flows that enter at it have no class; use enforcement = meters"
        )
        switch.warnings.note("marks", text)

    def switch_joined(self, table: FlowTable, now_s: float) -> None:
        switch = table.switch
        self.chores.add(table, now_s)
        self._punts.install(switch)
        self._reconciler.step(now_s)  # so that the answers to the first probes find a rule
        for number in switch.ports:
            self.port_changed(Port(switch.dpid, number), now_s)
        self._follow_ports()
        for address in self.agents.by_address:  # they may have connected first
            self._find_host(address, now_s)
        for key, entry in table.held.items():
            if isinstance(key, Match) and isinstance(entry, Rule) and split_cookie(entry.cookie)[0] == Role.FORWARD:
                ip = address_in(entry.cookie)
                if ip == NO_IP and key.eth_dst and key.eth_dst not in self.hosts.port_of:
                    self._punts.watch(key.eth_dst, now_s)
                elif ip != NO_IP and ip not in self.hosts.by_ip and entry.output:
                    self.neighbours.search(ip, now_s)

    def switch_left(self, switch: Switch, now_s: float) -> None:
        self.chores.remove(switch)
        if switch.dpid in self.unmarking:
            self.unmarking -= {switch.dpid}
        self._follow_ports()
        for number in switch.ports:
            self._forget(Port(switch.dpid, number), "its switch has gone")

    def port_changed(self, port: Port, now_s: float) -> None:
        self._follow_ports()
        if not self.switches[port.dpid].is_up(port.number):
            self._forget(port, "its port is down")
            return
        if port not in self.capacities.facts:
            self._unread_ports.add(port)
        self._prober.send(port, now_s)

    def packet_came(self, port: Port, frame: bytes, now_s: float, *, is_copy: bool = False) -> None:
        """Of a frame that `is_copy`, the switch has forwarded the original."""
        if len(frame) < _ETHERNET_BYTES:
            return
        head, is_at_edge = Head.of(frame), port not in self.links.peer
        ping = Ping.of(frame)
        if ping and self.ways.is_ours(ping):  # these do not count against a router's port, which passes them all
            if not is_at_edge:
                self._relay.receive(port, head, frame, now_s, is_at_edge=False)
            elif self.ways.receive(port, head, ping, now_s):
                question = ping._replace(is_reply=False).frame(head.src, head.dst)
                self._relay.receive(port, head, question, now_s, is_at_edge=False)
            return
        kind = head.eth_type if head.eth_type in (LLDP, ARP) else IPV4 if ping and ping.dscp == TRACE_DSCP else None
        # Muting a link would cut off its probes; what comes over one has been let in at an edge already.
        if is_at_edge and not self._punts.admit(port, kind, now_s):
            return
        if is_at_edge and not self._relay.is_echo(port, frame):
            self.attachments.hear(port, head, frame, now_s)
        if kind == LLDP:
            self._prober.receive(port, frame, now_s)
        elif kind != ARP or head.vlan is not None:
            self._relay.receive(port, head, frame, now_s, is_at_edge=is_at_edge)
        else:
            if is_at_edge:
                self.neighbours.receive(port, head, frame, now_s, is_copy=is_copy)
            if not (is_copy or is_group(head.dst)):  # it has outrun the rules for its host, like any other unicast
                self._relay.receive(port, head, frame, now_s, is_at_edge=False)

    def _find_host(self, address: str, now_s: float) -> None:
        if address not in self.addresses:
            self.neighbours.search_anew(address, now_s)

    def _follow_ports(self) -> None:
        self._ports_version += 1
        self._edges.follow_ports()

    def _forget(self, port: Port, why: str) -> None:
        self._prober.drop(port, why)
        self.hosts.drop(port)
        self.attachments.drop(port)
        self.estimator.drop(port)
        self._unread_ports.discard(port)
