"""Coflows, plans and the network as the REST API shows them."""

from collections.abc import Iterable, Set

from controller.api.service import Document
from controller.coflows.framing import Framing
from controller.coflows.records import CoflowRecord, FlowRecord
from controller.fabric.fabric import Fabric
from controller.fabric.view import View
from controller.openflow.switch import Switch
from topology.estimator import PortDirection
from topology.links import Port, switch_id


def summary_of(record: CoflowRecord) -> Document:
    return {
        "id": record.id,
        "name": record.name,
        "state": record.state,
        "reason": record.reason,
        **_planned(record),
        "measured_cct_s": record.measured_cct_s,
        "registered_unix_s": record.registered_s,
        "flow_count": len(record.flows),
        "bytes": sum(flow.size_bytes for flow in record.flows),
        "delivered_bytes": sum(min(_delivered_bytes(flow), flow.size_bytes) for flow in record.flows),
    }


def coflow_document(record: CoflowRecord, mtu: int, unqueued: Set[Port]) -> Document:
    """`unqueued` are the ports that have refused their queues."""
    flows = [
        _planned_flow(flow, mtu)
        | {
            "protocol": flow.match.protocol,
            "src_port": flow.match.src_port,
            "dst_port": flow.match.dst_port,
            "delivered_bytes": _delivered_bytes(flow),
            "done": flow.done,
            "enforced_by": _enforcers(flow, unqueued),
        }
        for flow in record.flows
    ]
    return summary_of(record) | {"flows": flows}


def plan_document(record: CoflowRecord, mtu: int) -> Document:
    return _planned(record) | {"flows": [_planned_flow(flow, mtu) for flow in record.flows]}


def topology_document(fabric: Fabric, flows: Iterable[FlowRecord]) -> Document:
    """The live network as a directed network file. `flows` are those that have bandwidth."""
    view = fabric.view
    scheduled_bps: dict[PortDirection, float] = {}
    for flow in flows:
        for direction in flow.directions:
            scheduled_bps[direction] = scheduled_bps.get(direction, 0.0) + flow.rate_bps
    edges = [
        {
            "source": edge.source,
            "target": edge.target,
            "capacity": edge.capacity_bps,
            "available": max(0.0, edge.capacity_bps - fabric.estimator.background_bps.get(edge.direction, 0.0)),
            "capacity_source": edge.capacity_source,
            "scheduled_bps": scheduled_bps.get(edge.direction, 0.0),
            "load_bps": fabric.estimator.load_bps.get(edge.direction, 0.0),
            "source_port": edge.source_port and edge.source_port.number,
            "target_port": edge.target_port and edge.target_port.number,
        }
        for edge in view.links
    ]
    nodes = [_switch_node(fabric, switch) for switch in view.switches.values()]
    nodes += [{"id": host.ip, "kind": "host", "mac": host.mac} for host in view.hosts.values()]
    return {"directed": True, "multigraph": True, "graph": {"duplex": True}, "nodes": nodes, "edges": edges}


def renumber_links(record: CoflowRecord, view: View) -> None:
    """Make a record's edge indexes those of `view`, where its links still exist."""
    for flow in record.flows:
        if flow.hops and (route := view.route_of(flow.match.src, flow.match.dst, flow.hops)):
            flow.links = view.links_of(route)
    directions = (direction for direction in record.bottlenecks if direction in view.channel_of)
    record.bottleneck_links = tuple(view.channel_of[direction] for direction in directions)


def _planned(record: CoflowRecord) -> Document:
    relaxed = {} if record.relaxed_cct_s is None else {"relaxed_cct_s": record.relaxed_cct_s}
    return {
        "algorithm": record.algorithm,
        "cct_s": record.cct_s,
        "lower_bound_s": record.lower_bound_s,
        **relaxed,
        "solve_s": record.solve_s,
        "bottleneck_links": list(record.bottleneck_links),
    }


def _planned_flow(flow: FlowRecord, mtu: int) -> Document:
    src, dst = flow.match.src, flow.match.dst
    return {
        "id": flow.id,
        "src": src,
        "dst": dst,
        "bytes": flow.size_bytes,
        "path": [src, *(switch_id(hop.dpid) for hop in flow.hops), dst] if flow.hops else [src],
        "links": list(flow.links),
        "rate_bps": flow.rate_bps,
        "pace_bps": Framing(flow.match.protocol, mtu).pace_bps(flow.rate_bps),
        "finish_s": flow.finish_s,
    }


def _delivered_bytes(flow: FlowRecord) -> int:
    return round(flow.progress.payload_bytes)


def _enforcers(flow: FlowRecord, unqueued: Set[Port]) -> list[str]:
    queued = flow.hops and len(flow.queued_hops) == len(flow.hops)
    if queued and unqueued:
        queued = unqueued.isdisjoint(Port(hop.dpid, hop.out_port) for hop in flow.hops)
    return ["meter"] * (flow.meter_id is not None) + ["queue"] * bool(queued)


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
