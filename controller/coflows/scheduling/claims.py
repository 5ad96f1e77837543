"""What a coflow asks of the solver: what its flows are believed to have left, and how fast they are sending."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from controller.coflows import tuning
from controller.coflows.ledger.ledger import Ledger
from controller.coflows.model.deadlines import due_at_s
from controller.coflows.model.framing import Framing
from controller.coflows.model.records import CoflowRecord, FlowRecord, Phase, Route
from controller.coflows.tracking.activity import Activity, Watch
from controller.coflows.tracking.observations import Observations
from controller.fabric.view import View
from corba.coflow import UNKNOWN
from corba.scheduling.live.claims import Flags
from corba.scheduling.live.terms import RELEASE_S
from corba.scheduling.optba import channel_load
from corba.scheduling.policy.beliefs import bits_left
from corba.scheduling.problem import Floats, Problem, Routes
from corba.scheduling.sharing.demand import Demand

_SLIGHT = 0.25  # of the most that any flow has left: one with less that is silent may simply have ended


@dataclass(frozen=True, eq=False)
class Claim:
    """A coflow at one moment, in one view. Its arrays are by leg: the solver sees each leg of a flow as a flow."""

    view: View
    made_s: float
    numbers: NDArray[np.intp]  # each leg's flow, in order
    shares: Floats  # of its flow. Less than 1 only where the network spreads flows, and each path is a leg
    demand: Demand  # with no routes if any flow lacks one
    wanted_bps: Floats
    is_tcp: Flags
    is_open: Flags
    is_steady: bool
    is_dormant: bool
    is_firm: bool
    is_plain: bool
    is_stranded: bool  # some flow has no way, and so no part here
    awaited: tuple[str, ...]
    held_s: float
    kept: Routes | None = None  # if only flows that it has gained lack routes: the others', and no hops for those

    def on(self, routes: Routes) -> "Claim":
        return replace(self, demand=replace(self.demand, routes=routes), kept=None)

    def only(self, legs: NDArray[np.intp], routes: Routes | None) -> "Claim":
        old = self.demand
        new = replace(old, src=old.src[legs], dst=old.dst[legs], bits=old.bits[legs], routes=routes)
        by_leg = {name: getattr(self, name)[legs] for name in ("numbers", "shares", "wanted_bps", "is_tcp", "is_open")}
        return replace(self, demand=new, kept=None, **by_leg)

    def by_leg(self, by_flow: Floats) -> Floats:
        """Each leg's part of its flow's rate."""
        return by_flow[self.numbers] * self.shares

    def problem(self, available_bps: Floats) -> Problem:
        return Problem(self.view.arcs, available_bps, self.demand.src, self.demand.dst, self.demand.bits)

    @cached_property
    def channels(self) -> set[int]:
        """Those that it uses. With no routes yet, those of its hosts."""
        arcs, demand = self.view.arcs, self.demand
        if demand.routes:
            return set(arcs.channel[demand.routes.arcs].tolist())
        is_src, is_dst = (np.bincount(ends, minlength=len(arcs.forwards)) > 0 for ends in (demand.src, demand.dst))
        return set(arcs.channel[is_src[arcs.tail] | is_dst[arcs.head]].tolist())

    def arcs_of(self, number: int) -> list[list[int]]:
        """The route of each of a flow's legs; none if it has no part or no route here."""
        numbers, first, arcs = self._lists
        legs = range(bisect_left(numbers, number), bisect_right(numbers, number))
        return [arcs[first[leg] : first[leg + 1]] for leg in legs]

    def near(self, channels: set[int]) -> "Claim":
        """Only the flows that cross these channels, and those on its bottleneck, which keep its place in the order."""
        if len(self.numbers) <= tuning.FEW_FLOWS or not (routes := self.demand.routes):
            return self
        is_near, hop_channels, hop_flows = np.zeros(len(self.view.links), np.bool_), *self._hops
        is_near[[self._bottleneck, *channels]] = True
        legs = np.flatnonzero(np.isin(self.numbers, hop_flows[is_near[hop_channels]], kind="table"))
        return self.only(legs, routes.select(legs))

    @cached_property
    def _lists(self) -> tuple[list[int], list[int], list[int]]:
        routes = self.demand.routes
        return (self.numbers.tolist(), routes.first.tolist(), routes.arcs.tolist()) if routes else ([], [], [])

    @cached_property
    def _hops(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Each hop's channel and flow."""
        routes = self.demand.routes or Routes.none(len(self.numbers))
        return self.view.arcs.channel[routes.arcs].astype(np.intp), self.numbers.repeat(routes.hops)

    @cached_property
    def _bottleneck(self) -> int:
        load_bits = channel_load(self.view.arcs, self.demand.routes or Routes.of([]), self.demand.bits)
        return int((load_bits / np.maximum(self.view.capacity_bps, 1.0)).argmax())


class Claimant:
    """Makes claims from the ledger and the observations."""

    def __init__(self, ledger: Ledger, observations: Observations, mtu: int) -> None:
        self._ledger = ledger
        self._observations = observations
        self._mtu = mtu

    def claim(
        self, record: CoflowRecord, earlier: Claim | None, view: View, now_s: float
    ) -> Generator[None, None, tuple[Claim | None, list[FlowRecord]]]:
        """The claim of the flows that need bandwidth and have a way, and those that have none. It pauses if wide.

        The routes are those of the `earlier` claim, which the ledger may not have yet, or else the ledger's.
        """
        rows, framings, routes, stranded = [], [], list[Sequence[int]](), []
        unsent = [number for number, progress in enumerate(record.progress.flows) if progress.needs_bandwidth]
        for place, flow in enumerate(map(record.flow, unsent)):
            if len(unsent) > tuning.FEW_FLOWS and place % tuning.SLICE_FLOWS == 0:
                yield
            if not (legs := view.legs(str(flow.request.src), str(flow.request.dst))):
                stranded.append(flow)
                continue
            watch, framing = self._observations.watch(flow), flow.framing(self._mtu)
            match = flow.match
            manner = watch.wanted_bps(flow), match.protocol == "tcp", match.is_open_tcp, watch.was_silent_lately(now_s)
            uncounted_bytes = _uncounted_bytes(flow, framing, watch, now_s)
            parts = view.spread(*match[:2], flow.number, len(record.request.flows))
            for leg, share in [(legs[0], part.share) for part in parts] or [(leg, 1.0) for leg in legs]:
                ends = view.position[leg.src], view.position[leg.dst]
                rows.append((flow.number, share, *ends, uncounted_bytes, *manner))
                framings.append(framing)
            is_gained = record.has_gained(flow.number) and not flow.route
            routes += [part.arcs for part in parts] or _arcs(flow, earlier, view) or [()] * len(legs) * is_gained
        if not rows:
            return None, stranded
        number_, shares, src, dst, uncounted, wanted_bps, is_tcp, is_open, was_silent = np.array(rows, np.float64).T
        numbers, awaited = number_.astype(np.intp), self._ledger.senders_awaited_by(record)
        left_bytes = _bytes_left(record, numbers, uncounted).tolist()
        bits = np.array(list(map(Framing.wire_bits, framings, left_bytes))) * shares
        known = Routes.of(routes) if len(routes) == len(rows) and any(map(len, routes)) else None
        demand = _demand(record, src, dst, bits, known if known and known.hops.all() else None, now_s)
        is_firm = record.progress.lapse is None
        claim = Claim(
            *(view, now_s, numbers, shares, demand, wanted_bps * shares, is_tcp > 0, is_open > 0),
            is_steady=(is_firm and demand.due_s < math.inf) or not was_silent[bits > _SLIGHT * bits.max()].any(),
            is_dormant=record.progress.is_dormant,
            is_firm=is_firm,
            is_plain=_is_plain(record),
            is_stranded=bool(stranded),
            awaited=tuple(each.id for each in awaited),
            held_s=max(map(_until_released_s, awaited), default=0.0),
            kept=None if demand.routes or record.phase is Phase.PLANNING else known,
        )
        return claim, stranded


def _is_plain(record: CoflowRecord) -> bool:
    request = record.request
    has_terms = request.deadline_s or request.repeats or request.after
    return not has_terms and all(flow.size_bytes != UNKNOWN for flow in request.flows)


def _arcs(flow: FlowRecord, earlier: Claim | None, view: View) -> list[list[int]] | None:
    """The route that a flow has, unless that is cut, or the operator has since drained a link of it or set one to 0."""
    ends, held = flow.match[:2], None
    if earlier and (arcs := earlier.arcs_of(flow.number)):
        if earlier.view is view:
            return arcs
        held = Route.along(arcs, earlier.view, *ends).arcs_in(view, *ends)
    elif flow.is_routed:
        held = flow.arcs_in(view)
    return held if held and all(map(view.allows, held)) else None


def _bytes_left(record: CoflowRecord, numbers: NDArray[np.intp], uncounted_bytes: Floats) -> Floats:
    """A coflow that repeats claims a whole round, however far it has come. A burst is taken to be like the last."""
    last = record.burst.last_round if record.burst else {}
    sizes = (
        last.get((str(flow.src), str(flow.dst)), math.nan) if flow.size_bytes == UNKNOWN else flow.size_bytes
        for flow in record.request.flows
    )
    declared_bytes = np.fromiter(sizes, np.float64)
    sent_bytes = np.zeros(len(declared_bytes))
    if not record.request.repeats:
        sent_bytes[:] = [progress.payload_bytes for progress in record.progress.flows]
        room_bytes = declared_bytes[numbers] - sent_bytes[numbers]
        sent_bytes[numbers] += np.where(room_bytes >= 0, np.minimum(uncounted_bytes, room_bytes), uncounted_bytes)
    ended = np.array([not progress.needs_bandwidth for progress in record.progress.flows], np.bool_)
    return bits_left(8 * declared_bytes, 8 * sent_bytes, ended)[numbers] / 8


def _demand(
    record: CoflowRecord, src: Floats, dst: Floats, bits: Floats, routes: Routes | None, now_s: float
) -> Demand:
    age_s, waited_s = now_s - record.registered_s, record.progress.waited_s
    sent_bytes = sum(flow.payload_bytes for flow in record.progress.flows)
    if record.request.repeats:  # a whole round has been waiting since its turn began
        age_s = waited_s = record.progress.turn.age_s if record.progress.turn else 0.0
        sent_bytes = 0.0
    return Demand(
        *(src.astype(np.int32), dst.astype(np.int32), bits, record.algorithm, age_s, waited_s, routes),
        weight=record.weight,
        due_s=due_at_s(record) - now_s,
        sent_bits=8 * sent_bytes,
        repeats=record.request.repeats,
        name=record.request.name or record.id,
    )


def _until_released_s(awaited: CoflowRecord) -> float:
    eta_s = awaited.allocation.eta_s if awaited.allocation else None
    eta_s = awaited.forecast.cct_s if eta_s is None else eta_s  # it has no route for now
    return eta_s * awaited.progress.needs_bandwidth + RELEASE_S


def _uncounted_bytes(flow: FlowRecord, framing: Framing, watch: Watch, now_s: float) -> float:
    """The payload that has probably passed since the flow's progress was last counted."""
    since_s, speedometer = now_s - flow.progress.moved_s, watch.speedometer
    if (backlog_bytes := flow.progress.backlog_bytes) is not None:
        since_s = min(now_s - watch.counted_s, tuning.POLL_S)  # an agent tells of any progress that often
        return min(backlog_bytes, framing.pace_bps(flow.rate_bps) / 8 * since_s)
    if watch.presumed_bytes is not None:
        return watch.presumed_bytes
    if watch.activity(flow) is Activity.UNOBSERVED:
        return framing.pace_bps(flow.rate_bps) / 8 * min(since_s, tuning.SLOW_COUNTER_LAG_S)
    if not (speedometer and speedometer.speed_bps):
        return 0.0
    # On average, a reading is half a period old. A fresh count includes drops, so it is believed only within the lag.
    bytes_per_s = framing.pace_bps(min(speedometer.speed_bps, flow.limit_bps)) / 8
    ahead_bytes = bytes_per_s * (since_s + tuning.POLL_S / 2)
    if speedometer.is_fresh:
        ahead_bytes = framing.pace_bps(speedometer.total_bytes) - flow.progress.payload_bytes
        ahead_bytes += bytes_per_s * tuning.REVIEW_S / 2
    return min(max(ahead_bytes, 0.0), bytes_per_s * tuning.COUNTER_LAG_S)
