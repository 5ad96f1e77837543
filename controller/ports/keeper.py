"""The thread that learns the rates of switch ports and keeps their queues."""

import logging
import selectors
import socket
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from controller.ports.bucket import widen_bucket
from controller.ports.deafness import ONE_QUEUE, why_bridge_port_is_deaf, why_device_is_deaf
from controller.ports.devices import Devices
from controller.ports.facts import bridge_port_facts
from controller.ports.messages import FactsLearned, Interface, PortFacts, PortQueues, QueuesApplied
from controller.ports.queues import PATIENCE_S, Server
from controller.ports.warden import Leases
from corba.linux.netlink import Netlink
from corba.linux.speed import read_speed
from corba.linux.tree import OVS_TOP_CLASS
from topology.links import Port

log = logging.getLogger(__name__)

TICK_S = 0.1
PORTS_AT_A_TIME = 250  # whose facts are read between two looks at the queues


class Want(NamedTuple):
    revision: int
    ports: Mapping[Port, PortQueues]


class PortKeeper:
    """Follows `watch` and `want`, of which only the latest calls matter, and calls `report` from its own thread.

    The thread waits only on sockets, so it may be a native one or one of eventlet's.
    """

    def __init__(self, ovsdb: Sequence[str], report: Callable[[FactsLearned | QueuesApplied], None]) -> None:
        self._servers = [Server(address) for address in dict.fromkeys(ovsdb)]
        self._report = report
        self._thread = threading.Thread(target=self._run, name="ports", daemon=True)
        self._wake_sender, self._wake_receiver = socket.socketpair()
        self._wake_sender.setblocking(False)
        self._wake_receiver.setblocking(False)
        self._netlink: Netlink | None = None
        self._leases = Leases()

        # Callers replace these whole, and the thread only reads them.
        self._latest_watch: Mapping[Port, Interface] = {}
        self._latest_want: Want | None = None
        self._stopping = False

        self._watched: Mapping[Port, Interface] = {}
        self._dpids: set[int] = set()
        self._facts: dict[Port, PortFacts] = {}
        self._unread: dict[Port, None] = {}  # in order of waiting
        self._want: Want | None = None
        self._answered = True
        self._applied: QueuesApplied | None = None

    def start(self) -> None:
        self._thread.start()

    def watch(self, ports: Mapping[Port, Interface]) -> None:
        """Report the facts of these ports, now and when they change."""
        self._latest_watch = dict(ports)
        self._wake()

    def want(self, revision: int, ports: Mapping[Port, PortQueues]) -> None:
        """Have these queues and no others. Until the first call, those of an earlier controller stay."""
        self._latest_want = Want(revision, {port: wanted for port, wanted in ports.items() if wanted.queues})
        self._wake()

    def stop(self) -> None:
        """Leave the ports as they were found, and wait for that, though not for a switch that does not answer."""
        self._stopping = True
        self._wake()
        if self._thread.is_alive():
            self._thread.join(2 * PATIENCE_S)

    def _wake(self) -> None:
        with suppress(OSError):  # a wake-up is pending already, or we have stopped
            self._wake_sender.send(b"\0")

    def _run(self) -> None:
        with suppress(OSError):  # not Linux: no port is local
            self._netlink = Netlink()
            # Open vSwitch sets the class of every queue again at each change. The top class's news says as much.
            self._netlink.mute_classes_under(OVS_TOP_CLASS)
        while True:
            try:
                if not self._turn():
                    break
                self._wait()
            except Exception:
                log.exception("The port keeper failed")
                if self._stopping:
                    break
                time.sleep(1)
        connections = (server.connection for server in self._servers)
        for closable in (self._netlink, self._wake_sender, self._wake_receiver, *connections):
            if closable:
                closable.close()

    def _turn(self) -> bool:
        """Do what there is to do. Return False once we have stopped."""
        now_s = time.monotonic()
        stopping = self._stopping
        self._follow_watch()
        self._follow_changes(now_s)
        if stopping:
            return self._latest_want is not None and self._reconcile({}, now_s) is None
        self._keep_queues(now_s)
        if self._netlink and self._netlink.may_change:
            self._leases.renew((interface for server in self._servers for interface in server.steered()), now_s)
        self._read_facts()
        return True

    def _wait(self) -> None:
        busy = (self._answered and self._want is not self._latest_want) or any(map(self._readable, self._unread))
        with selectors.DefaultSelector() as selector:
            selector.register(self._wake_receiver, selectors.EVENT_READ)
            # While Open vSwitch acts, each port that it sets would wake us; its word that it has done is enough.
            if self._netlink and all(s.connection.settled or not s.connection.live for s in self._servers):
                selector.register(self._netlink.news, selectors.EVENT_READ)
            for server in self._servers:
                if server.connection.socket:
                    writing = selectors.EVENT_WRITE if server.connection.has_output else 0
                    selector.register(server.connection.socket, selectors.EVENT_READ | writing)
            selector.select(0 if busy and not self._stopping else TICK_S)
        with suppress(BlockingIOError):
            self._wake_receiver.recv(1 << 16)

    def _follow_watch(self) -> None:
        ports = self._latest_watch
        if ports is self._watched:
            return
        fresh = dict.fromkeys(port for port, interface in ports.items() if self._watched.get(port) != interface)
        self._unread = fresh | {port: None for port in self._unread if port in ports}
        self._facts = {port: facts for port, facts in self._facts.items() if port in ports and port not in fresh}
        self._dpids.update(port.dpid for port in fresh)
        self._watched = ports

    def _follow_changes(self, now_s: float) -> None:
        if self._netlink:
            self._follow_tc(self._netlink)
        for server in self._servers:
            connection = server.connection
            was = connection.live, connection.away
            if changes := connection.poll(now_s):
                self._mark(server.inventory.update(changes))
            if (connection.live, connection.away) != was:
                self._mark(None)

    def _follow_tc(self, netlink: Netlink) -> None:
        news = netlink.read_news(OVS_TOP_CLASS)
        for name, (index, tops) in news.changes.items():
            if any(server.has_queues(name) for server in self._servers):
                with suppress(OSError):  # the class has gone, or we may not change it
                    widen_bucket(netlink, index, tops)
        # Open vSwitch sets our top classes again at each change, which says nothing of a port's own rate.
        names = set(news.changes).difference(*(server.inventory.holds for server in self._servers))
        self._mark(None if news.overflowed else names | news.links)

    def _mark(self, names: set[str] | None) -> None:
        """Read the facts of the interfaces in `names` again, or of all."""
        if names != set():
            marked = (port for port, interface in self._watched.items() if names is None or interface.name in names)
            self._unread.update(dict.fromkeys(marked))

    def _keep_queues(self, now_s: float) -> None:
        # A revision is seen through before the next is begun, or a stream of them would never be answered.
        if self._answered and self._want is not self._latest_want:
            self._want, self._answered = self._latest_want, False
        if self._want is None:
            return
        self._dpids.update(port.dpid for port in self._want.ports)
        if (failed := self._reconcile(self._want.ports, now_s)) is None:
            return
        applied = QueuesApplied(self._want.revision, failed)
        if not self._answered or applied != self._applied:
            self._answered, self._applied = True, applied
            self._report(applied)

    def _reconcile(self, wanted: Mapping[Port, PortQueues], now_s: float) -> dict[Port, str] | None:
        """Take a step on every server. Once none is left, return the ports that failed."""
        devices = Devices(self._netlink)
        failed = {}
        ports: dict[Server, dict[str, Port]] = {server: {} for server in self._servers}
        for port in wanted:
            if server := self._server_of(port):
                ports[server][server.inventory.names[port]] = port
            else:
                failed[port] = self._why_unknown()
        done = True
        for server, by_name in ports.items():
            queues = {name: wanted[port] for name, port in by_name.items()}
            if (outcome := server.reconcile(queues, self._dpids, devices, now_s)) is None:
                done = False
            else:
                failed.update({by_name[name]: why for name, why in outcome.items()})
        return failed if done else None

    def _read_facts(self) -> None:
        devices = Devices(self._netlink)
        learned = {}
        for port in list(islice(filter(self._readable, self._unread), PORTS_AT_A_TIME)):
            facts = self._facts_of(port, devices)
            del self._unread[port]
            if facts != self._facts.get(port):
                learned[port] = self._facts[port] = facts
        if learned:
            self._report(FactsLearned(learned))

    def _readable(self, port: Port) -> bool:
        """Whether we know if the port's qdisc is its own or ours, which only OVSDB can say."""
        if server := self._server_of(port):
            return not server.connection.transacting
        return all(server.connection.live or server.connection.away for server in self._servers)

    def _facts_of(self, port: Port, devices: Devices) -> PortFacts:
        device = devices.find(self._watched[port])
        speed_bps, is_virtual = read_speed(self._watched[port].name) if device else (None, False)
        server = self._server_of(port)
        if server and (bridge_port := server.inventory.port(server.inventory.names[port])):
            facts = bridge_port_facts(server.inventory, bridge_port, device)
            in_band_for = server.inventory.in_band.get(port.dpid)
            no_queues = facts.no_queues or server.connection.away
            facts = replace(facts, no_queues=no_queues, in_band_for=in_band_for)
            facts = replace(facts, vlan=bridge_port.vlan, bond=bridge_port.bond)
            deaf = why_bridge_port_is_deaf(server.inventory, bridge_port, device, is_virtual=is_virtual)
        else:
            facts = PortFacts(tc_bps=device.tree.rate_bps if device else None, no_queues=self._why_unknown())
            deaf = why_device_is_deaf(device, is_virtual=is_virtual)
        # While its server is away, a port may still have our queues, which on the kernel datapath need no filter.
        if any(each.connection.away for each in ([server] if server else self._servers)):
            deaf = deaf if deaf == ONE_QUEUE else None
        return replace(facts, speed_bps=speed_bps, is_virtual=is_virtual, deaf=deaf)

    def _server_of(self, port: Port) -> Server | None:
        return next((server for server in self._servers if port in server.inventory.names), None)

    def _why_unknown(self) -> str:
        if not self._servers:
            return "no OVSDB server is configured"
        away = (server.connection.away for server in self._servers)
        return next(filter(None, away), "no OVSDB server has this port")
