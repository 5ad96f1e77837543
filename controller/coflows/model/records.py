"""A coflow as the ledger holds it: three frozen values, its request, allocation and progress, and a phase."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from itertools import accumulate, pairwise
from types import MappingProxyType
from typing import NamedTuple

from controller.coflows.model.framing import Framing
from controller.coflows.model.progress import FlowProgress, Progress
from controller.fabric.view import Hop, Leg, View
from controller.openflow.match import FlowMatch
from corba.agent.protocol import Job
from corba.coflow import UNKNOWN, Coflow, Flow
from corba.documents import State
from corba.scheduling.sharing.classes import UNMARKED
from topology.estimator import PortDirection
from topology.links import Port

BEHIND_OTHERS = "other coflows come first"


class Phase(Enum):
    """Where a coflow is in its life. The first two pass before its registration is answered."""

    PLANNING = auto()  # it has no allocation yet
    INSTALLING = auto()  # the switches have yet to confirm its first allocation
    WAITING = auto()
    ACTIVE = auto()
    COMPLETED = auto()
    CANCELLED = auto()
    FAILED = auto()

    @property
    def is_registering(self) -> bool:
        return self in _REGISTERING

    @property
    def is_live(self) -> bool:
        return self not in _ENDED

    @property
    def state(self) -> State:
        """Its name for users, and in the database."""
        return _STATES.get(self, "waiting")


_REGISTERING, _ENDED = (Phase.PLANNING, Phase.INSTALLING), (Phase.COMPLETED, Phase.CANCELLED, Phase.FAILED)
PHASES: dict[State, Phase] = {
    "waiting": Phase.WAITING,
    "active": Phase.ACTIVE,
    "completed": Phase.COMPLETED,
    "cancelled": Phase.CANCELLED,
    "failed": Phase.FAILED,
}
_STATES = {phase: state for state, phase in PHASES.items()}


class Route(NamedTuple):
    """A flow's way through the switches, and the meter and queues that it has on it.

    It has no hops where the network's own routers choose the way.
    """

    hops: tuple[Hop, ...]
    links: tuple[int, ...]  # positions in the view that it was planned on
    line_bps: float = 0.0  # the most that its first link can carry
    meter_id: int | None = None
    queue_id: int | None = None
    queued_hops: tuple[int, ...] = ()
    is_broken: bool = False  # there is no other to be had; its rules stay, and so do their counters
    legs: tuple[Leg, ...] = ()  # none in a route from schema 1, whose rules match any MAC address
    leg_starts: tuple[int, ...] = ()  # the hops that come right after a router

    @classmethod
    def along(cls, arcs_by_leg: list[list[int]], view: View, src: str, dst: str) -> "Route":
        """The inverse of `arcs_in`."""
        links = [view.links_of(arcs) for arcs in arcs_by_leg]
        hops = [view.hops_of(each) for each in links]
        starts = tuple(accumulate(map(len, hops[:-1])))
        return cls(sum(hops, ()), sum(links, ()), legs=view.legs(src, dst) or (), leg_starts=starts)

    def arcs_in(self, view: View, src: str, dst: str) -> list[list[int]] | None:
        """The arcs of each leg, if the route is whole and still the way that packets between these hosts take."""
        legs = view.legs(src, dst)
        if not legs or (self.legs or legs[:1]) != legs:
            return None
        found = [arcs for each in zip(legs, self.hops_by_leg, strict=True) if (arcs := view.arcs_of(*each))]
        return found if len(found) == len(legs) else None

    @property
    def hops_by_leg(self) -> list[tuple[Hop, ...]]:
        if not self.leg_starts:
            return [self.hops]
        return [self.hops[start:end] for start, end in pairwise((0, *self.leg_starts, len(self.hops)))]

    @property
    def directions(self) -> list[PortDirection]:
        """Where its bytes show in port counters: for each of its `links`, from its source on."""
        directions = []
        for hops in self.hops_by_leg:
            directions += [PortDirection(Port(hop.dpid, hop.in_port), inbound=True) for hop in hops[:1]]
            directions += [PortDirection(Port(hop.dpid, hop.out_port)) for hop in hops]
        return directions


@dataclass(frozen=True)
class Forecast:
    """What a coflow was told at its registration, or after its latest change of sizes."""

    finish_s: tuple[float, ...] = ()  # by flow
    cct_s: float = 0.0
    lower_bound_s: float | None = 0.0  # None if a size is unknown
    relaxed_cct_s: float | None = None
    solve_s: float = 0.0
    bottlenecks: tuple[PortDirection, ...] = ()
    bottleneck_links: tuple[int, ...] = ()  # their positions in the view that it was planned on

    def for_flows(self, count: int) -> "Forecast":
        """Flows that it has gained are due with the others, until it has a new forecast."""
        more = (self.cct_s,) * (count - len(self.finish_s))
        return replace(self, finish_s=self.finish_s + more) if more else self


@dataclass(frozen=True)
class Allocation:
    """What the scheduler has given a coflow, by flow. A flow that crosses no link has no route."""

    routes: tuple[Route | None, ...]
    rate_bps: tuple[float, ...]  # guaranteed
    limit_bps: tuple[float, ...]  # what its meter passes: the rate, and any loan
    forecast: Forecast
    rank: float | None = None  # the lower borrows first; None if it may not borrow
    eta_s: float | None = None  # the time that it still needed at the latest review
    reviewed_s: float = 0.0  # when that was
    priority_class: int | None = None  # from 0, the first served. With one, its rates are only a forecast

    @classmethod
    def empty(cls, flow_count: int) -> "Allocation":
        zeros = (0.0,) * flow_count
        return cls((None,) * flow_count, zeros, zeros, Forecast(zeros))

    def gaining(self, count: int) -> "Allocation":
        """With so many more flows, which have nothing yet."""
        zeros, routes = (0.0,) * count, self.routes + (None,) * count
        forecast, rate_bps, limit_bps = self.forecast.for_flows(len(routes)), self.rate_bps, self.limit_bps
        return replace(self, routes=routes, rate_bps=rate_bps + zeros, limit_bps=limit_bps + zeros, forecast=forecast)

    def flows_changed_from(self, old: "Allocation", among: Iterable[int]) -> list[int]:
        """The numbers of the flows that are enforced differently. Only those `among` have new routes or rates."""
        if old.priority_class != self.priority_class:
            return list(range(len(self.routes)))
        is_by_rates = self.priority_class is None
        is_moved = is_by_rates and old.rank != self.rank
        return [
            n
            for n in (range(len(self.routes)) if is_moved else among)
            if (route := self.routes[n]) != old.routes[n]
            or (is_by_rates and self.rate_bps[n] != old.rate_bps[n])
            or self.limit_bps[n] != old.limit_bps[n]
            or (is_moved and route and route.queued_hops)
        ]


class Burst(NamedTuple):
    """The place of a coflow that agents have found, among those of its job."""

    job: Job
    number: int  # from 1
    last_round: Mapping[tuple[str, str], float] = MappingProxyType({})  # by hosts: the most bytes of a flow; not stored


class FlowRecord(NamedTuple):
    """One flow's part of each of its coflow's values."""

    number: int  # its position in the coflow
    serial: int
    request: Flow
    route: Route | None
    rate_bps: float
    limit_bps: float
    progress: FlowProgress

    @property
    def match(self) -> FlowMatch:
        return match_of(self.request)

    @property
    def is_routed(self) -> bool:
        return self.route is not None and not self.route.is_broken

    def arcs_in(self, view: View) -> list[list[int]] | None:
        return self.route and self.route.arcs_in(view, *self.match[:2])

    def framing(self, mtu: int) -> Framing:
        return Framing(self.request.protocol, mtu).as_seen(*self.progress.reading[1:])


@dataclass(frozen=True, eq=False)
class CoflowRecord:
    """The request's ends are IPv4 addresses, and times are seconds since 1970."""

    id: str
    request: Coflow
    algorithm: str
    idempotency_key: str | None
    progress: Progress
    allocation: Allocation | None = None
    phase: Phase = Phase.PLANNING
    reason: str | None = None  # why it waits, why it failed, or what is unsure in its completion
    serials: tuple[int, ...] = ()  # by flow: the number in its rules' cookies
    registered_s: float = 0.0
    started_s: float | None = None  # when its registration was answered
    ended_s: float | None = None
    measured_cct_s: float | None = None
    source_bytes: Mapping[str, int] = field(default_factory=dict)  # by address: its port's counter before registration
    gained_count: int = 0  # of its flows, the last, which it was not registered with
    burst: Burst | None = None  # unless someone registered it
    owner: str | None = None
    given_weight: float | None = None  # in place of its request's, which a retry or a renewal still has

    @property
    def weight(self) -> float:
        return self.given_weight or self.request.weight

    @property
    def first_request(self) -> Coflow:
        return replace(self.request, flows=self.request.flows[: -self.gained_count or None])

    @property
    def forecast(self) -> Forecast:
        return self.allocation.forecast if self.allocation else Forecast()

    @property
    def priority_class(self) -> int | None:
        return self.allocation.priority_class if self.allocation else None

    def has_gained(self, number: int) -> bool:
        return number >= len(self.serials) - self.gained_count

    def dscp_among(self, dscp: Sequence[int]) -> int | None:
        """Its mark, if it has one. An earlier controller may have had more classes."""
        given = self.priority_class
        return None if given is None or given == UNMARKED or not dscp else dscp[min(given, len(dscp) - 1)]

    def flow(self, number: int) -> FlowRecord:
        serial, request = self.serials[number] if self.serials else 0, self.request.flows[number]
        progress = self.progress.flows[number]
        if not (given := self.allocation):
            return FlowRecord(number, serial, request, None, 0.0, 0.0, progress)
        rate_bps, limit_bps = given.rate_bps[number], given.limit_bps[number]
        return FlowRecord(number, serial, request, given.routes[number], rate_bps, limit_bps, progress)

    def flows(self) -> Iterator[FlowRecord]:
        return map(self.flow, range(len(self.request.flows)))

    def no_later_than(self, now_s: float) -> "CoflowRecord":
        """A live coflow with its timers moved back together, if the clock has stepped back since they were taken."""
        back_s = max([self.started_s or self.registered_s, *(flow.read_s for flow in self.progress.flows)]) - now_s
        if back_s <= 0:
            return self
        flows = tuple(flow.earlier_by(back_s) for flow in self.progress.flows)
        started_s = (self.started_s or self.registered_s) - back_s
        return replace(self, progress=replace(self.progress, flows=flows, sent_s=None), started_s=started_s)

    def heard_at(self, now_s: float) -> "CoflowRecord":
        """With its flows' silence counted from now."""
        flows = tuple(flow._replace(moved_s=now_s) for flow in self.progress.flows)
        return replace(self, progress=replace(self.progress, flows=flows))

    def without_hashed_routes(self) -> "CoflowRecord":
        """A live coflow as a network with OpenFlow takes it over from one without."""
        if not (given := self.allocation) or all(route is None or route.hops for route in given.routes):
            return self
        zeros = (0.0,) * len(given.routes)
        return replace(self, allocation=replace(given, routes=(None,) * len(zeros), rate_bps=zeros, limit_bps=zeros))

    def open_flows(self, first: int = 0) -> Iterator[FlowRecord]:
        """Those that are not done, from the one with this number on."""
        flows = enumerate(self.progress.flows[first:], first)
        return (self.flow(number) for number, progress in flows if not progress.is_done)


@dataclass(frozen=True)
class Summary:
    """A coflow in a list: its record with no flows, and their totals."""

    record: CoflowRecord
    flow_count: int
    size_bytes: int  # of the flows that declare one
    delivered_bytes: int
    is_size_unknown: bool
    senders: frozenset[str] = frozenset()  # of the open flows, if it is live

    @classmethod
    def of(cls, record: CoflowRecord) -> "Summary":
        sizes = [math.inf if flow.size_bytes == UNKNOWN else flow.size_bytes for flow in record.request.flows]
        counted = (round(progress.payload_bytes) for progress in record.progress.flows)
        delivered = counted if record.request.repeats else map(min, sizes, counted)
        given, forecast = record.allocation, replace(record.forecast, finish_s=())
        head = replace(
            record,
            request=replace(record.request, flows=()),
            allocation=given and replace(given, routes=(), rate_bps=(), limit_bps=(), forecast=forecast),
            progress=replace(record.progress, flows=()),
            serials=(),
        )
        pairs = zip(record.request.flows, record.progress.flows, strict=True) if record.phase.is_live else ()
        senders = frozenset(str(flow.src) for flow, progress in pairs if not progress.is_done)
        totals = len(sizes), int(sum(filter(math.isfinite, sizes))), int(sum(delivered)), math.inf in sizes
        return cls(head, *totals, senders)


def match_of(flow: Flow) -> FlowMatch:
    return FlowMatch(str(flow.src), str(flow.dst), flow.protocol, flow.src_port, flow.dst_port)
