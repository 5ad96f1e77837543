"""The live network as the REST API shows it: a directed network file, whose links are called edges."""

from collections import defaultdict
from collections.abc import Mapping

from controller.api.names import labels_of
from controller.api.service import Document
from controller.coflows.ledger.ledger import Ledger
from controller.coflows.tracking.observations import Observations
from controller.fabric.fabric import Fabric
from controller.fabric.stated import StatedView
from controller.openflow.switch import Switch
from topology.estimator import PortDirection
from topology.links import Port

_DRAINED = {"drained": True}


def topology_document(fabric: Fabric, ledger: Ledger, observations: Observations, names: Mapping[str, str]) -> Document:
    view, estimator = fabric.view, fabric.estimator
    scheduled_bps, counted_bps = defaultdict[PortDirection, float](float), defaultdict[PortDirection, float](float)
    for record in ledger.live.values():
        for flow in record.open_flows():
            for direction in flow.route.directions if flow.route else ():
                scheduled_bps[direction] += flow.rate_bps
            for share, arcs in view.spread(*flow.match[:2], flow.number, len(record.request.flows)):
                for direction in (view.links[number].direction for number in view.links_of(arcs)):
                    scheduled_bps[direction] += share * flow.rate_bps
                    counted_bps[direction] += share * observations.watch(flow).speed_bps
    edges = [
        {
            "source": link.source,
            "target": link.target,
            "capacity": link.capacity.bps,
            "available": link.capacity.counted_bps
            if fabric.is_stated
            else max(0.0, link.capacity.bps - estimator.background_bps.get(link.direction, 0.0)),
            "capacity_source": link.capacity.source,
            "scheduled_bps": scheduled_bps[link.direction],
            "load_bps": estimator.load_bps.get(link.direction, counted_bps[link.direction]),
            "source_port": link.source_port and link.source_port.number,
            "target_port": link.target_port and link.target_port.number,
        }
        | (_DRAINED if link.source_port in view.paths.drained_ports else {})
        for link in view.links
    ]
    nodes = _stated_nodes(view) if isinstance(view, StatedView) else _discovered_nodes(fabric)
    labels = {address: {"label": name} for address, name in labels_of(names).items()}
    for node in (node for node in nodes if node["kind"] == "host"):
        agent = fabric.agents.abilities.get(node["id"])
        node |= labels.get(node["id"], {}) | {"agent": agent is not None}
        node |= {"agent_note": agent.note} if agent and agent.note else {}
    return {"directed": True, "multigraph": True, "graph": {"duplex": True}, "nodes": nodes, "edges": edges}


def _stated_nodes(view: StatedView) -> list[Document]:
    return [
        {"id": str(node.id), "kind": "host"}
        if node.is_host
        else {"id": str(node.id), "kind": "switch", "label": node.label or str(node.id), "warnings": []}
        for node in view.network.nodes
    ]


def _discovered_nodes(fabric: Fabric) -> list[Document]:
    view, warnings = fabric.view, defaultdict(list)
    for dpid, text in fabric.switch_warnings():
        warnings[dpid].append(text)
    nodes = [_switch_node(fabric, switch, warnings[dpid]) for dpid, switch in view.switches.items()]
    return nodes + [{"id": ip, "kind": "host", "mac": host.mac} for ip, host in view.hosts.items()]


def _switch_node(fabric: Fabric, switch: Switch, warnings: list[str]) -> Document:
    facts = [fabric.capacities.facts.get(Port(switch.dpid, number)) for number in switch.ports]
    hindrances = sorted({fact.no_queues for fact in facts if fact and fact.no_queues})
    return {
        "id": switch.id,
        "kind": "switch",
        **({"label": switch.label} if switch.label else {}),
        **(_DRAINED if (switch.dpid,) in fabric.drains else {}),
        "meters": bool(switch.meter_ids),
        "queues": any(fact and not fact.no_queues for fact in facts),
        "warnings": [*warnings, *(f"no queues: {why}" for why in hindrances if fabric.wants_queues)],
    }
