"""What an agent and the controller say to each other, once a request to REST has been upgraded: a line of JSON each.

The agent speaks first. Either side passes over keys that it does not know, so a version can gain keys.
"""

from typing import Annotated, Literal, NamedTuple, NotRequired

from annotated_types import Interval, MaxLen, MinLen
from typing_extensions import TypedDict  # pydantic cannot read typing's before Python 3.12

PROTOCOL = "corba-agent/1"
PATH = "/v1/agents/{id}"

BEAT_S, IDLE_BEAT_S = 0.5, 2.0  # an agent reports at least this often, with flows and without, and is answered
RENEW_S = 0.4  # a report of counts is answered, and unchanged marks are renewed, no more often than this
LAPSE_S = 1.5  # its marks outlast the controller's latest word by this long
PATIENCE_S = 2.5  # a side whose word is this late is taken to have gone
MOST_COUNTS, MOST_REPORT_BYTES, MOST_NOTE_LENGTH = 200, 1 << 16, 300  # in one report
MOST_REPORTS_PER_S = 40  # besides one for each change of orders
MOST_SIGHTINGS, MOST_JOBS, MOST_PEERS, MOST_NAME_BYTES = 40, 20, 8, 64  # so that they fit beside the counts
BURST_GAP_S = 0.4  # a job that stops for so long has ended its coflow. It is more than TCP's least timeout

_Port = Annotated[int, Interval(ge=1, le=65535)]
_Address = Annotated[str, MaxLen(15)]
_Count = Annotated[int, Interval(ge=0, le=1 << 62)]
Connections = Literal["none", "open", "closed", "reset"]


class Match(NamedTuple):
    """A flow from the agent's address. A port that is None matches any."""

    dst: str
    protocol: str
    src_port: int | None
    dst_port: int | None


class Job(NamedTuple):
    """The processes of one user that have one value of CORBA_JOB."""

    name: str
    uid: int


class JobName(TypedDict):
    """The value of a process's CORBA_JOB, and its user id."""

    name: Annotated[str, MinLen(1), MaxLen(MOST_NAME_BYTES)]
    uid: _Count


class FlowOrder(TypedDict):
    """A registered flow from the agent's address. It takes the packets that no flow with more ports matches."""

    id: int
    dst: str
    protocol: Literal["tcp", "udp"]
    src_port: int | None
    dst_port: int | None
    dscp: int | None
    """The mark of its class; null if it has none."""
    is_new: bool
    """Its sender has yet to be answered, so a count that starts now misses nothing."""
    job: NotRequired[JobName]
    """It was a sighting, so it is counted from the start of its burst, with the connections that go with it."""


class Orders(TypedDict):
    """A line from the controller. One with only a revision says that nothing has changed."""

    revision: int
    dscp: NotRequired[list[int]]
    """The marks of all classes, best first. It comes in the first line, whose flows replace all that the agent has."""
    flows: NotRequired[list[FlowOrder]]
    """Those that are new or have changed."""
    ended: NotRequired[list[int]]
    period_s: NotRequired[float]
    """How often to report a flow that only goes on sending."""
    refusal: NotRequired[str]
    """Why the controller now closes the connection."""


class FlowCount(TypedDict):
    """A TCP flow's payload, over all its connections, since the agent first heard of it."""

    id: _Count
    acked_bytes: _Count
    backlog_bytes: _Count
    """Written by the sender, and not yet acknowledged."""
    earlier_bytes: _Count
    """Acknowledged before that, on the connections that were open then."""
    is_whole: bool
    """The flow was new then, and nothing has been missed since."""
    connections: Connections
    """Whether any is open, or else how the last ended: with all its bytes acknowledged, or by a reset."""
    has_reopened: bool
    """A connection has begun after all the earlier ones had ended."""
    quiet_s: Annotated[float, Interval(ge=0, le=1e9)]
    """Since its latest bytes were acknowledged, or else since the agent heard of it."""


class Sighting(JobName):
    """A job's TCP connection that is sending, and is no flow yet. It is told again until it is one, or has stopped."""

    dst: _Address
    src_port: _Port
    dst_port: _Port
    bytes: _Count
    """Written in this burst."""
    age_s: Annotated[float, Interval(ge=0, le=1e6)]
    """Since the burst began."""


class JobSeen(JobName):
    """A job that has processes on the agent's host."""

    processes: _Count
    connections: _Count
    """Its TCP connections from the agent's address."""
    peers: Annotated[list[_Address], MaxLen(MOST_PEERS)]
    """Some of the addresses that they lead to."""
    other_means: list[Literal["UDP", "RDMA"]]


class Report(TypedDict):
    """A line from an agent."""

    revision: _Count
    """That of the latest orders that are in effect; 0 before the first."""
    marks: bool
    orders: bool
    """Its interface serves the classes in order."""
    note: Annotated[str, MaxLen(MOST_NOTE_LENGTH)] | None
    """Why it does not mark, or does not order."""
    flows: Annotated[list[FlowCount], MaxLen(MOST_COUNTS)]
    """Those that have changed."""
    sightings: NotRequired[Annotated[list[Sighting], MaxLen(MOST_SIGHTINGS)]]
    jobs: NotRequired[Annotated[list[JobSeen], MaxLen(MOST_JOBS)]]
    """All of them, whenever that has changed."""
    jobs_note: NotRequired[Annotated[str, MaxLen(MOST_NOTE_LENGTH)] | None]
    """With `jobs`: why it cannot see them all."""


class Welcome(TypedDict):
    """An agent at this address would be let in."""

    protocols: list[str]
    """The values of Upgrade that the controller takes."""
    dscp: list[int]
    """The marks of its classes, best first. With none, agents only report."""
