"""The JSON documents of the REST API. They type the client's answers and give the OpenAPI schemas."""

from typing import Literal, NotRequired

from typing_extensions import TypedDict  # pydantic cannot read typing's before Python 3.12

State = Literal["waiting", "active", "completed", "cancelled", "failed"]
LIVE_STATES: tuple[State, ...] = ("waiting", "active")
DeadlineState = Literal["promised", "conditional", "at_risk", "met", "missed"]
MOST_EXCESS = 1.1  # with retransmissions, the count of a flow that sends just its size can be this many times that


class _Route(TypedDict):
    src: str
    dst: str
    bytes: int
    """The declared payload; 0 if that is unknown."""
    path: list[str]
    """Node ids, from src to dst, with the interfaces of any router. Without OpenFlow, only those two."""
    links: list[int | None]
    """Positions in the topology's edges; null for one that has gone. Without OpenFlow, of all that it is planned on."""
    rate_bps: float
    """The rate on the wire, headers included."""
    pace_bps: float
    """The payload rate at which a sender loses nothing; 0 while the flow is paused."""
    finish_s: float | None
    """When it was first forecast to end."""


class _Estimate(TypedDict):
    algorithm: str
    cct_s: float | None
    """The completion time that was forecast at first. Where a size is unknown, it rests on a guess."""
    lower_bound_s: float | None
    """No routing finishes sooner than this; null if a size is unknown."""
    relaxed_cct_s: NotRequired[float]
    """The optimum if flows could split, where that was solved."""
    solve_s: float
    bottleneck_links: list[int | None]
    """Positions in the topology's edges of the links that set the CCT; null for one that has gone."""


class PlannedRoute(_Route):
    """The route and rate that a flow would get."""

    id: NotRequired[str | int | None]


class LivePlan(_Estimate):
    """A plan on the live network, of which nothing is installed."""

    flows: list[PlannedRoute]


class FlowStatus(_Route):
    """A flow of a registered coflow."""

    id: str | int | None
    size_unknown: NotRequired[Literal[True]]
    protocol: Literal["tcp", "udp"]
    src_port: int | None
    dst_port: int | None
    delivered_bytes: int
    """More than `bytes`, if the flow has outrun its size."""
    backlog_bytes: int | None
    """What its sender has written and is not yet acknowledged; null unless an agent counts it."""
    done: bool
    enforced_by: list[Literal["meter", "queue", "priority", "host"]]


class JobOwner(TypedDict):
    """The value of CORBA_JOB, and the user id of the processes that have it."""

    name: str
    uid: int


class HoldUp(TypedDict):
    """A coflow that another waits behind."""

    id: str
    name: str | None
    seconds: float
    """How much later the other will end for it, from now on and as things stand."""
    link: int | None
    """The position in the topology's edges at which it costs the most; null if the other is to come `after` it."""


class CoflowSummary(_Estimate):
    """A registered coflow, without its flows."""

    id: str
    name: str | None
    owner: str | None
    """The name of the token that registered it."""
    weight: float
    deadline_s: float | None
    after: list[str]
    repeats: bool
    """If so, sizes and forecasts are those of one round, and delivered bytes are those of all."""
    head_start: bool
    """If so, delivered bytes leave out what a flow sent before its rules existed, until it is done."""
    job: NotRequired[JobOwner]
    """Present if agents found it. Its delivered bytes are then all that it has sent."""
    state: State
    """One that waits is guaranteed no rate, and may still borrow."""
    deadline_state: DeadlineState | None
    """Null if it has no deadline, or was cancelled before that."""
    reason: str | None
    """Why it waits, why nothing of it arrives, why it is late, or why it failed."""
    rank: int | None
    """Its place in the order, from 1; null while it needs no bandwidth."""
    held_up_by: list[HoldUp]
    """The longest wait first, and at most ten."""
    eta_s: float | None
    """The time that it still needs as things stand now; null once it has ended, or while it has no route."""
    measured_cct_s: float | None
    """The time that it took; null until it completes."""
    registered_unix_s: float
    flow_count: int
    bytes: int
    """The sum of the sizes that are known."""
    size_unknown: NotRequired[Literal[True]]
    """Present if any flow's is."""
    delivered_bytes: int
    """In which no flow counts for more than its declared size, unless the coflow repeats."""


class CoflowStatus(CoflowSummary):
    """A registered coflow, with its flows in the order they were given."""

    flows: list[FlowStatus]


class CoflowPage(TypedDict):
    """Coflows, newest first."""

    coflows: list[CoflowSummary]
    next: str | None
    """The value of `before` that gives the following page; null on the last."""


class JobStatus(JobOwner):
    """A job that has processes on hosts with an agent."""

    hosts: list[str]
    processes: int
    connections: int
    """The ends of TCP connections that it holds on the agents' interfaces."""
    coflow_count: int
    """How many of its bursts have been coflows."""
    coflow: str | None
    """The id of the one that is live."""
    reason: str | None
    """Why it, or a part of it, may go unscheduled."""


class Jobs(TypedDict):
    """What the agents see of jobs."""

    jobs: list[JobStatus]
    warnings: list[str]
    """Where they cannot see."""


class SwitchNode(TypedDict):
    """A switch, whose id is its dpid in 16 hex digits, or without OpenFlow its id in the network file."""

    id: str
    kind: Literal["switch"]
    label: NotRequired[str | None]
    drained: NotRequired[Literal[True]]
    meters: NotRequired[bool]
    """This and `queues` are left out without OpenFlow."""
    queues: NotRequired[bool]
    warnings: list[str]


class HostNode(TypedDict):
    """A host, whose id is its IPv4 address. A router's interface whose address is unheard has its MAC for an id."""

    id: str
    kind: Literal["host"]
    label: NotRequired[str]
    """The name that the operator gave it."""
    mac: NotRequired[str]
    """Left out without OpenFlow."""
    agent: bool
    agent_note: NotRequired[str]
    """Why its agent does not mark, or does not order."""


class Edge(TypedDict):
    """One direction of a link."""

    source: str
    target: str
    capacity: float
    """In bit/s."""
    available: float
    """The capacity less the traffic that CoRBA did not schedule, in bit/s."""
    capacity_source: Literal["capacities", "tc", "qos", "port-speed", "assumed"]
    scheduled_bps: float
    """The rates given to coflows."""
    load_bps: float
    """All measured traffic. Without OpenFlow, what agents count, spread evenly over its paths."""
    source_port: int | None
    """OpenFlow's number; null at a host."""
    target_port: int | None
    drained: NotRequired[Literal[True]]


class Topology(TypedDict):
    """The live network, as a directed network file."""

    directed: bool
    multigraph: bool
    graph: dict[str, bool]
    nodes: list[SwitchNode | HostNode]
    edges: list[Edge]


class Drain(TypedDict):
    """A switch, or the links between two, which traffic keeps off where it can."""

    node: str
    other: str | None
    warnings: list[str]
    """It names the hosts that have no other way."""


class Drains(TypedDict):
    """All that is drained, the latest first."""

    drains: list[Drain]


class Alive(TypedDict):
    """The controller is running."""

    status: Literal["ok", "degraded"]
    """It is degraded while it has a fault of its own, which the first of its warnings name."""


class Health(Alive):
    """The controller's state in brief."""

    version: str
    backend: Literal["ryu", "os-ken"]
    switches: int
    links: int
    """Directed links between switches."""
    hosts: int
    agents: int
    coflows: int
    """Those waiting or active."""
    settled: bool
    """Every switch holds its rules and every capacity is read."""
    warnings: list[str]


class ProblemDetails(TypedDict):
    """A refusal, as in RFC 9457."""

    type: str
    title: str
    status: int
    detail: str
    """The place, the cause and the mend."""
    field: str | None
    """The part of the request at fault, such as `flows[3].size` or `Content-Type`."""
    earliest_deadline_s: NotRequired[float]
    """With a deadline that is refused: the earliest that could be promised now."""
    retry_after_s: NotRequired[float]
    """With a 503 that only means that the controller is busy: when to ask again."""


def known_bytes(sent: CoflowSummary | FlowStatus) -> int | None:
    """The declared size, or None if any of it is unknown."""
    return None if sent.get("size_unknown") else sent["bytes"]
