"""Keeps what switches should hold equal to what follows from the ledger, by following its changes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from controller.coflows.enforcement.method import Method, Place
from controller.coflows.enforcement.rules import entries_for
from controller.coflows.ledger.ledger import Ledger
from controller.openflow.entries import Entry
from controller.openflow.reconciler import Reconciler


@dataclass
class Receipt:
    """Changes that have yet to be confirmed."""

    places: dict[int, list[Place]]  # by the flow's serial
    revisions: Sequence[int] = ()  # by method


class Enforcer:
    def __init__(self, ledger: Ledger, reconciler: Reconciler, methods: Sequence[Method]) -> None:
        self._ledger = ledger
        self._reconciler = reconciler
        self._methods = methods
        self._is_limiting = True
        self._has_ended_any = False  # since the methods last published
        self._entries: dict[int, dict[Place, Entry]] = {}  # by serial

    def follow_ledger(self) -> dict[str, Receipt]:
        """Act on the ledger's changes, and give a receipt for each coflow that they touch."""
        changes = self._ledger.take_changes()
        left = self._refresh(set[int]().union(*changes.values(), *(each.take_outdated() for each in self._methods)))
        receipts = {}
        for coflow_id, serials in changes.items():
            if coflow_id in self._ledger.live:
                places = {serial: self._places_in_use(serial) for serial in serials}
            else:
                self._has_ended_any = True
                places = {s: [place for place in left[s] if place[0] in self._reconciler.tables] for s in serials}
            receipts[coflow_id] = Receipt(places, [method.revision_for(serials) for method in self._methods])
        return receipts

    def publish(self, now_s: float) -> None:
        for method in self._methods:
            method.publish(now_s, is_awaited=self._has_ended_any)
        self._has_ended_any = False

    def lift_limits(self) -> None:
        """Leave only routes and counters from now on, for a controller that is stopping and could not resume a flow."""
        self._is_limiting = False
        self._refresh(list(self._entries))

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
        pairs = zip(self._methods, receipt.revisions, strict=False)
        return all(method.is_confirmed(revision, waited_s) for method, revision in pairs)

    def _places_in_use(self, serial: int) -> list[Place]:
        """Nothing mends the route of a flow that has sent all, so nobody waits for that one's switches."""
        found = self._ledger.flow(serial)
        in_use = found and found[1].is_routed and found[1].progress.needs_bandwidth
        return list(self._entries.get(serial, ())) if in_use else []

    def _refresh(self, serials: Iterable[int]) -> dict[int, list[Place]]:
        """Desire what the ledger now asks for these flows, and return the places that each has left."""
        fresh, left = {}, {}
        for serial in serials:  # all removals come first, as one flow may take the place that another leaves
            found = self._ledger.flow(serial)
            is_limited = found and self._is_limiting and found[0].phase.is_live
            for method in self._methods:
                method.follow(serial, found if is_limited else None)
            fresh[serial] = new = entries_for(*found, self._methods if is_limited else ()) if found else {}
            left[serial] = [place for place in self._entries.pop(serial, ()) if place not in new]
            for place in left[serial]:
                self._reconciler.want(*place, None)
        for serial, new in fresh.items():
            for place, entry in new.items():
                self._reconciler.want(*place, entry)
            if new:
                self._entries[serial] = new
        return left
