"""The rate and the bucket of the meter that holds a flow to a limit, and when a queue does so in its place."""

from controller.coflows import tuning
from controller.coflows.model.records import CoflowRecord, FlowRecord, Route
from controller.fabric.view import View
from controller.ports.messages import LEAST_QUEUE_BPS
from topology.links import Port

# A packet larger than the burst never passes, and on a fast link a virtual switch sees segments of 64 KiB.
_JUMBO_BYTES, _OFFLOADED_BYTES, _PACKET_S = 10_000, 70_000, 0.01


def trickle_bps(route: Route, view: View) -> float:
    """What a paused flow keeps."""
    if view.slowest_bps * tuning.TRICKLE_SHARE >= tuning.TRICKLE_BPS:  # so there is no need to look at each link
        return tuning.TRICKLE_BPS
    channels = (view.channel_of.get(direction) for direction in route.directions)
    shares_bps = (view.links[n].capacity.counted_bps * tuning.TRICKLE_SHARE for n in channels if n is not None)
    return min([tuning.TRICKLE_BPS, *filter(None, shares_bps)])


def least_limit_bps(wanted_bps: float, route: Route, view: View) -> float:
    """No limit is below the trickle. A limit of 0 stands for the usual one."""
    least_bps = trickle_bps(route, view)
    return max(wanted_bps, least_bps / tuning.METER_SLACK) if wanted_bps or least_bps < tuning.TRICKLE_BPS else 0.0


def meter_bps(limit_bps: float) -> float:
    return limit_bps * tuning.METER_SLACK or tuning.TRICKLE_BPS


def burst_bits(limit_bps: float, line_bps: float) -> float:
    packet_bits = min(max(line_bps * _PACKET_S, _JUMBO_BYTES * 8), _OFFLOADED_BYTES * 8)
    return max(meter_bps(limit_bps) * tuning.BURST_S, packet_bits)


def shaping_port(record: CoflowRecord, flow: FlowRecord) -> Port | None:
    """The port whose queue holds back a TCP flow that must crawl. A queue delays what a meter would drop."""
    route, borrows = flow.route, record.allocation is not None and record.allocation.rank is not None
    if not (route and route.queued_hops and borrows and flow.request.protocol == "tcp"):
        return None
    hop = route.hops[route.queued_hops[0]]
    can_shape = meter_bps(flow.limit_bps) >= LEAST_QUEUE_BPS or route.meter_id is None
    must_crawl = flow.limit_bps < min(tuning.CRAWL_BPS, route.line_bps)
    return Port(hop.dpid, hop.out_port) if can_shape and must_crawl else None
