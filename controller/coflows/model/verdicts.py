"""What is said of a coflow when it waits, and when it completes."""

import math
from itertools import compress

from controller.coflows import tuning
from controller.coflows.model.records import BEHIND_OTHERS, Allocation, CoflowRecord
from corba.coflow import UNKNOWN


def why_it_waits(record: CoflowRecord, awaited: list[CoflowRecord]) -> str | None:
    given, flows = record.allocation or Allocation.empty(len(record.serials)), record.progress.flows
    for number in [number for number, route in enumerate(given.routes) if route is None or route.is_broken]:
        is_just_gained = record.has_gained(number) and not record.progress.unrouted_s
        if flows[number].needs_bandwidth and not is_just_gained:
            request = record.request.flows[number]
            return f"flows[{number}] has no route from {request.src} to {request.dst}"
    if awaited:
        return f"it comes after coflow {awaited[0].id}" + (f" and {len(awaited) - 1} more" if awaited[1:] else "")
    has_rate = any(flow.needs_bandwidth for flow in compress(flows, given.rate_bps))
    return BEHIND_OTHERS if record.progress.needs_bandwidth and not has_rate else None


def what_is_presumed(record: CoflowRecord) -> str | None:
    for number, flow in enumerate(record.progress.flows):
        if flow.is_doubted:
            return f"flows[{number}] is only presumed to have arrived: a fault came just as its last bytes passed"
        is_unseen = record.request.flows[number].size_bytes == UNKNOWN and not flow.payload_bytes
        if flow.is_done and flow.backoff_ends_s and (is_unseen or flow.most_payload_bytes < flow.payload_bytes):
            counted = math.floor(100 * flow.most_payload_bytes / (flow.payload_bytes or math.inf))
            when = "after its head start or a fault" if record.request.head_start else "after a fault"
            return f"flows[{number}] is only presumed to have arrived: {when}, {counted}% of it was counted"
        is_uncounted = flow.most_payload_bytes < tuning.STRAY_BYTES < min(flow.unseen_bytes, flow.payload_bytes)
        if flow.is_done and is_uncounted and not record.request.head_start:
            return f"flows[{number}] is only presumed to have arrived: its packets may have been bare headers"
    return None


def measured_cct_s(record: CoflowRecord, released_s: float, now_s: float) -> float:
    """Up to the last byte that the switches counted, or up to now if its sender's word came before their count."""
    flows = record.progress.flows
    last_s = max(now_s if flow.needs_bandwidth or flow.is_hidden else flow.last_byte_s for flow in flows)
    return max(0.0, max(last_s, released_s) - (record.started_s or now_s))
