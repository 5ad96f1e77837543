"""A coflow as the ledger holds it: three frozen values, its request, allocation and progress, and a phase."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

from controller.coflows.progress import FlowProgress, Progress
from controller.fabric.view import Hop
from controller.openflow.match import FlowMatch
from corba.coflow import Coflow, Flow
from corba.documents import State
from topology.estimator import PortDirection
from topology.links import Port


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
        return self in (Phase.PLANNING, Phase.INSTALLING)

    @property
    def is_live(self) -> bool:
        return self not in (Phase.COMPLETED, Phase.CANCELLED, Phase.FAILED)

    @property
    def state(self) -> State:
        """Its name for users, and in the database."""
        return _STATES.get(self, "waiting")


PHASES: dict[State, Phase] = {
    "waiting": Phase.WAITING,
    "active": Phase.ACTIVE,
    "completed": Phase.COMPLETED,
    "cancelled": Phase.CANCELLED,
    "failed": Phase.FAILED,
}
_STATES = {phase: state for state, phase in PHASES.items()}


class Route(NamedTuple):
    """A flow's way through the switches, and the meter and queues that it has on it."""

    hops: tuple[Hop, ...]
    links: tuple[int, ...]  # positions in the view that it was planned on
    line_bps: float = 0.0  # the capacity of its first link
    meter_id: int | None = None
    queue_id: int | None = None
    queued_hops: tuple[int, ...] = ()
    is_broken: bool = False  # there is no other to be had; its rules stay, and so do their counters

    @property
    def directions(self) -> list[PortDirection]:
        """Where its bytes show in port counters: first the link from its source, then the one out of each switch."""
        uplink = PortDirection(Port(self.hops[0].dpid, self.hops[0].in_port), inbound=True)
        return [uplink, *(PortDirection(Port(hop.dpid, hop.out_port)) for hop in self.hops)]


@dataclass(frozen=True)
class Forecast:
    """What a coflow was told at its registration."""

    finish_s: tuple[float, ...] = ()  # by flow
    cct_s: float = 0.0
    lower_bound_s: float = 0.0
    relaxed_cct_s: float | None = None
    solve_s: float = 0.0
    bottlenecks: tuple[PortDirection, ...] = ()
    bottleneck_links: tuple[int, ...] = ()  # their positions in the view that it was planned on


@dataclass(frozen=True)
class Allocation:
    """What the scheduler has given a coflow, by flow. A flow that crosses no link has no route."""

    routes: tuple[Route | None, ...]
    rate_bps: tuple[float, ...]
    forecast: Forecast

    @classmethod
    def empty(cls, flow_count: int) -> "Allocation":
        return cls((None,) * flow_count, (0.0,) * flow_count, Forecast((0.0,) * flow_count))


class FlowRecord(NamedTuple):
    """One flow's part of each of its coflow's values."""

    number: int  # its position in the coflow
    serial: int
    request: Flow
    route: Route | None
    rate_bps: float
    progress: FlowProgress

    @property
    def match(self) -> FlowMatch:
        return match_of(self.request)

    @property
    def is_routed(self) -> bool:
        return self.route is not None and not self.route.is_broken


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
    reason: str | None = None  # why it waits, or why it failed
    serials: tuple[int, ...] = ()  # by flow: the number in its rules' cookies
    registered_s: float = 0.0
    started_s: float | None = None  # when its registration was answered
    ended_s: float | None = None
    measured_cct_s: float | None = None

    @property
    def forecast(self) -> Forecast:
        return self.allocation.forecast if self.allocation else Forecast()

    def flow(self, number: int) -> FlowRecord:
        given = self.allocation
        route, rate_bps = (given.routes[number], given.rate_bps[number]) if given else (None, 0.0)
        serial = self.serials[number] if self.serials else 0
        return FlowRecord(number, serial, self.request.flows[number], route, rate_bps, self.progress.flows[number])

    def flows(self) -> Iterator[FlowRecord]:
        return map(self.flow, range(len(self.request.flows)))

    def open_flows(self) -> Iterator[FlowRecord]:
        """Those that are not done."""
        return (self.flow(number) for number, progress in enumerate(self.progress.flows) if not progress.is_done)


class Failure(NamedTuple):
    """Why a coflow cannot go on."""

    reason: str


@dataclass(frozen=True)
class Summary:
    """A coflow in a list: its record with no flows, and their totals."""

    record: CoflowRecord
    flow_count: int
    size_bytes: int
    delivered_bytes: int

    @classmethod
    def of(cls, record: CoflowRecord) -> "Summary":
        sizes = [flow.size_bytes for flow in record.request.flows]
        delivered = map(min, sizes, (round(progress.payload_bytes) for progress in record.progress.flows))
        head = replace(
            record,
            request=replace(record.request, flows=()),
            allocation=record.allocation and Allocation((), (), replace(record.forecast, finish_s=())),
            progress=replace(record.progress, flows=()),
            serials=(),
        )
        return cls(head, len(sizes), sum(sizes), sum(delivered))


def match_of(flow: Flow) -> FlowMatch:
    return FlowMatch(str(flow.src), str(flow.dst), flow.protocol, flow.src_port, flow.dst_port)
