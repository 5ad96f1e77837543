"""Reads a coflow as release 0.1.0 stored it: one JSON object with all its flows."""

from typing import Any

from controller.coflows.ledger.stored import record_from
from controller.coflows.model.records import CoflowRecord

_SAME_KEYS = (
    *("id", "algorithm", "idempotency_key", "state", "reason"),
    *("registered_s", "started_s", "ended_s", "measured_cct_s", "waited_s", "idle_s", "unrouted_s"),
)
_FORECAST_KEYS = ("cct_s", "lower_bound_s", "relaxed_cct_s", "solve_s", "bottleneck_links")
_MATCH_KEYS = ("src", "dst", "protocol", "src_port", "dst_port")


def record_from_schema_1(old: dict[str, Any]) -> CoflowRecord:
    flows = old["flows"]
    forecast = {key: old[key] for key in _FORECAST_KEYS}
    forecast["bottlenecks"] = [[*port, inbound] for port, inbound in old["bottlenecks"]]
    was_planned = all(flow["finish_s"] is not None for flow in flows)
    head = {key: old[key] for key in _SAME_KEYS}
    head |= {"request": {"name": old["name"]}, "forecast": forecast if was_planned else None}
    head |= {"quiet_s": old["idle_s"], "trouble": None, "rank": None, "eta_s": None}
    rows = {
        "request": [dict(zip(_MATCH_KEYS, f["match"], strict=True), size=f["size_bytes"], id=f["id"]) for f in flows],
        "serial": [flow["serial"] for flow in flows],
        "finish": [flow["finish_s"] for flow in flows],
        "route": [_route_row(flow) for flow in flows],
        "rate": [flow["rate_bps"] for flow in flows],
        "limit": [flow["rate_bps"] for flow in flows],
        "progress": [_progress_row(flow) for flow in flows],
    }
    return record_from(head, rows)


def _route_row(flow: dict[str, Any]) -> list[Any] | None:
    enforcement = flow["meter_id"], flow["queue_id"], flow["queued_hops"]
    row = [flow["hops"], flow["links"], flow["progress"]["line_bps"], *enforcement, not flow["routed"]]
    return [*row, [], []] if flow["hops"] else None


def _progress_row(flow: dict[str, Any]) -> list[Any]:
    old = flow["progress"]
    last_dpid = flow["hops"][-1][0] if flow["hops"] else None
    return [
        [flow["done"], False],
        [old[key] for key in ("payload_bytes", "ceiling_bytes", "unseen_bytes", "allowance_bytes")],
        [last_dpid, old["packets"], old["wire_bytes"], old["blind"]],
        [old[key] for key in ("read_s", "moved_s", "end_s", "sent_s", "sure_s")],
    ]
