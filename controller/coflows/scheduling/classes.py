"""What priority classes can do on each link of the live network, in the solver's terms."""

from collections.abc import Iterable

import numpy as np

from controller.coflows import tuning
from controller.fabric.fabric import Fabric
from controller.fabric.view import LiveLink, View
from corba.linux.classes import UNREGISTERED_SHARE
from corba.scheduling.live.claims import Classes, Lending


def classes_on(fabric: Fabric, view: View, count: int) -> Classes:
    is_ordered = np.array([_is_ordered(fabric, view, link) for link in view.links], np.bool_)
    is_unfit = np.array([why_no_promise(fabric, view, link) is not None for link in view.links], np.bool_)
    sure_bps = view.capacity_bps * np.where(is_ordered, 1 - UNREGISTERED_SHARE, 1)
    marking = {address for address, agent in fabric.agents.abilities.items() if agent.marks}
    unmarked = set(view.addresses) - marking if fabric.is_stated else set()
    is_unmarked = np.array([link.source in unmarked for link in view.links], np.bool_)
    return Classes(count, is_ordered, is_unfit, sure_bps, is_unmarked)


def _is_ordered(fabric: Fabric, view: View, link: LiveLink) -> bool:
    """Switches and routers serve the classes in order, and so does a host whose agent can."""
    agent = fabric.agents.abilities.get(link.source)
    return agent.orders if agent and link.source in view.addresses else link.source not in view.addresses


def why_no_promise(fabric: Fabric, view: View, link: LiveLink) -> str | None:
    """What would leave a promise on this link with nothing to enforce it."""
    if port := link.source_port:
        why = fabric.deaf.get(port)
        return why and f"marks do nothing on port {port} ({why})"
    if _is_ordered(fabric, view, link):
        return None
    if fabric.is_stated:
        return f"{link.source} has no agent that orders what it sends"
    switch = fabric.switches.get(link.direction.port.dpid)
    if switch and switch.dpid in fabric.unmarking:
        return f"switch {switch.id} cannot mark packets"
    if switch and not switch.meter_ids:
        return f"switch {switch.id} has no meters, which keep other coflows off the link from {link.source}"
    return None


def guarding(promised: Iterable[int], view: View, classes: Classes) -> Lending:
    """Without an agent, no class orders a sender's own link. On those that are `promised`, meters hold rivals back."""
    is_free = np.ones(len(view.links), np.bool_)
    is_free[list(promised)] = False
    return Lending(view.capacity_bps / tuning.METER_SLACK, is_free | classes.is_ordered)
