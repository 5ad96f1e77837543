"""What switches should hold for a flow of the ledger: a rule on each, a meter on the first, and queues."""

import math
from bisect import bisect
from collections.abc import Container
from typing import NamedTuple

from controller.coflows.progress import BURST_S
from controller.coflows.records import CoflowRecord, FlowRecord
from controller.openflow.entries import (
    IPV4,
    Entry,
    Key,
    Match,
    Meter,
    MeterId,
    Priority,
    Role,
    Rule,
    cookie,
    routing_to,
)
from controller.ports.messages import Queue
from corba.pacing import PAUSED_PACE_BPS
from topology.links import Port

# A meter cannot be 0. This lets a paused connection's retransmissions through often enough that it does not back off.
TRICKLE_BPS = PAUSED_PACE_BPS * 1.1
METER_SLACK = 1.02  # so that a sender at its pace loses nothing to jitter or to its handshake
# A packet larger than the burst never passes, and on a fast link a virtual switch sees segments of 64 KiB.
_JUMBO_BYTES, _OFFLOADED_BYTES, _PACKET_S = 10_000, 70_000, 0.01

Place = tuple[int, Key]  # a switch's dpid, and a key in its table


class Desired(NamedTuple):
    entries: dict[Place, Entry]
    queues: dict[tuple[Port, int], Queue]  # by port and queue id
    counted_at: tuple[int, ...] = ()  # the switches at which it enters and leaves


def desired_for(record: CoflowRecord, flow: FlowRecord, unqueued: Container[Port], *, is_limited: bool) -> Desired:
    """`unqueued` are the ports that have refused their queues. A flow that is not limited has only rules."""
    route = flow.route
    if route is None:
        return Desired({}, {})
    if not (is_limited and record.phase.is_live):
        route = route._replace(meter_id=None, queued_hops=())
    last = len(route.hops) - 1
    first = 0 if record.phase.is_live else last  # the last rule counts a completed flow's last bytes
    hops, fields = route.hops, flow.match
    desired = Desired({}, {}, (hops[first].dpid, hops[last].dpid))
    rank = record.allocation.rank if record.allocation else None
    for i, hop in enumerate(hops[first:], first):
        role = Role.EXIT if i == last else Role.TRANSIT if i else Role.ENTRY
        leg = route.legs[bisect(route.turns, i)] if route.legs else None
        # The MAC address tells the legs apart, and leaves alone the packets that take a way that we do not know of.
        mac = leg.dst_mac if leg else None
        eth_dst, routes_to = (None, mac if i == last else None) if leg and leg.is_routed_by_switches else (mac, None)
        # The last rule takes any port, so that it and its counters outlive a change of route.
        match = Match(Priority.FLOW + fields.specificity, None if i == last else hop.in_port, IPV4, eth_dst, fields)
        queue_id = None
        if route.queue_id and i in route.queued_hops:
            port = Port(hop.dpid, hop.out_port)
            earlier = desired.queues.get((port, route.queue_id))  # two legs may leave by one port
            rate_bps = round(max(flow.rate_bps, TRICKLE_BPS)) + (earlier.rate_bps if earlier else 0)
            desired.queues[port, route.queue_id] = Queue(rate_bps, fields, rank)
            # A port that has refused a change may still hold the flow's queue at some old rate.
            queue_id = None if port in unqueued else route.queue_id
        meter_id = None if i else route.meter_id
        # No limit may outlast the controller. A queue that borrows is none, and the last rule has the flow's count.
        lapses = bool(meter_id or (queue_id and (i < last or rank is None)))
        rule = Rule(
            cookie(role, flow.serial), hop.out_port, None, meter_id, queue_id, routing_to(routes_to), False, lapses
        )
        desired.entries[hop.dpid, match] = rule
    if route.meter_id is not None:
        desired.entries[hops[0].dpid, MeterId(route.meter_id)] = _meter(flow.limit_bps, route.line_bps)
    return desired


def meter_bps(limit_bps: float) -> float:
    """What the meter for this limit passes."""
    return max(limit_bps * METER_SLACK, TRICKLE_BPS)


def burst_bits(limit_bps: float, line_bps: float) -> float:
    """The size of that meter's bucket."""
    packet_bits = min(max(line_bps * _PACKET_S, _JUMBO_BYTES * 8), _OFFLOADED_BYTES * 8)
    return max(meter_bps(limit_bps) * BURST_S, packet_bits)


def _meter(limit_bps: float, line_bps: float) -> Meter:
    kilobits = (
        min(math.ceil(bits / 1000), 2**32 - 1) for bits in (meter_bps(limit_bps), burst_bits(limit_bps, line_bps))
    )
    return Meter(next(kilobits), next(kilobits))
