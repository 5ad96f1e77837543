"""Turns each flow's route and rate into the rules, meter and queues that switches should hold."""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace

from controller.coflows.records import FlowRecord
from controller.config import Config
from controller.fabric.fabric import Fabric
from controller.fabric.view import Hop
from controller.openflow.entries import IPV4, Entry, Key, Match, Meter, MeterId, Priority, Role, Rule, cookie
from controller.openflow.reconciler import Reconciler
from controller.ports.messages import FIRST_QUEUE_ID, LAST_QUEUE_ID, PortFacts, PortQueues, Queue, QueuesApplied
from corba.pacing import PAUSED_PACE_BPS
from topology.estimator import PortDirection
from topology.links import Port, switch_id

log = logging.getLogger(__name__)

# A meter cannot be 0. This lets a paused connection's retransmissions through often enough that it does not back off.
TRICKLE_BPS = PAUSED_PACE_BPS * 1.1
METER_SLACK = 1.02  # so that a sender at its pace loses nothing to jitter or to its handshake
_BURST_S = 0.1
# A packet larger than the burst never passes, and on a fast link a virtual switch sees segments of 64 KiB.
_JUMBO_BYTES, _OFFLOADED_BYTES, _PACKET_S = 10_000, 70_000, 0.01

Place = tuple[int, Key]


class NoRoomError(Exception):
    """A switch has no meter id left."""


@dataclass
class Receipt:
    """Changes that switches have yet to confirm."""

    places: list[Place]
    queue_revision: int


class _IdPool:
    """Hands out ids in rotation, so that one is not used again while its old entry may still be there."""

    def __init__(self) -> None:
        self.taken: set[int] = set()
        self._turn = 0

    def take(self, ids: range) -> int | None:
        for _ in ids:
            self._turn += 1
            if (number := ids[self._turn % len(ids)]) not in self.taken:
                self.taken.add(number)
                return number
        return None


class Enforcer:
    """A flow has a rule on each switch of its route, a meter on the first, and a queue on each port it leaves by."""

    def __init__(
        self,
        config: Config,
        fabric: Fabric,
        reconciler: Reconciler,
        want_queues: Callable[[int, Mapping[Port, PortQueues]], None],
    ) -> None:
        self.counting: Counter[int] = Counter()  # the switches at which flows enter or leave
        self.unqueued: dict[Port, str] = {}
        self._uses_meters = config.enforcement in ("auto", "meters")
        self._has_lifted_limits = False
        self._fabric = fabric
        self._reconciler = reconciler
        self._want_queues = want_queues
        self._installed: dict[int, tuple[FlowRecord, dict[Place, Entry]]] = {}  # by serial, as each then was
        self._meter_pools: defaultdict[int, _IdPool] = defaultdict(_IdPool)
        self._queue_pool = _IdPool()
        self._queue_revision, self._published_revision, self._applied_revision = 1, 0, 0

    def assign(self, flow: FlowRecord, hops: tuple[Hop, ...], rate_bps: float, capacity_bps: float) -> None:
        """Give a flow a route and a rate, and choose what enforces them. `capacity_bps` is that of its first link."""
        first = self._fabric.switches.get(hops[0].dpid)
        # A range looks for None by going through every id.
        if first and not (flow.meter_id and flow.meter_id in first.meter_ids and flow.hops[0].dpid == first.dpid):
            flow.meter_id = None
            if self._uses_meters and first.meter_ids:
                flow.meter_id = self._meter_pools[first.dpid].take(first.meter_ids[:-1])  # the last limits packet-ins
                if flow.meter_id is None:
                    raise NoRoomError(f"switch {switch_id(first.dpid)} has no room for another meter")
        if flow.hops and flow.hops[-1].dpid != hops[-1].dpid:
            flow.progress.lose_sight()
        flow.progress.line_bps = capacity_bps
        flow.hops, flow.rate_bps, flow.routed, flow.queued_hops = hops, rate_bps, True, ()
        if self._fabric.wants_queues:
            flow.queue_id = flow.queue_id or self._queue_pool.take(range(FIRST_QUEUE_ID, LAST_QUEUE_ID + 1))
            facts = (self._fabric.capacities.facts.get(Port(hop.dpid, hop.out_port), PortFacts()) for hop in hops)
            flow.queued_hops = tuple(i for i, fact in enumerate(facts) if flow.queue_id and not fact.no_queues)

    def install(self, flows: Iterable[FlowRecord]) -> Receipt:
        """Make the desired state match these records."""
        places: list[Place] = []
        for flow in flows:
            if self._has_lifted_limits:
                flow = replace(flow, meter_id=None, queued_hops=())
            entries = _entries(flow, self.unqueued)
            self._replace(flow, entries)
            if flow.routed and flow.needs_bandwidth:  # nothing mends the route of one that has sent all
                places += entries
        return Receipt(places, self._queue_revision)

    def remove(self, flows: Iterable[FlowRecord], *, keep_counting: bool = False) -> Receipt:
        """Take away all that these flows have, or all but their last rules. Their packets go on as ordinary traffic."""
        places: list[Place] = []
        for flow in flows:
            self._return_ids(flow)  # it may have been assigned and never installed
            hops = flow.hops[-1:] if keep_counting else ()
            rest = replace(flow, hops=hops, meter_id=None, queue_id=None, queued_hops=())
            removed = self._replace(rest, _entries(rest, {}))
            places += (place for place in removed if place[0] in self._reconciler.tables)
        return Receipt(places, self._queue_revision)

    def lift_limits(self) -> None:
        """Leave only routes and counters, for a controller that is stopping and could not resume a paused flow."""
        self._has_lifted_limits = True  # for good, because a plan may still be on its way
        self.install([flow for flow, _ in self._installed.values()])

    def is_confirmed(self, receipt: Receipt) -> bool:
        while receipt.places:
            dpid, key = receipt.places[-1]
            table = self._reconciler.tables.get(dpid)
            if table is None or not table.is_settled(key):
                return False
            receipt.places.pop()
        return not self._fabric.wants_queues or self._applied_revision >= receipt.queue_revision

    def serial_with_meter(self, dpid: int, meter: MeterId) -> int | None:
        return next((serial for serial, (_, entries) in self._installed.items() if (dpid, meter) in entries), None)

    def publish_queues(self) -> None:
        """Tell the port keeper what has changed."""
        if self._published_revision == self._queue_revision or not self._fabric.wants_queues:
            return
        view = self._fabric.view
        queues: defaultdict[Port, dict[int, Queue]] = defaultdict(dict)
        for flow, _ in self._installed.values():
            queue = Queue(round(max(flow.rate_bps, TRICKLE_BPS)), flow.match)
            for hop in (flow.hops[i] for i in flow.queued_hops):
                queues[Port(hop.dpid, hop.out_port)][flow.queue_id or 0] = queue
        channels = {port: view.channel_of.get(PortDirection(port)) for port in queues}
        wanted = {p: PortQueues(view.links[c].capacity_bps, queues[p]) for p, c in channels.items() if c is not None}
        self._published_revision = self._queue_revision
        self._want_queues(self._queue_revision, wanted)

    def queues_applied(self, applied: QueuesApplied) -> None:
        for port in applied.failed.keys() - self.unqueued.keys():
            log.warning("port %s has no queues: %s", port, applied.failed[port])
        changed = applied.failed.keys() ^ self.unqueued.keys()
        self._applied_revision, self.unqueued = applied.revision, dict(applied.failed)
        if changed:
            self.install([flow for flow, _ in self._installed.values()])

    def _replace(self, flow: FlowRecord, entries: dict[Place, Entry]) -> dict[Place, Entry]:
        old, old_entries = self._installed.pop(flow.serial, (None, {}))
        for dpid, key in old_entries.keys() - entries.keys():
            if self._reconciler.desired[dpid].get(key) == old_entries[dpid, key]:  # or a new flow has the match
                self._reconciler.want(dpid, key, None)
        for place, entry in entries.items():
            self._reconciler.want(*place, entry)
        if old:
            self._return_ids(old)
            self.counting.subtract((old.hops[0].dpid, old.hops[-1].dpid))
        if entries:
            self._installed[flow.serial] = replace(flow), entries
            self.counting.update((flow.hops[0].dpid, flow.hops[-1].dpid))
            self._meter_pools[flow.hops[0].dpid].taken.add(flow.meter_id or 0)
            self._queue_pool.taken.add(flow.queue_id or 0)
        self._queue_revision += bool((old and old.queued_hops) or (entries and flow.queued_hops))
        return old_entries

    def _return_ids(self, flow: FlowRecord) -> None:
        if flow.hops and not flow.done:
            self._meter_pools[flow.hops[0].dpid].taken.discard(flow.meter_id or 0)
            self._queue_pool.taken.discard(flow.queue_id or 0)


def _entries(flow: FlowRecord, unqueued: Mapping[Port, str]) -> dict[Place, Entry]:
    entries: dict[Place, Entry] = {}
    priority = Priority.FLOW + flow.match.specificity
    for i, hop in enumerate(flow.hops):
        role = Role.EXIT if i == len(flow.hops) - 1 else Role.TRANSIT if i else Role.ENTRY
        # The last rule takes any port, so that it and its counters outlive a change of route.
        match = Match(priority, None if role == Role.EXIT else hop.in_port, IPV4, None, flow.match)
        # A port that has refused a change may still hold the flow's queue at some old rate.
        is_queued = i in flow.queued_hops and Port(hop.dpid, hop.out_port) not in unqueued
        meter, queue = None if i else flow.meter_id, flow.queue_id if is_queued else None
        entries[hop.dpid, match] = Rule(cookie(role, flow.serial), hop.out_port, None, meter, queue)
    if flow.meter_id is not None:
        rate_bps = max(flow.rate_bps * METER_SLACK, TRICKLE_BPS)
        packet_bits = min(max(flow.progress.line_bps * _PACKET_S, _JUMBO_BYTES * 8), _OFFLOADED_BYTES * 8)
        burst_bits = max(rate_bps * _BURST_S, packet_bits)
        kilobits = (min(math.ceil(bits / 1000), 2**32 - 1) for bits in (rate_bps, burst_bits))
        entries[flow.hops[0].dpid, MeterId(flow.meter_id)] = Meter(next(kilobits), next(kilobits))
    return entries
