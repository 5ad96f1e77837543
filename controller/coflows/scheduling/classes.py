"""What priority classes can do on each link of the live network, in the solver's terms."""

from collections.abc import Iterable

import numpy as np

from controller.coflows import tuning
from controller.fabric.fabric import Fabric
from controller.fabric.view import LiveLink, View
from corba.scheduling.live.claims import Classes, Lending


def classes_on(fabric: Fabric, view: View, count: int) -> Classes:
    is_ordered = np.array([link.source_port is not None for link in view.links], np.bool_)
    is_unfit = np.array([why_no_promise(fabric, link) is not None for link in view.links], np.bool_)
    sure_bps = view.capacity_bps * np.where(is_ordered, 1 - tuning.UNREGISTERED_SHARE, 1)
    return Classes(count, is_ordered, is_unfit, sure_bps)


def why_no_promise(fabric: Fabric, link: LiveLink) -> str | None:
    """What would leave a promise on this link with nothing to enforce it."""
    if port := link.source_port:
        why = fabric.deaf.get(port)
        return why and f"marks do nothing on port {port} ({why})"
    switch = fabric.switches.get(link.direction.port.dpid)
    if switch and switch.dpid in fabric.unmarking:
        return f"switch {switch.id} cannot mark packets"
    if switch and not switch.meter_ids:
        return f"switch {switch.id} has no meters, which keep other coflows off the link from {link.source}"
    return None


def guarding(promised: Iterable[int], view: View, classes: Classes) -> Lending:
    """No class orders a sender's own link. So on those that are `promised`, and only there, meters hold rivals back."""
    is_free = np.ones(len(view.links), np.bool_)
    is_free[list(promised)] = False
    return Lending(view.capacity_bps / tuning.METER_SLACK, is_free | classes.is_ordered)
