"""A queue for each flow on every port that it leaves by, where ports can have them."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping

from controller.coflows import tuning
from controller.coflows.enforcement.method import Method, Place
from controller.coflows.ledger.ledger import Ledger
from controller.coflows.model.records import CoflowRecord, FlowRecord, Route
from controller.fabric.fabric import Fabric
from controller.openflow.entries import Entry, Rule
from controller.ports.messages import FIRST_QUEUE_ID, LAST_QUEUE_ID, NARROW_HTB_BPS, PortQueues, Queue, QueuesApplied
from topology.estimator import PortDirection
from topology.links import Port

WantQueues = Callable[[int, Mapping[Port, PortQueues]], None]
_IDS = range(FIRST_QUEUE_ID, LAST_QUEUE_ID + 1)


class Queues(Method):
    """`want` hands them to the port keeper. Ids go in rotation, like meters'."""

    def __init__(self, fabric: Fabric, ledger: Ledger, want: WantQueues, *, is_lending: bool) -> None:
        self.revision = 1
        self._fabric = fabric
        self._ledger = ledger
        self._want = want
        self._is_lending = is_lending
        self._rotation = self._applied_revision = 0
        self._by_flow: dict[int, dict[tuple[Port, int], Queue]] = {}  # by serial, and then by port and queue id
        self._by_port: defaultdict[Port, dict[int, Queue]] = defaultdict(dict)
        self._changed: set[Port] = set()
        self._is_urgent = False
        self._published: dict[Port, PortQueues] = {}
        self._published_s, self._fabric_version = 0.0, object()
        self._queueable: tuple[object, set[Port | None]] = None, set()
        self._unqueued = fabric.unqueued  # as when the rules were made

    def equip(self, flow: FlowRecord, route: Route, now_s: float) -> Route:
        if not self._fabric.wants_queues:
            return route._replace(queue_id=None, queued_hops=()) if route.queue_id else route
        queue_id, ports = (flow.route and flow.route.queue_id) or self._take_id(), self._queueable_ports()
        queued_hops = tuple(i for i, hop in enumerate(route.hops) if queue_id and (hop.dpid, hop.out_port) in ports)
        if (queue_id, queued_hops) == (route.queue_id, route.queued_hops):
            return route
        return route._replace(queue_id=queue_id, queued_hops=queued_hops)

    def add_entries(self, record: CoflowRecord, flow: FlowRecord, rules: list[Rule]) -> dict[Place, Entry]:
        route, borrows = flow.route, record.allocation is not None and record.allocation.rank is not None
        for i in route.queued_hops if route else ():
            # A port that has refused a change may still hold the flow's queue at some old rate.
            if route and (route.hops[i].dpid, route.hops[i].out_port) not in self._fabric.unqueued:
                # No limit may outlast the controller. A queue that borrows is none, and the last rule has the count.
                lapses = rules[i].lapses or i < len(rules) - 1 or not borrows
                rules[i] = rules[i]._replace(queue=route.queue_id, lapses=lapses)
        return {}

    def follow(self, serial: int, found: tuple[CoflowRecord, FlowRecord] | None) -> None:
        old, new = self._by_flow.pop(serial, {}), queues_for(*found) if found else {}
        if new:
            self._by_flow[serial] = new
        if old == new:
            return
        self.revision += 1
        self._changed.update(port for port, _ in old.keys() | new.keys())
        for port, queue_id in old.keys() - new.keys():
            del self._by_port[port][queue_id]
        for (port, queue_id), queue in new.items():
            self._by_port[port][queue_id] = queue
            # A queue that borrows does well enough for a moment at its old rate. One that is missing or fixed does not.
            self._is_urgent |= None in (old[port, queue_id].rank if (port, queue_id) in old else None, queue.rank)

    def publish(self, now_s: float, *, is_awaited: bool) -> None:
        is_due = self._is_urgent or is_awaited or now_s >= self._published_s + tuning.QUEUE_REST_S
        if not (is_due and self._fabric.wants_queues):
            return
        if self._fabric_version != self._fabric.version:  # a port has queues only while its link is known
            self._changed.update(self._by_port)
        elif not self._changed:
            return
        wanted = {port: queues for port, queues in self._published.items() if port not in self._changed}
        wanted |= {port: queues for port in self._changed if (queues := self._port_queues(port))}
        self._published, self._published_s, self._fabric_version = wanted, now_s, self._fabric.version
        self._changed, self._is_urgent = set(), False
        self._want(self.revision, wanted)

    def is_confirmed(self, revision: int, waited_s: float) -> bool:
        """A borrower among others waits for its queues only a moment, and in a crowd's many queues not at all."""
        others = len(self._ledger.live) - 1
        if self._is_lending and others > 0 and (waited_s > tuning.QUEUE_PATIENCE_S or others > tuning.FEW_COFLOWS):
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
            self._queueable = view, {link.source_port for link in view.links if self._fabric.may_have_queues(link)}
        return self._queueable[1]

    def _port_queues(self, port: Port) -> PortQueues | None:
        view = self._fabric.view
        channel = view.channel_of.get(PortDirection(port))
        if not self._by_port[port] or channel is None or view.links[channel].capacity.doubt:
            return None
        fastest_bps = math.inf if (view.switches[port.dpid].ovs_version or (0, 0)) >= (3, 2) else NARROW_HTB_BPS
        return PortQueues(view.links[channel].capacity.counted_bps, dict(self._by_port[port]), fastest_bps)

    def _take_id(self) -> int | None:
        taken = self._ledger.index.queues
        if len(taken) + tuning.FEW_FLOWS >= len(_IDS):  # that many may be given before the ledger has them
            return None
        self._rotation += 1
        while _IDS[self._rotation % len(_IDS)] in taken:
            self._rotation += 1
        return _IDS[self._rotation % len(_IDS)]


def queues_for(record: CoflowRecord, flow: FlowRecord) -> dict[tuple[Port, int], Queue]:
    """A live flow's queues, by port and queue id."""
    if not (record.allocation and (route := flow.route) and route.queue_id):
        return {}
    ports = [Port(route.hops[i].dpid, route.hops[i].out_port) for i in route.queued_hops]
    rate_bps, match, rank = round(max(flow.rate_bps, tuning.TRICKLE_BPS)), flow.match, record.allocation.rank
    # Two legs may leave by one port.
    return {(port, route.queue_id): Queue(rate_bps * ports.count(port), match, rank) for port in ports}
