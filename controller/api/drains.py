"""Drains as the REST API takes and shows them."""

from collections import Counter

from controller.api.jobs import named
from controller.api.service import Document, RefusalError
from controller.fabric.capacities import names_of
from controller.fabric.fabric import Fabric
from controller.fabric.paths import Drains
from controller.fabric.view import View
from topology.errors import did_you_mean
from topology.links import islands_of, switch_id
from topology.text.places import quoted


def with_drain(fabric: Fabric, node: str, other: str | None) -> Drains:
    if fabric.is_stated:
        raise RefusalError(409, "without OpenFlow the routes are the network's own, so drain it there")
    dpids = _dpids(fabric, node, other)
    if len(dpids) > 1 and dpids not in fabric.drains and not fabric.paths.ports_of(dpids):
        raise RefusalError(404, f"no link is up between {quoted(node)} and {quoted(other)}", "other")
    labels = tuple(switch.label if (switch := fabric.switches.get(dpid)) else None for dpid in dpids)
    return {dpids: labels, **fabric.drains}


def without_drain(fabric: Fabric, node: str | None, other: str | None) -> Drains:
    """With no node, all are undone. To undo what is not drained is no fault, unless another drain holds it."""
    if node is None:
        if other is not None:
            raise RefusalError(400, "is missing, though other is given", "node")
        return {}
    dpids = _dpids(fabric, node, other)
    if dpids not in fabric.drains and (held := [each for each in fabric.drains if _overlap(each, dpids)]):
        mend = " ".join(map(switch_id, held[0]))
        raise RefusalError(409, f"it was not drained as such; what is drained is {mend}, so undo that", "node")
    return {each: labels for each, labels in fabric.drains.items() if each != dpids}


def drains_document(drains: Drains, view: View) -> Document:
    stranded = _stranded(view) if drains else []
    homes, documents = {host.port.dpid for host in view.hosts.values()}, []
    for dpids in drains:
        is_needed = (len(dpids) == 1 and dpids[0] in homes) or not view.needed.isdisjoint(view.paths.ports_of(dpids))
        text = f"it would cut off {named(stranded) or 'a router'}, so traffic that has no other way still crosses it"
        other = switch_id(dpids[1]) if dpids[1:] else None
        documents.append({"node": switch_id(dpids[0]), "other": other, "warnings": [text] * is_needed})
    return {"drains": documents}


def _stranded(view: View) -> list[str]:
    """The hosts that the rest could not reach if all that is drained were gone."""
    paths = view.paths
    left = islands_of({near: far for near, far in paths.peer.items() if near not in paths.drained_ports})
    homes = {ip: host.port.dpid for ip, host in view.hosts.items() if (host.port.dpid,) not in paths.drained}
    islands = {ip: left.get(dpid, dpid) for ip, dpid in homes.items()}
    largest = max(sizes := Counter(islands.values()), key=sizes.__getitem__, default=None)
    return [ip for ip, host in view.hosts.items() if ip != host.mac and (ip not in islands or islands[ip] != largest)]


def _overlap(one: tuple[int, ...], other: tuple[int, ...]) -> bool:
    return set(one) < set(other) or set(other) < set(one)


def _dpids(fabric: Fabric, node: str, other: str | None) -> tuple[int, ...]:
    dpids = [_dpid(fabric, name, field) for name, field in ((node, "node"), (other, "other")) if name is not None]
    if len(set(dpids)) < len(dpids):
        raise RefusalError(400, "is the same switch as node; leave it out to mean the whole switch", "other")
    return tuple(sorted(dpids))


def _dpid(fabric: Fabric, name: str, field: str) -> int:
    """A switch that is drained keeps its names while it is away."""
    labels = {dpid: label for each in fabric.drains.items() for dpid, label in zip(*each, strict=True)}
    labels |= {dpid: switch.label for dpid, switch in fabric.switches.items()}
    wanted = name.strip().lower()
    found = (
        [dpid for dpid in labels if switch_id(dpid) == wanted]
        or [dpid for dpid, label in labels.items() if label and label.lower() == wanted]
        or [dpid for dpid, switch in fabric.switches.items() if wanted in names_of(switch)]
    )
    if len(found) > 1:
        ids = ", ".join(map(switch_id, sorted(found)[:5]))
        raise RefusalError(400, f"{len(found)} switches are called {quoted(name)}; give an id, of {ids}", field)
    if found:
        return found[0]
    if wanted in fabric.addresses:
        raise RefusalError(422, f"{wanted} is a host, and to drain its only link would cut it off", field)
    hint = did_you_mean(name, [label or switch_id(dpid) for dpid, label in labels.items()])
    raise RefusalError(404, f"no switch {quoted(name)} is connected{hint}", field)
