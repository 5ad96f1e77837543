"""Keeps the switches' desired entries and queues equal to what follows from the ledger, by following its changes."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from controller.coflows.desired import Desired, Place, desired_for
from controller.coflows.ledger import Ledger
from controller.fabric.fabric import Fabric
from controller.openflow.reconciler import Reconciler
from controller.openflow.switch import Switch
from controller.ports.messages import NARROW_HTB_BPS, PortQueues, Queue, QueuesApplied
from topology.estimator import PortDirection
from topology.links import Port

WantQueues = Callable[[int, Mapping[Port, PortQueues]], None]
_NOTHING = Desired({}, {})
# Each change of a queue has Open vSwitch go over all its ports, and its userspace datapath forwards nothing meanwhile.
_QUEUE_REST_S = 0.5
# Among other coflows, those changes can take longer than a small one gains. Meanwhile it uses the default queue.
_QUEUE_PATIENCE_S = 0.1


@dataclass
class Receipt:
    """Changes that switches have yet to confirm."""

    places: dict[int, list[Place]]  # by the flow's serial
    queue_revision: int


class Enforcer:
    def __init__(
        self, ledger: Ledger, fabric: Fabric, reconciler: Reconciler, want_queues: WantQueues, *, is_lending: bool
    ) -> None:
        self.counting: Counter[int] = Counter()  # the switches at which flows enter or leave
        self._unqueued: set[Port] = set()  # as when the entries were made
        self._ledger = ledger
        self._fabric = fabric
        self._reconciler = reconciler
        self._want_queues = want_queues
        self._is_lending = is_lending
        self._is_limiting = True
        self._desired: dict[int, Desired] = {}  # by serial
        self._stale: set[int] = set()  # serials to refresh, though their flows have not changed
        self._queue_revision, self._applied_revision = 1, 0
        self._published_s, self._has_urgent_queues = 0.0, False
        self._published: tuple[int, object] | None = None

    def follow_ledger(self) -> dict[str, Receipt]:
        """Act on the ledger's changes, and give a receipt for each coflow that they touch."""
        changes = self._ledger.take_changes()
        stale, self._stale = self._stale.union(*changes.values()), set()
        removed = self._refresh(stale)
        receipts = {}
        for coflow_id, serials in changes.items():
            if coflow_id in self._ledger.live:
                places = {serial: self._places_in_use(serial) for serial in serials}
            else:
                self._has_urgent_queues = True  # its caller is waiting
                places = {s: [place for place in removed[s] if place[0] in self._reconciler.tables] for s in serials}
            receipts[coflow_id] = Receipt(places, self._queue_revision)
        return receipts

    def lift_limits(self) -> None:
        """Leave only routes and counters from now on, for a controller that is stopping and could not resume a flow."""
        self._is_limiting = False
        self._stale.update(self._desired)

    def is_confirmed(self, receipt: Receipt, waited_s: float) -> bool:
        while receipt.places:
            places = receipt.places[next(reversed(receipt.places))]
            while places:
                dpid, key = places[-1]
                table = self._reconciler.tables.get(dpid)
                if table is None or not table.is_settled(key):
                    return False
                places.pop()
            receipt.places.popitem()
        if self._is_lending and len(self._ledger.live) > 1 and waited_s > _QUEUE_PATIENCE_S:
            return True
        return not self._fabric.wants_queues or self._applied_revision >= receipt.queue_revision

    def publish_queues(self, now_s: float) -> None:
        """Tell the port keeper what has changed."""
        if not self._has_urgent_queues and now_s < self._published_s + _QUEUE_REST_S:
            return
        versions = self._queue_revision, self._fabric.version  # a port has queues only while its link is known
        if self._published == versions or not self._fabric.wants_queues:
            return
        view = self._fabric.view
        queues: defaultdict[Port, dict[int, Queue]] = defaultdict(dict)
        for desired in self._desired.values():
            for (port, queue_id), queue in desired.queues.items():
                queues[port][queue_id] = queue
        channels = {port: view.channel_of.get(PortDirection(port)) for port in queues}
        wanted = {
            port: PortQueues(
                view.links[channel].capacity.counted_bps, queues[port], _fastest_bps(view.switches[port.dpid])
            )
            for port, channel in channels.items()
            if channel is not None and not view.links[channel].capacity.doubt
        }
        self._published, self._published_s, self._has_urgent_queues = versions, now_s, False
        self._want_queues(self._queue_revision, wanted)

    def queues_applied(self, applied: QueuesApplied) -> None:
        self._applied_revision = applied.revision
        if applied.failed.keys() != self._unqueued:
            self._unqueued = set(applied.failed)
            self._stale.update(self._desired)

    def _places_in_use(self, serial: int) -> list[Place]:
        """Nothing mends the route of a flow that has sent all, so nobody waits for that one's switches."""
        found = self._ledger.flow(serial)
        in_use = found and found[1].is_routed and found[1].progress.needs_bandwidth
        return list(self._desired[serial].entries) if in_use else []

    def _refresh(self, serials: Iterable[int]) -> dict[int, list[Place]]:
        """Desire what the ledger now asks for these flows, and return the places that each has left."""
        fresh = {}
        for serial in serials:
            found = self._ledger.flow(serial)
            fresh[serial] = desired_for(*found, self._unqueued, is_limited=self._is_limiting) if found else _NOTHING
        removed = {}
        for serial, new in fresh.items():  # all removals come first, as one flow may take the place that another leaves
            old = self._desired.pop(serial, _NOTHING)
            removed[serial] = [place for place in old.entries if place not in new.entries]
            for place in removed[serial]:
                self._reconciler.want(*place, None)
            self.counting.subtract(old.counted_at)
            if old.queues != new.queues:
                self._queue_revision += 1
                self._has_urgent_queues |= _is_urgent(old, new)
        for serial, new in fresh.items():
            for place, entry in new.entries.items():
                self._reconciler.want(*place, entry)
            if new.entries:
                self._desired[serial] = new
                self.counting.update(new.counted_at)
        return removed


def _fastest_bps(switch: Switch) -> float:
    return math.inf if (switch.ovs_version or (0, 0)) >= (3, 2) else NARROW_HTB_BPS


def _is_urgent(old: Desired, new: Desired) -> bool:
    """A queue that borrows does well enough for a moment at its old rate. One that is missing or fixed does not."""
    pairs = ((old.queues.get(place), queue) for place, queue in new.queues.items())
    return any(before is None or None in (before.rank, queue.rank) for before, queue in pairs)
