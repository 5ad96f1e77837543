"""The rate and the bucket of the meter that holds a flow to a limit, and when a queue does so in its place."""

from controller.coflows import tuning
from controller.coflows.model.records import CoflowRecord, FlowRecord
from topology.links import Port

# A packet larger than the burst never passes, and on a fast link a virtual switch sees segments of 64 KiB.
_JUMBO_BYTES, _OFFLOADED_BYTES, _PACKET_S = 10_000, 70_000, 0.01


def meter_bps(limit_bps: float) -> float:
    return max(limit_bps * tuning.METER_SLACK, tuning.TRICKLE_BPS)


def burst_bits(limit_bps: float, line_bps: float) -> float:
    packet_bits = min(max(line_bps * _PACKET_S, _JUMBO_BYTES * 8), _OFFLOADED_BYTES * 8)
    return max(meter_bps(limit_bps) * tuning.BURST_S, packet_bits)


def shaping_port(record: CoflowRecord, flow: FlowRecord) -> Port | None:
    """The port whose queue holds back a TCP flow that must crawl. A queue delays what a meter would drop."""
    route, borrows = flow.route, record.allocation is not None and record.allocation.rank is not None
    if not (route and route.queued_hops and borrows and flow.request.protocol == "tcp"):
        return None
    hop = route.hops[route.queued_hops[0]]
    return Port(hop.dpid, hop.out_port) if flow.limit_bps < min(tuning.CRAWL_BPS, route.line_bps) else None
