"""What a coflow asks of the solver: what its flows are believed to have left, and how fast they are sending."""

import math
from itertools import compress

import numpy as np

from controller.coflows.framing import Framing
from controller.coflows.progress import COUNTER_LAG_S, SLOW_COUNTER_LAG_S
from controller.coflows.records import CoflowRecord, FlowRecord, Phase
from controller.coflows.solving import Claim
from controller.coflows.usage import Usage
from controller.fabric.view import View
from corba.coflow import UNKNOWN
from corba.scheduling.demand import Demand
from corba.scheduling.policy.beliefs import bits_left
from corba.scheduling.problem import Floats, Routes

_HALF_POLL_S = 0.125  # on average, a counter rose this long before we saw that
_SLIGHT = 0.25
_METER_AGE_S = 0.05  # on average, of a reading


def claim_of(
    record: CoflowRecord, flows: list[FlowRecord], view: View, usage: Usage, mtu: int, now_s: float
) -> tuple[Claim, list[int]]:
    """The claim for these flows of a coflow, to which `view` gives legs, and the flow's number for each of its parts.

    The solver sees each leg as a flow, so a flow that crosses a router has two parts.
    """
    ways = [view.legs(*flow.match[:2]) or () for flow in flows]
    bits = np.repeat(_wire_bits_left(record, flows, usage, mtu, now_s), list(map(len, ways)))
    routes = [arcs for flow in flows if flow.is_routed for arcs in flow.arcs_in(view) or ()]
    parts = [flow for flow, legs in zip(flows, ways, strict=True) for _ in legs]
    is_routed = len(routes) == len(parts)
    demand = Demand(
        np.array([view.position[leg.src] for legs in ways for leg in legs], np.int32),
        np.array([view.position[leg.dst] for legs in ways for leg in legs], np.int32),
        bits,
        record.algorithm,
        now_s - record.registered_s,
        record.progress.waited_s,
        Routes.of(routes) if is_routed else None,
    )
    has_much_left = bits > _SLIGHT * bits.max()  # the others may simply have ended
    claim = Claim(
        demand,
        np.array([flow.rate_bps for flow in parts]) if is_routed else None,
        np.array([usage.wanted_bps(flow.serial, flow.limit_bps) for flow in parts]),
        np.array([flow.request.protocol == "tcp" for flow in parts], np.bool_),
        is_steady=not any(usage.has_paused(flow.serial, now_s) for flow in compress(parts, has_much_left)),
        is_new=record.phase is Phase.PLANNING,
        is_dormant=is_routed and record.progress.is_dormant,
    )
    return claim, [flow.number for flow in parts]


def _wire_bits_left(record: CoflowRecord, flows: list[FlowRecord], usage: Usage, mtu: int, now_s: float) -> Floats:
    framings = {flow.number: flow.framing(mtu) for flow in flows}
    sizes = (flow.size_bytes for flow in record.request.flows)
    declared_bytes = np.array([math.nan if size == UNKNOWN else size for size in sizes], np.float64)
    sent_bytes = np.array([progress.payload_bytes for progress in record.progress.flows], np.float64)
    for flow in flows:
        room_bytes = declared_bytes[flow.number] - sent_bytes[flow.number]
        uncounted_bytes = _uncounted_bytes(flow, framings[flow.number], usage, now_s)
        sent_bytes[flow.number] += min(uncounted_bytes, room_bytes) if room_bytes >= 0 else uncounted_bytes
    ended = np.array([not progress.needs_bandwidth for progress in record.progress.flows], np.bool_)
    left_bytes = (bits_left(8 * declared_bytes, 8 * sent_bytes, ended) / 8).tolist()
    return np.array([framings[flow.number].wire_bits(left_bytes[flow.number]) for flow in flows])


def _uncounted_bytes(flow: FlowRecord, framing: Framing, usage: Usage, now_s: float) -> float:
    """The payload that has probably passed since the counter of the flow's rule was last refreshed."""
    if usage.is_presumed_to_send(flow.route, now_s):
        return framing.pace_bps(flow.rate_bps) / 8 * min(now_s - flow.progress.moved_s, SLOW_COUNTER_LAG_S)
    bytes_per_s = framing.pace_bps(min(usage.rate_bps(flow.serial), flow.limit_bps)) / 8
    metered_bytes = usage.metered_bytes(flow.serial)
    if metered_bytes is None:
        return bytes_per_s * min(now_s - flow.progress.moved_s + _HALF_POLL_S, COUNTER_LAG_S)
    # A meter's count is fresh, but it includes what was dropped, so it is believed only within the rule's lag.
    ahead_bytes = framing.pace_bps(metered_bytes) - flow.progress.payload_bytes + bytes_per_s * _METER_AGE_S
    return min(max(ahead_bytes, 0.0), bytes_per_s * COUNTER_LAG_S)
