"""Coflows, plans and the network as the REST API shows them."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from controller.api.service import Document
from controller.coflows.framing import Framing
from controller.coflows.records import CoflowRecord, FlowRecord, Phase, Route, Summary
from controller.fabric.fabric import Fabric
from controller.fabric.view import View
from controller.openflow.switch import Switch
from corba.coflow import UNKNOWN
from topology.estimator import PortDirection
from topology.links import Port, switch_id


class Scene(NamedTuple):
    """What a coflow's document needs besides its record."""

    view: View
    unqueued: Mapping[Port, str]  # the ports that have refused their queues
    mtu: int


def summary_document(summary: Summary, scene: Scene) -> Document:
    record = summary.record
    return {
        "id": record.id,
        "name": record.request.name,
        "state": record.phase.state,
        "reason": record.reason,
        **_planned(record, scene.view),
        "eta_s": record.allocation.eta_s if record.allocation and record.phase.is_live else None,
        "measured_cct_s": record.measured_cct_s,
        "registered_unix_s": record.registered_s,
        "flow_count": summary.flow_count,
        "bytes": summary.size_bytes,
        "delivered_bytes": summary.delivered_bytes,
    }


def coflow_document(record: CoflowRecord, scene: Scene) -> Document:
    flows = [
        _planned_flow(record, flow, scene)
        | {
            "protocol": flow.request.protocol,
            "src_port": flow.request.src_port,
            "dst_port": flow.request.dst_port,
            "delivered_bytes": round(flow.progress.payload_bytes),
            "done": flow.progress.is_done or record.phase is Phase.COMPLETED,
            "enforced_by": _enforcers(flow.route, scene.unqueued) if flow.route else [],
        }
        for flow in record.flows()
    ]
    return summary_document(Summary.of(record), scene) | {"flows": flows}


def plan_document(record: CoflowRecord, scene: Scene) -> Document:
    return _planned(record, scene.view) | {"flows": [_planned_flow(record, flow, scene) for flow in record.flows()]}


def topology_document(fabric: Fabric, live: Iterable[CoflowRecord]) -> Document:
    """The live network as a directed network file, whose links are called edges."""
    view = fabric.view
    scheduled_bps: dict[PortDirection, float] = {}
    for flow in (flow for record in live for flow in record.open_flows()):
        for direction in flow.route.directions if flow.route else ():
            scheduled_bps[direction] = scheduled_bps.get(direction, 0.0) + flow.rate_bps
    edges = [
        {
            "source": link.source,
            "target": link.target,
            "capacity": link.capacity_bps,
            "available": max(0.0, link.capacity_bps - fabric.estimator.background_bps.get(link.direction, 0.0)),
            "capacity_source": link.capacity_source,
            "scheduled_bps": scheduled_bps.get(link.direction, 0.0),
            "load_bps": fabric.estimator.load_bps.get(link.direction, 0.0),
            "source_port": link.source_port and link.source_port.number,
            "target_port": link.target_port and link.target_port.number,
        }
        for link in view.links
    ]
    nodes = [_switch_node(fabric, switch) for switch in view.switches.values()]
    nodes += [{"id": host.ip, "kind": "host", "mac": host.mac} for host in view.hosts.values()]
    return {"directed": True, "multigraph": True, "graph": {"duplex": True}, "nodes": nodes, "edges": edges}


def _planned(record: CoflowRecord, view: View) -> Document:
    forecast = record.forecast
    relaxed = {} if forecast.relaxed_cct_s is None else {"relaxed_cct_s": forecast.relaxed_cct_s}
    bottlenecks = [view.channel_of[direction] for direction in forecast.bottlenecks if direction in view.channel_of]
    is_current = record.phase.is_live or len(bottlenecks) == len(forecast.bottlenecks)
    return {
        "algorithm": record.algorithm,
        "cct_s": forecast.cct_s,
        "lower_bound_s": forecast.lower_bound_s,
        **relaxed,
        "solve_s": forecast.solve_s,
        "bottleneck_links": bottlenecks if is_current else list(forecast.bottleneck_links),
    }


def _planned_flow(record: CoflowRecord, flow: FlowRecord, scene: Scene) -> Document:
    """A route's links are numbered as in the present view, if they are all still there."""
    src, dst = flow.match[:2]
    path, links = [src], list[int]()
    if route := flow.route:
        arcs = scene.view.route_of(src, dst, route.hops)
        path += [*(switch_id(hop.dpid) for hop in route.hops), dst]
        links += scene.view.links_of(arcs) if arcs else route.links
    return {
        "id": flow.request.id,
        "src": src,
        "dst": dst,
        "bytes": None if flow.request.size_bytes == UNKNOWN else flow.request.size_bytes,
        "path": path,
        "links": links,
        "rate_bps": flow.rate_bps,
        "pace_bps": Framing(flow.request.protocol, scene.mtu).pace_bps(flow.rate_bps),
        "finish_s": record.allocation and record.forecast.finish_s[flow.number],
    }


def _enforcers(route: Route, unqueued: Mapping[Port, str]) -> list[str]:
    queued = len(route.queued_hops) == len(route.hops)
    if queued and unqueued:
        queued = unqueued.keys().isdisjoint(Port(hop.dpid, hop.out_port) for hop in route.hops)
    return ["meter"] * (route.meter_id is not None) + ["queue"] * queued


def _switch_node(fabric: Fabric, switch: Switch) -> Document:
    facts = [fabric.capacities.facts.get(Port(switch.dpid, number)) for number in switch.ports]
    hindrances = sorted({fact.no_queues for fact in facts if fact and fact.no_queues})
    return {
        "id": switch.id,
        "kind": "switch",
        **({"label": switch.label} if switch.label else {}),
        "meters": bool(switch.meter_ids),
        "queues": any(fact and not fact.no_queues for fact in facts),
        "warnings": [*switch.warnings.values(), *(f"no queues: {why}" for why in hindrances if fabric.wants_queues)],
    }
