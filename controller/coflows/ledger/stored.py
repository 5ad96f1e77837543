"""A coflow's stored form in schema 2: a head, and a row of each kind for each flow. All are JSON.

The keys and positions here are released. The request has the form of a coflow file, so it needs nothing here for
a new field.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from controller.coflows.model.progress import FlowProgress, Progress, Reading, Window
from controller.coflows.model.records import PHASES, Allocation, Burst, CoflowRecord, Forecast, Route, Summary
from controller.fabric.view import Hop, Leg
from corba.agent.protocol import Job
from corba.coflow import coflow_from_json, coflow_to_json, flow_to_json
from topology.estimator import PortDirection
from topology.links import Port

Head = dict[str, Any]


class Kind(NamedTuple):
    """One thing that each flow has: a record's values of it, and how one becomes a row."""

    values: Callable[[CoflowRecord], Sequence[Any]]
    row: Callable[[Any], Any] = lambda value: value


def _route_row(route: Route | None) -> list[Any] | None:
    if route is None:
        return None
    hops = [[hop.dpid, hop.in_port, hop.out_port] for hop in route.hops]
    legs = [[leg.src, leg.dst, leg.dst_mac, leg.is_routed_by_switches] for leg in route.legs]
    enforcement = route.meter_id, route.queue_id, route.queued_hops
    return [hops, route.links, route.line_bps, *enforcement, route.is_broken, legs, route.leg_starts]


def _route(row: list[Any] | None) -> Route | None:
    if row is None:
        return None
    hops, links, line_bps, meter_id, queue_id, queued_hops, is_broken, legs, leg_starts = row
    return Route(
        hops=tuple(Hop(dpid=dpid, in_port=in_port, out_port=out_port) for dpid, in_port, out_port in hops),
        links=tuple(links),
        line_bps=line_bps,
        meter_id=meter_id,
        queue_id=queue_id,
        queued_hops=tuple(queued_hops),
        is_broken=is_broken,
        legs=tuple(Leg(src=src, dst=dst, dst_mac=mac, is_routed_by_switches=routed) for src, dst, mac, routed in legs),
        leg_starts=tuple(leg_starts),
    )


def _progress_row(flow: FlowProgress) -> list[Any]:
    return [
        [flow.is_done, flow.is_hidden],
        [flow.payload_bytes, flow.most_payload_bytes, flow.unseen_bytes, flow.allowance_bytes],
        [flow.reading.dpid, flow.reading.packets, flow.reading.wire_bytes, flow.lost_counters],
        [flow.read_s, flow.moved_s, flow.last_byte_s, flow.sent_s, flow.backoff_ends_s],
    ]


def _flow_progress(row: list[Any], *, lost_entry: bool, is_doubted: bool) -> FlowProgress:
    (is_done, is_hidden), (payload, most, unseen, allowance), (dpid, packets, wire_bytes, lost), times_s = row
    read_s, moved_s, last_byte_s, sent_s, backoff_ends_s = times_s
    return FlowProgress(
        is_done=is_done,
        is_hidden=is_hidden,
        payload_bytes=payload,
        most_payload_bytes=most,
        unseen_bytes=unseen,
        allowance_bytes=allowance,
        reading=Reading(dpid=dpid, packets=packets, wire_bytes=wire_bytes),
        lost_counters=lost,
        lost_entry=lost_entry,
        is_doubted=is_doubted,
        read_s=read_s,
        moved_s=moved_s,
        last_byte_s=last_byte_s,
        sent_s=sent_s,
        backoff_ends_s=backoff_ends_s,
    )


KINDS = {
    "request": Kind(lambda record: record.request.flows, flow_to_json),
    "serial": Kind(lambda record: record.serials),
    "finish": Kind(lambda record: record.forecast.finish_s),
    "route": Kind(lambda record: record.allocation.routes if record.allocation else (), _route_row),
    "rate": Kind(lambda record: record.allocation.rate_bps if record.allocation else ()),
    "limit": Kind(lambda record: record.allocation.limit_bps if record.allocation else ()),
    "progress": Kind(lambda record: record.progress.flows, _progress_row),
}


def head_of(record: CoflowRecord) -> Head:
    """All but the flows, which is enough for a list."""
    summary, forecast, progress = Summary.of(record), record.forecast, record.progress
    return {
        "id": record.id,
        "request": coflow_to_json(summary.record.request),
        "algorithm": record.algorithm,
        "idempotency_key": record.idempotency_key,
        "state": record.phase.state,
        "reason": record.reason,
        "registered_s": record.registered_s,
        "started_s": record.started_s,
        "ended_s": record.ended_s,
        "measured_cct_s": record.measured_cct_s,
        "source_bytes": record.source_bytes,
        "gained_count": record.gained_count,
        "job": record.burst and record.burst.job,
        "burst": record.burst and record.burst.number,
        "owner": record.owner,
        "given_weight": record.given_weight,
        "totals": [summary.flow_count, summary.size_bytes, summary.delivered_bytes, summary.is_size_unknown],
        "waited_s": progress.waited_s,
        "quiet_s": progress.quiet_s,
        "idle_s": progress.idle_s,
        "unrouted_s": progress.unrouted_s,
        "trouble": progress.trouble,
        "lapse": progress.lapse,
        "sent_s": progress.sent_s,
        "window": progress.window,
        "lost_entries": [number for number, flow in enumerate(progress.flows) if flow.lost_entry],
        "doubted": [number for number, flow in enumerate(progress.flows) if flow.is_doubted],
        "rank": record.allocation and record.allocation.rank,
        "eta_s": record.allocation and record.allocation.eta_s,
        "reviewed_s": record.allocation and record.allocation.reviewed_s,
        "class": record.priority_class,
        "forecast": record.allocation
        and {
            "cct_s": forecast.cct_s,
            "lower_bound_s": forecast.lower_bound_s,
            "relaxed_cct_s": forecast.relaxed_cct_s,
            "solve_s": forecast.solve_s,
            "bottlenecks": [[each.port.dpid, each.port.number, each.inbound] for each in forecast.bottlenecks],
            "bottleneck_links": forecast.bottleneck_links,
        },
    }


def summary_from(head: Head) -> Summary:
    flow_count, size_bytes, delivered_bytes, is_size_unknown = head["totals"]
    return Summary(record_from(head, {}), flow_count, size_bytes, delivered_bytes, is_size_unknown)


def record_from(head: Head, rows: Mapping[str, list[Any]]) -> CoflowRecord:
    """`rows` are by kind."""
    rows = {kind: rows.get(kind, []) for kind in KINDS}
    lost = set(head.get("lost_entries", range(len(rows["progress"]))))  # 0.2.0 did not note them, so any may be
    doubted = set(head.get("doubted", ()))
    flows = tuple(
        _flow_progress(row, lost_entry=number in lost, is_doubted=number in doubted)
        for number, row in enumerate(rows["progress"])
    )
    record = CoflowRecord(
        id=head["id"],
        request=coflow_from_json(head["request"] | {"flows": rows["request"]}),
        algorithm=head["algorithm"],
        idempotency_key=head["idempotency_key"],
        progress=Progress(
            flows,
            waited_s=head["waited_s"],
            quiet_s=head["quiet_s"],
            idle_s=head["idle_s"],
            unrouted_s=head["unrouted_s"],
            trouble=head["trouble"],
            lapse=head.get("lapse"),
            sent_s=head.get("sent_s"),
            window=Window(*head.get("window", ())),
        ),
        phase=PHASES[head["state"]],
        reason=head["reason"],
        serials=tuple(rows["serial"]),
        registered_s=head["registered_s"],
        started_s=head["started_s"],
        ended_s=head["ended_s"],
        measured_cct_s=head["measured_cct_s"],
        source_bytes=head.get("source_bytes", {}),
        gained_count=head.get("gained_count", 0),
        burst=Burst(Job(*job), head["burst"]) if (job := head.get("job")) else None,
        owner=head.get("owner"),
        given_weight=head.get("given_weight"),
    )
    if not (told := head["forecast"]):
        return record
    forecast = Forecast(
        finish_s=tuple(rows["finish"]),
        cct_s=told["cct_s"],
        lower_bound_s=told["lower_bound_s"],
        relaxed_cct_s=told["relaxed_cct_s"],
        solve_s=told["solve_s"],
        bottlenecks=tuple(PortDirection(Port(dpid, number), inbound) for dpid, number, inbound in told["bottlenecks"]),
        bottleneck_links=tuple(told["bottleneck_links"]),
    )
    allocation = Allocation(
        routes=tuple(map(_route, rows["route"])),
        rate_bps=tuple(rows["rate"]),
        limit_bps=tuple(rows["limit"]),
        forecast=forecast,
        rank=head["rank"],
        eta_s=head["eta_s"],
        reviewed_s=head.get("reviewed_s", 0.0),
        priority_class=head.get("class"),
    )
    return replace(record, allocation=allocation)
