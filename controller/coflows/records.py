"""What the controller keeps of a coflow. The database stores these fields by name, so none may be renamed."""

from dataclasses import dataclass, field

from controller.coflows.progress import Progress
from controller.fabric.view import Hop
from controller.openflow.match import FlowMatch
from corba.documents import LIVE_STATES, State
from topology.estimator import PortDirection
from topology.links import Port

DORMANT_S = 5.0


@dataclass(slots=True, eq=False)
class FlowRecord:
    match: FlowMatch
    size_bytes: int
    id: str | int | None = None
    serial: int = 0  # in its rules' cookies
    hops: tuple[Hop, ...] = ()  # kept when the route breaks, and so are the rules and their counters
    links: tuple[int, ...] = ()
    routed: bool = False
    rate_bps: float = 0.0
    finish_s: float | None = None
    meter_id: int | None = None
    queue_id: int | None = None
    queued_hops: tuple[int, ...] = ()
    progress: Progress = field(default_factory=Progress)
    done: bool = False

    @property
    def needs_bandwidth(self) -> bool:
        return not self.done and self.progress.sent_s is None

    @property
    def directions(self) -> list[PortDirection]:
        """Where its bytes show in port counters: first the link from its source, then the one out of each switch."""
        uplink = [PortDirection(Port(hop.dpid, hop.in_port), inbound=True) for hop in self.hops[:1]]
        return uplink + [PortDirection(Port(hop.dpid, hop.out_port)) for hop in self.hops]


@dataclass(slots=True, eq=False)
class CoflowRecord:
    """Times are seconds since 1970."""

    id: str
    name: str | None
    algorithm: str
    registered_s: float
    idempotency_key: str | None = None
    fingerprint: str = ""  # of the request, to tell a retry from another use of its key
    state: State = "waiting"
    reason: str | None = None
    cct_s: float = 0.0
    lower_bound_s: float = 0.0
    relaxed_cct_s: float | None = None
    solve_s: float = 0.0
    bottlenecks: tuple[PortDirection, ...] = ()
    bottleneck_links: tuple[int, ...] = ()
    started_s: float | None = None  # when its registration was answered
    ended_s: float | None = None
    measured_cct_s: float | None = None
    waited_s: float = 0.0
    idle_s: float = 0.0
    unrouted_s: float = 0.0
    flows: list[FlowRecord] = field(default_factory=list)

    @property
    def is_dormant(self) -> bool:
        """It has had bandwidth and left it unused, so it comes after all the others until it sends."""
        return self.idle_s > DORMANT_S

    @property
    def is_live(self) -> bool:
        return self.state in LIVE_STATES
