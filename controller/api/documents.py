"""Coflows, plans and the network as the REST API shows them."""

from collections import defaultdict
from collections.abc import Container, Iterable, Mapping
from itertools import chain, groupby, zip_longest
from typing import NamedTuple

from controller.api.service import Document
from controller.coflows.model import deadlines
from controller.coflows.model.records import BEHIND_OTHERS, CoflowRecord, FlowRecord, Phase, Route, Summary
from controller.fabric.fabric import Fabric
from controller.fabric.view import View
from controller.openflow.switch import Switch
from corba.coflow import UNKNOWN
from corba.pacing import PAUSED_PACE_BPS
from topology.estimator import PortDirection
from topology.links import Port, switch_id

_SIZE_UNKNOWN = {"size_unknown": True}  # clients of 0.1.0 take `bytes` for a number, so it cannot say this


class Scene(NamedTuple):
    """What a coflow's document needs besides its record."""

    view: View
    unqueued: Mapping[Port, str]  # the ports that have refused their queues
    mtu: int
    now_s: float
    marks: bool = False  # a coflow's class is put in its packets
    unmarking: Container[int] = ()  # but not by these switches


def summary_document(summary: Summary, scene: Scene) -> Document:
    record = summary.record
    trouble = record.progress.trouble if record.phase.is_live else None
    # A silent coflow is put behind the others, so that is not the cause.
    reason = trouble or record.reason if record.reason in (None, BEHIND_OTHERS) else record.reason
    return {
        "id": record.id,
        "name": record.request.name,
        "weight": record.request.weight,
        "deadline_s": record.request.deadline_s,
        "after": list(record.request.after),
        "repeats": record.request.repeats,
        "head_start": record.request.head_start,
        "state": record.phase.state,
        "deadline_state": deadlines.state_of(record, scene.now_s),
        "reason": "; ".join(filter(None, [reason, deadlines.trouble_of(record, scene.now_s)])) or None,
        **_planned(record, scene.view),
        "eta_s": record.allocation.eta_s if record.allocation and record.phase.is_live else None,
        "measured_cct_s": record.measured_cct_s,
        "registered_unix_s": record.registered_s,
        "flow_count": summary.flow_count,
        "bytes": summary.size_bytes,
        **(_SIZE_UNKNOWN if summary.is_size_unknown else {}),
        "delivered_bytes": summary.delivered_bytes,
    }


def coflow_document(record: CoflowRecord, scene: Scene) -> Document:
    flows = [
        _planned_flow(record, flow, scene)
        | {
            **(_SIZE_UNKNOWN if flow.request.size_bytes == UNKNOWN else {}),
            "protocol": flow.request.protocol,
            "src_port": flow.request.src_port,
            "dst_port": flow.request.dst_port,
            "delivered_bytes": round(flow.progress.payload_bytes),
            "done": flow.progress.is_done or record.phase is Phase.COMPLETED,
            "enforced_by": _enforcers(record, flow.route, scene) if flow.route else [],
        }
        for flow in record.flows()
    ]
    return summary_document(Summary.of(record), scene) | {"flows": flows}


def plan_document(record: CoflowRecord, scene: Scene) -> Document:
    return _planned(record, scene.view) | {"flows": [_planned_flow(record, flow, scene) for flow in record.flows()]}


def topology_document(fabric: Fabric, live: Iterable[CoflowRecord], names: Mapping[str, str]) -> Document:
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
            "capacity": link.capacity.bps,
            "available": max(0.0, link.capacity.bps - fabric.estimator.background_bps.get(link.direction, 0.0)),
            "capacity_source": link.capacity.source,
            "scheduled_bps": scheduled_bps.get(link.direction, 0.0),
            "load_bps": fabric.estimator.load_bps.get(link.direction, 0.0),
            "source_port": link.source_port and link.source_port.number,
            "target_port": link.target_port and link.target_port.number,
        }
        for link in view.links
    ]
    warnings = defaultdict(list)
    for dpid, text in fabric.switch_warnings():
        warnings[dpid].append(text)
    labels = {address: {"label": name} for name, address in reversed(list(names.items()))}  # the first name of each
    nodes = [_switch_node(fabric, switch, warnings[dpid]) for dpid, switch in view.switches.items()]
    nodes += [{"id": ip, "kind": "host", **labels.get(ip, {}), "mac": host.mac} for ip, host in view.hosts.items()]
    return {"directed": True, "multigraph": True, "graph": {"duplex": True}, "nodes": nodes, "edges": edges}


def _planned(record: CoflowRecord, view: View) -> Document:
    forecast = record.forecast
    relaxed = {} if forecast.relaxed_cct_s is None else {"relaxed_cct_s": forecast.relaxed_cct_s}
    return {
        "algorithm": record.algorithm,
        "cct_s": forecast.cct_s,
        "lower_bound_s": forecast.lower_bound_s,
        **relaxed,
        "solve_s": forecast.solve_s,
        "bottleneck_links": _links_left(record, forecast.bottlenecks, forecast.bottleneck_links, view),
    }


def _links_left(
    record: CoflowRecord, directions: Iterable[PortDirection], planned: Iterable[int], view: View
) -> list[int]:
    """Present positions. A link that is not there is left out, if its `planned` position now names another.

    So the history loses nothing while a new controller has yet to find the network.
    """
    pairs = zip(map(view.channel_of.get, directions), planned, strict=False)
    is_kept = not record.phase.is_live or not view.links
    return [
        old if new is None else new for new, old in pairs if new is not None or (is_kept and old >= len(view.links))
    ]


def _planned_flow(record: CoflowRecord, flow: FlowRecord, scene: Scene) -> Document:
    """A route's links are numbered as in the present view."""
    src, dst = flow.match[:2]
    path, links = [src], list[int]()
    if route := flow.route:
        for leg, hops in zip_longest(route.legs, route.hops_by_leg):
            path += [leg.src if leg else src, *(switch_id(hop.dpid) for hop in hops), leg.dst if leg else dst]
        path = [node for node, _ in groupby([*path, dst])]
        arcs = flow.arcs_in(scene.view)
        links += (
            scene.view.links_of([*chain(*arcs)])
            if arcs
            else _links_left(record, route.directions, route.links, scene.view)
        )
    # A sender that waits for a pace could never show that its next round has begun.
    least_pace_bps = PAUSED_PACE_BPS if record.progress.turn and record.progress.is_dormant else 0.0
    return {
        "id": flow.request.id,
        "src": src,
        "dst": dst,
        "bytes": 0 if flow.request.size_bytes == UNKNOWN else flow.request.size_bytes,
        "path": path,
        "links": links,
        "rate_bps": flow.rate_bps,
        "pace_bps": flow.framing(scene.mtu).pace_bps(flow.rate_bps) or least_pace_bps,
        "finish_s": record.allocation and record.forecast.finish_s[flow.number],
    }


def _enforcers(record: CoflowRecord, route: Route, scene: Scene) -> list[str]:
    queued, unqueued = len(route.queued_hops) == len(route.hops), scene.unqueued
    if queued and unqueued:
        queued = unqueued.keys().isdisjoint(Port(hop.dpid, hop.out_port) for hop in route.hops)
    is_marked = record.priority_class is not None and scene.marks and route.hops[0].dpid not in scene.unmarking
    return ["meter"] * (route.meter_id is not None) + ["queue"] * queued + ["priority"] * is_marked


def _switch_node(fabric: Fabric, switch: Switch, warnings: list[str]) -> Document:
    facts = [fabric.capacities.facts.get(Port(switch.dpid, number)) for number in switch.ports]
    hindrances = sorted({fact.no_queues for fact in facts if fact and fact.no_queues})
    return {
        "id": switch.id,
        "kind": "switch",
        **({"label": switch.label} if switch.label else {}),
        "meters": bool(switch.meter_ids),
        "queues": any(fact and not fact.no_queues for fact in facts),
        "warnings": [*warnings, *(f"no queues: {why}" for why in hindrances if fabric.wants_queues)],
    }
