"""The queues of the ports that can have them: one for each flow that leaves there, and those of the classes."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping

from controller.coflows import tuning
from controller.coflows.enforcement.class_queues import class_queues
from controller.coflows.enforcement.method import Grant, Method, Place, warning_ends_s
from controller.coflows.ledger.ledger import Ledger
from controller.coflows.model.metering import shaping_port, trickle_bps
from controller.coflows.model.records import CoflowRecord, FlowRecord, Route
from controller.config import Config
from controller.fabric.fabric import Fabric
from controller.fabric.view import View
from controller.openflow.entries import Entry, Rule
from controller.ports.messages import (
    BEST_EFFORT_SHARE,
    CLASS_QUEUE_IDS,
    FIRST_QUEUE_ID,
    LEAST_QUEUE_BPS,
    NARROW_HTB_BPS,
    PortQueues,
    Queue,
    QueuesApplied,
)
from corba.linux.classes import UNREGISTERED_SHARE
from topology.estimator import PortDirection
from topology.links import Port
from topology.units import format_rate

WantQueues = Callable[[int, Mapping[Port, PortQueues]], None]
_IDS = range(FIRST_QUEUE_ID, CLASS_QUEUE_IDS[0])


class Queues(Method):
    """`want` hands them to the port keeper. Ids go in rotation, like meters'."""

    def __init__(self, config: Config, fabric: Fabric, ledger: Ledger, want: WantQueues) -> None:
        self.revision = 1
        self._config = config
        self._fabric = fabric
        self._ledger = ledger
        self._want = want
        self._rotation = self._applied_revision = 0
        self._by_flow: dict[int, dict[tuple[Port, int], Queue]] = {}  # by serial, and then by port and queue id
        self._by_port: defaultdict[Port, dict[int, Queue]] = defaultdict(dict)
        self._changed: set[Port] = set()
        self._revised: set[int] = set()  # the flows whose queues have changed since we last published
        self._is_urgent = False
        self._published: dict[Port, PortQueues] = {}
        self._published_s, self._fabric_version = 0.0, object()
        self._queueable: tuple[object, set[Port | None]] = None, set()
        self._unqueued = fabric.unqueued  # as when the rules were made

    @property
    def has_made_classes(self) -> bool:
        """Whether every port has the queues that classes need there, if classes enforce every coflow."""
        if not (self._config.is_classed and self._fabric.wants_queues and self._fabric.switches):
            return True
        return self._fabric_version == self._fabric.version and self._applied_revision >= self.revision

    def equip(self, flow: FlowRecord, route: Route, grant: Grant, now_s: float) -> Route:
        # A flow that names no port takes in others' connections, which would wait for seconds in its slow queue.
        is_only_metered = grant.is_limited and grant.is_behind and flow.match.is_open_tcp and route.meter_id
        if grant.has_class or is_only_metered or not self._fabric.wants_queues:
            return route._replace(queue_id=None, queued_hops=()) if route.queue_id else route
        held_id, ports = (flow.route and flow.route.queue_id) or 0, self._queueable_ports()
        queue_id = held_id if held_id in _IDS else self._take_id()
        if queue_id is None and (first := self._fabric.switches.get(route.hops[0].dpid)):
            text = f"queue ids have run out at {len(self._ledger.index.queues):,} flows, so some from it have no queues"
            first.warnings.note("queue ids", text, warning_ends_s(self._ledger.flow_count, now_s))
        queued_hops = tuple(i for i, hop in enumerate(route.hops) if queue_id and (hop.dpid, hop.out_port) in ports)
        if (queue_id, queued_hops) == (route.queue_id, route.queued_hops):
            return route
        return route._replace(queue_id=queue_id, queued_hops=queued_hops)

    def add_entries(self, record: CoflowRecord, flow: FlowRecord, rules: list[Rule]) -> dict[Place, Entry]:
        route, borrows = flow.route, record.allocation is not None and record.allocation.rank is not None
        is_free = borrows and not (route and route.queued_hops[:1] == (len(rules) - 1,) and shaping_port(record, flow))
        for i in route.queued_hops if route else ():
            # A port that has refused a change may still hold the flow's queue at some old rate.
            if route and (route.hops[i].dpid, route.hops[i].out_port) not in self._fabric.unqueued:
                # No limit may outlast the controller. A free borrower has none, and the last rule has the count.
                lapses = rules[i].lapses or i < len(rules) - 1 or not is_free
                rules[i] = rules[i]._replace(queue=route.queue_id, lapses=lapses)
        return {}

    def follow(self, serial: int, found: tuple[CoflowRecord, FlowRecord] | None) -> None:
        old, new = self._by_flow.pop(serial, {}), queues_for(*found, self._fabric.view) if found else {}
        if new:
            self._by_flow[serial] = new
        if found and found[0].phase.is_registering and found[0].priority_class is not None:
            self._is_urgent = True  # its rivals' queues must give up their rates while it lasts
        if old == new:
            return
        self.revision += 1
        self._revised.add(serial)
        self._changed.update(port for port, _ in old.keys() | new.keys())
        for port, queue_id in old.keys() - new.keys():
            del self._by_port[port][queue_id]
        for (port, queue_id), queue in new.items():
            self._by_port[port][queue_id] = queue
            self._is_urgent |= not _can_wait(old.get((port, queue_id)), queue)

    def publish(self, now_s: float, *, is_awaited: bool) -> None:
        is_due = self._is_urgent or is_awaited or now_s >= self._published_s + tuning.QUEUE_REST_S
        if not (is_due and self._fabric.wants_queues):
            return
        self._is_urgent, fabric, is_classed = False, self._fabric, self._config.is_classed
        if self._fabric_version != fabric.version:  # ports and their rates may have changed
            if is_classed and not (fabric.switches and fabric.knows_capacities):
                return
            self._changed.update(self._by_port, self._published, self._all_ports() if is_classed else ())
        elif not self._changed:
            return
        wanted = {port: queues for port, queues in self._published.items() if port not in self._changed}
        wanted |= {port: queues for port in self._changed if (queues := self._port_queues(port))}
        for port in self._changed:
            self._warn_if_overbooked(port, wanted.get(port))
        self.revision += is_classed and wanted != self._published
        self._published, self._published_s, self._fabric_version = wanted, now_s, self._fabric.version
        self._changed, self._revised = set(), set()
        self._want(self.revision, wanted)

    def revision_for(self, serials: Collection[int]) -> int:
        return self.revision if any(serial in self._by_flow or serial in self._revised for serial in serials) else 0

    def is_confirmed(self, revision: int, waited_s: float) -> bool:
        """A borrower among others waits for its queues only a moment, and in a crowd's many queues not at all."""
        others = len(self._ledger.live) - 1
        if self._config.lending and others > 0 and (waited_s > tuning.QUEUE_PATIENCE_S or others > tuning.FEW_COFLOWS):
            return True
        return not self._fabric.wants_queues or self._applied_revision >= revision

    def take_applied(self, applied: QueuesApplied) -> None:
        self._applied_revision = applied.revision

    def take_outdated(self) -> Iterable[int]:
        before, self._unqueued = self._unqueued, self._fabric.unqueued
        return () if before.keys() == self._unqueued.keys() else list(self._by_flow)

    def _queueable_ports(self) -> set[Port | None]:
        view = self._fabric.view
        if self._queueable[0] is not view:
            ends = ((link.source_port, link.capacity) for link in view.links)
            self._queueable = view, {port for port, capacity in ends if self._fabric.may_have_queues(port, capacity)}
        return self._queueable[1]

    def _port_queues(self, port: Port) -> PortQueues | None:
        """Flows have queues only while the port's link is known. Classes have theirs before a host is first heard."""
        fabric, view, config = self._fabric, self._fabric.view, self._config
        switch, channel = view.switches.get(port.dpid), view.channel_of.get(PortDirection(port))
        if not (switch and port.number in switch.ports):
            return None
        capacity = fabric.capacities.of(switch, port, (), ()) if channel is None else view.links[channel].capacity
        own = {} if channel is None or capacity.doubt else self._by_port[port]
        if not (own or (config.is_classed and fabric.may_have_queues(port, capacity))):
            return None
        fastest_bps = math.inf if (switch.ovs_version or (0, 0)) >= (3, 2) else NARROW_HTB_BPS
        share = BEST_EFFORT_SHARE if any(queue.is_promised for queue in own.values()) else tuning.BESIDE_RATES_SHARE
        queues = own | class_queues(config.marks, capacity.counted_bps)
        return PortQueues(capacity.counted_bps, queues, fastest_bps, UNREGISTERED_SHARE if config.is_classed else share)

    def _warn_if_overbooked(self, port: Port, wanted: PortQueues | None) -> None:
        if not (switch := self._fabric.switches.get(port.dpid)):
            return
        if wanted and (count := len(wanted.queues) + 1) * LEAST_QUEUE_BPS > wanted.capacity_bps:
            cause = f"Open vSwitch gives each at least {format_rate(LEAST_QUEUE_BPS)}"
            text = f"port {port.number} is too slow for its {count} queues to keep their order, as {cause}"
            switch.warnings.note(("slow", port), f"{text}; use enforcement = meters")
        else:
            switch.warnings.clear(("slow", port))

    def _all_ports(self) -> list[Port]:
        return [Port(dpid, number) for dpid, switch in self._fabric.switches.items() for number in switch.ports]

    def _take_id(self) -> int | None:
        taken = self._ledger.index.queues
        if len(taken) + tuning.FEW_FLOWS >= len(_IDS):  # that many may be given before the ledger has them
            return None
        self._rotation += 1
        while _IDS[self._rotation % len(_IDS)] in taken:
            self._rotation += 1
        return _IDS[self._rotation % len(_IDS)]


def queues_for(record: CoflowRecord, flow: FlowRecord, view: View) -> dict[tuple[Port, int], Queue]:
    """A live flow's queues, by port and queue id."""
    if not (record.allocation and (route := flow.route) and route.queue_id):
        return {}
    ports = [Port(route.hops[i].dpid, route.hops[i].out_port) for i in route.queued_hops]
    rate_bps, match, rank = round(max(flow.rate_bps, trickle_bps(route, view))), flow.match, record.allocation.rank
    is_promised, shaping = rank is None or record.request.deadline_s is not None, shaping_port(record, flow)
    queues = {}
    for port in ports:
        legs = ports.count(port)  # two may leave by one port
        ceiling_bps = max(rate_bps, round(flow.limit_bps)) * legs if port == shaping else None
        queues[port, route.queue_id] = Queue(
            rate_bps * legs, match, rank, ceiling_bps, is_promised and flow.rate_bps > 0
        )
    return queues


def _can_wait(old: Queue | None, new: Queue) -> bool:
    """A queue that borrows does well enough for a moment at its old rates, unless it gains or loses its ceiling."""
    if old is None or old.rank is None or new.rank is None:
        return False
    return (old.ceiling_bps is None) == (new.ceiling_bps is None)
