"""Coflows and plans as the REST API shows them."""

from collections.abc import Container, Iterable, Mapping
from ipaddress import IPv4Address
from itertools import chain, groupby, zip_longest
from types import MappingProxyType
from typing import NamedTuple

from controller.api.jobs import named
from controller.api.service import Document
from controller.coflows import tuning
from controller.coflows.model import deadlines
from controller.coflows.model.records import BEHIND_OTHERS, CoflowRecord, FlowRecord, Phase, Route, Summary
from controller.coflows.scheduling.standings import Place, Standings
from controller.fabric.agents import Abilities
from controller.fabric.stated import StatedView
from controller.fabric.view import View
from corba.coflow import UNKNOWN
from corba.pacing import PAUSED_PACE_BPS
from corba.scheduling.sharing.classes import UNMARKED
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
    agents: Mapping[str, Abilities] = MappingProxyType({})
    standings: Standings | None = None
    places: Mapping[str, Place | None] = MappingProxyType({})  # in those, of the coflows that are to be shown


def summary_document(summary: Summary, scene: Scene) -> Document:
    record = summary.record
    trouble = record.progress.trouble if record.phase.is_live else None
    # A silent coflow is put behind the others, so that is not the cause.
    reason = trouble or record.reason if record.reason in (None, BEHIND_OTHERS) else record.reason
    reasons = reason, deadlines.trouble_of(record, scene.now_s), _unmarked_senders(summary, scene)
    return {
        "id": record.id,
        "name": record.request.name,
        "owner": record.owner,
        "weight": record.weight,
        "deadline_s": record.request.deadline_s,
        "after": list(record.request.after),
        "repeats": record.request.repeats,
        "head_start": record.request.head_start,
        **({"job": record.burst.job._asdict()} if record.burst else {}),
        "state": record.phase.state,
        "deadline_state": deadlines.state_of(record, scene.now_s),
        "reason": "; ".join(filter(None, reasons)) or None,
        **_standing(record, scene),
        **_planned(record, scene.view),
        "eta_s": _eta_s(record, scene.now_s),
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
            "backlog_bytes": flow.progress.backlog_bytes if record.phase.is_live else None,
            "done": flow.progress.is_done or record.phase is Phase.COMPLETED,
            "enforced_by": _enforcers(record, flow, flow.route, scene) if flow.route else [],
        }
        for flow in record.flows()
    ]
    return summary_document(Summary.of(record), scene) | {"flows": flows}


def plan_document(record: CoflowRecord, scene: Scene) -> Document:
    return _planned(record, scene.view) | {"flows": [_planned_flow(record, flow, scene) for flow in record.flows()]}


def _standing(record: CoflowRecord, scene: Scene) -> Document:
    if not (scene.standings and (place := scene.places.get(record.id)) and record.phase.is_live):
        return {"rank": None, "held_up_by": []}
    delays = [
        delay._asdict() | {"link": delay.link and scene.view.channel_of.get(delay.link)}
        for delay in scene.standings.delays_of(place)
    ]
    return {"rank": scene.standings.rank_of(place), "held_up_by": delays}


def _eta_s(record: CoflowRecord, now_s: float) -> float | None:
    """A coflow with a class is reviewed only at each poll, so its forecast runs down in between."""
    if not (record.phase.is_live and (given := record.allocation)) or given.eta_s is None:
        return None
    is_running = given.priority_class is not None and not (record.progress.is_dormant or record.request.repeats)
    return given.eta_s - is_running * max(min(now_s - given.reviewed_s, tuning.POLL_S, given.eta_s / 2), 0)


def _planned(record: CoflowRecord, view: View) -> Document:
    forecast = record.forecast
    relaxed = {} if forecast.relaxed_cct_s is None else {"relaxed_cct_s": forecast.relaxed_cct_s}
    return {
        "algorithm": record.algorithm,
        "cct_s": forecast.cct_s,
        "lower_bound_s": forecast.lower_bound_s,
        **relaxed,
        "solve_s": forecast.solve_s,
        "bottleneck_links": _links_now(forecast.bottlenecks, forecast.bottleneck_links, view),
    }


def _links_now(directions: Iterable[PortDirection], planned: Iterable[int], view: View) -> list[int | None]:
    """Present positions, and None for a link that has gone.

    While a new controller knows no link at all, the `planned` positions stand, so that the history loses nothing.
    """
    return list(map(view.channel_of.get, directions) if view.links else planned)


def _planned_flow(record: CoflowRecord, flow: FlowRecord, scene: Scene) -> Document:
    """A route's links are numbered as in the present view."""
    src, dst = flow.match[:2]
    path, links = [src], list[int | None]()
    route = flow.route
    if route and not route.hops:  # we cannot know which path it takes, so these are all that it is planned on
        parts = scene.view.spread(src, dst, flow.number, len(record.request.flows))
        path = [src, dst]
        links += sorted(set(scene.view.links_of(arc for part in parts for arc in part.arcs)))
    elif route:
        for leg, hops in zip_longest(route.legs, route.hops_by_leg):
            path += [leg.src if leg else src, *(switch_id(hop.dpid) for hop in hops), leg.dst if leg else dst]
        path = [node for node, _ in groupby([*path, dst])]
        arcs = flow.arcs_in(scene.view)
        links += scene.view.links_of([*chain(*arcs)]) if arcs else _links_now(route.directions, route.links, scene.view)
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


def _enforcers(record: CoflowRecord, flow: FlowRecord, route: Route, scene: Scene) -> list[str]:
    queued, unqueued = 0 < len(route.queued_hops) == len(route.hops), scene.unqueued
    if queued and unqueued:
        queued = unqueued.keys().isdisjoint(Port(hop.dpid, hop.out_port) for hop in route.hops)
    has_class = record.priority_class not in (None, UNMARKED)
    agent = scene.agents.get(str(flow.request.src), Abilities())
    by_switch = scene.marks and bool(route.hops) and route.hops[0].dpid not in scene.unmarking
    acts = {
        "meter": route.meter_id is not None,
        "queue": queued,
        "priority": has_class and (by_switch or agent.marks),
        "host": has_class and agent.orders,
    }
    return [name for name, does in acts.items() if does]


def _unmarked_senders(summary: Summary, scene: Scene) -> str | None:
    """Without OpenFlow, only an agent can give a flow its class, or see how far it has come."""
    if not isinstance(scene.view, StatedView):
        return None
    senders = sorted(summary.senders, key=IPv4Address)
    if lacking := [sender for sender in senders if sender not in scene.agents]:
        names = named(lacking)
        return f"no agent runs on {names}, so flows from there have no class and are not counted; start corba-agent"
    unable = (sender for sender in senders if not scene.agents[sender].marks)
    return next((f"flows from {sender} have no class: {scene.agents[sender].note}" for sender in unable), None)
