"""What a coflow asks of the solver: what its flows are believed to have left, and how fast they are sending."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controller.coflows.deadlines import due_at_s, margin_s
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


class _Part(NamedTuple):
    """A leg of a flow, which the solver sees as a flow."""

    src: int
    dst: int
    uncounted_bytes: float
    rate_bps: float
    wanted_bps: float
    is_tcp: bool
    has_paused: bool


class ClaimDraft:
    """Gathers a coflow's claim flow by flow. `numbers` has the flow's number for each of the claim's parts."""

    def __init__(self, record: CoflowRecord, view: View, usage: Usage, mtu: int) -> None:
        self.numbers: list[int] = []
        self._record = record
        self._view = view
        self._usage = usage
        self._mtu = mtu
        self._parts: list[_Part] = []
        self._framings: list[Framing] = []
        self._hops: list[int] = []
        self._arcs: list[int] = []

    def add(self, flow: FlowRecord, now_s: float) -> bool:
        """Claim for a flow, or give False if it has no way."""
        view, usage, framing = self._view, self._usage, flow.framing(self._mtu)
        if not (legs := view.legs(*flow.match[:2])):
            return False
        uncounted_bytes = _uncounted_bytes(flow, framing, usage, now_s)
        sending = flow.rate_bps, usage.wanted_bps(flow.serial, flow.limit_bps)
        manner = flow.request.protocol == "tcp", usage.has_paused(flow.serial, now_s)
        for leg in legs:
            self.numbers.append(flow.number)
            self._framings.append(framing)
            ends = view.position[leg.src], view.position[leg.dst]
            self._parts.append(_Part(*ends, uncounted_bytes, *sending, *manner))
        for arcs in (flow.is_routed and flow.arcs_in(view)) or ():
            self._hops.append(len(arcs))
            self._arcs += arcs
        return True

    def claim(self, now_s: float, awaited: Sequence[CoflowRecord] = ()) -> Claim:
        record, is_routed = self._record, len(self._hops) == len(self._parts)
        is_firm = record.progress.lapse is None
        is_promised = is_firm and record.request.deadline_s is not None
        src, dst, uncounted_bytes, rate_bps, wanted_bps, is_tcp, has_paused = zip(*self._parts, strict=True)
        bits = self._wire_bits_left(np.array(uncounted_bytes))
        routes = Routes.joined(np.array(self._hops, np.int64), np.array(self._arcs, np.int32)) if is_routed else None
        has_much_left = bits > _SLIGHT * bits.max()  # the others may simply have ended
        return Claim(
            _demand(record, src, dst, bits, routes, now_s),
            np.array(rate_bps) if is_routed else None,
            np.array(wanted_bps),
            np.array(is_tcp, np.bool_),
            is_steady=is_promised or not np.array(has_paused)[has_much_left].any(),
            is_new=record.phase is Phase.PLANNING,
            is_dormant=is_routed and record.progress.is_dormant,
            coflow_id=record.id,
            awaited=tuple(each.id for each in awaited),
            held_s=max(map(_until_completed_s, awaited), default=None),
            margin_s=margin_s(record),
            is_firm=is_firm,
        )

    def _wire_bits_left(self, uncounted_bytes: Floats) -> Floats:
        record, numbers = self._record, np.array(self.numbers)
        sizes = (flow.size_bytes for flow in record.request.flows)
        declared_bytes = np.array([math.nan if size == UNKNOWN else size for size in sizes], np.float64)
        sent_bytes = np.array([progress.payload_bytes for progress in record.progress.flows], np.float64)
        if record.request.repeats:  # it claims a whole round, however far it has come
            sent_bytes[:] = uncounted_bytes[:] = 0.0
        room_bytes = declared_bytes[numbers] - sent_bytes[numbers]
        sent_bytes[numbers] += np.where(room_bytes >= 0, np.minimum(uncounted_bytes, room_bytes), uncounted_bytes)
        ended = np.array([not progress.needs_bandwidth for progress in record.progress.flows], np.bool_)
        left_bytes = (bits_left(8 * declared_bytes, 8 * sent_bytes, ended) / 8)[numbers].tolist()
        return np.array(list(map(Framing.wire_bits, self._framings, left_bytes)))


def stand_in_for(record: CoflowRecord, alone_s: float, view: View, now_s: float) -> Claim | None:
    """A claim of one flow, which takes a coflow's place in any policy's order. None if nothing of it has a route."""
    routed = (flow.arcs_in(view) for flow in record.open_flows() if flow.is_routed)
    if record.phase is Phase.PLANNING or not (legs := next(filter(None, routed), None)):
        return None
    arcs, one = legs[0], np.ones(1)
    demand = _demand(record, [view.arcs.tail[arcs[0]]], [view.arcs.head[arcs[-1]]], one, Routes.of([arcs]), now_s)
    return Claim(demand, None, one, one > 0, is_dormant=record.progress.is_dormant, stands_for_s=alone_s)


def _demand(
    record: CoflowRecord, src: Sequence[int], dst: Sequence[int], bits: Floats, routes: Routes | None, now_s: float
) -> Demand:
    ends = np.array(src, np.int32), np.array(dst, np.int32)
    age_s, waited_s = now_s - record.registered_s, record.progress.waited_s
    sent_bytes = sum(flow.payload_bytes for flow in record.progress.flows)
    if turn := record.progress.turn:  # a whole round has been waiting since its turn began
        age_s, waited_s, sent_bytes = turn.age_s, turn.age_s, 0.0
    return Demand(
        *ends,
        bits,
        record.algorithm,
        age_s,
        waited_s,
        routes,
        weight=record.request.weight,
        due_s=due_at_s(record) - margin_s(record) - now_s,
        sent_bits=8 * sent_bytes,
        repeats=record.request.repeats,
    )


def _until_completed_s(record: CoflowRecord) -> float:
    """With the time that it takes us to notice, unless its sender tells us."""
    eta_s = record.allocation.eta_s if record.allocation else None
    eta_s = record.forecast.cct_s if eta_s is None else eta_s  # it has no route for now
    return eta_s * record.progress.needs_bandwidth + COUNTER_LAG_S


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
