"""What the event loop and the port keeper say to each other."""

from collections.abc import Mapping
from dataclasses import dataclass

from controller.config import MOST_CLASSES
from controller.openflow.match import FlowMatch
from topology.links import Port

FIRST_QUEUE_ID = 1000  # lower ids are the operator's
LAST_QUEUE_ID = 0xEFFF  # the highest that Open vSwitch's linux-htb takes
CLASS_QUEUE_IDS = range(LAST_QUEUE_ID + 1 - MOST_CLASSES, LAST_QUEUE_ID + 1)  # flows have those below
BEST_EFFORT_SHARE = 0.05  # room for LLDP, and for the ACKs of a full link in the other direction
LEAST_QUEUE_BPS = 8 * 1500  # Open vSwitch gives every queue at least one MTU a second
NARROW_HTB_BPS = 8 * 0xFFFFFFFF  # before 3.2, Open vSwitch keeps bytes a second in 32 bits


@dataclass(frozen=True)
class Interface:
    """A port's name and MAC address, as its switch gives them. A local interface with both is that port."""

    name: str
    mac: str


@dataclass(frozen=True)
class Queue:
    """A queue that keeps `rate_bps` for one flow, or for the class whose DSCP is its `match`.

    With no `rank` the flow is held to that rate. With one it may borrow, lower ranks first, up to its `ceiling_bps`
    or the whole link. Only the order of the ranks on a port matters.
    """

    rate_bps: int
    match: FlowMatch | int
    rank: float | None = None
    ceiling_bps: int | None = None
    is_promised: bool = False  # its rate is fixed or keeps a deadline, so other traffic may take none of it

    @property
    def is_class(self) -> bool:
        return isinstance(self.match, int)


@dataclass(frozen=True)
class PortQueues:
    """The queues that a port should have, by queue id, and the rate of its link."""

    capacity_bps: float
    queues: Mapping[int, Queue]
    fastest_bps: float = NARROW_HTB_BPS  # that its switch can shape
    best_effort_share: float = BEST_EFFORT_SHARE  # the least that other traffic keeps


@dataclass(frozen=True)
class PortFacts:
    """The rates that tc and OVSDB gave a port before we touched it, and why it can have no queues, if it cannot."""

    tc_bps: float | None = None
    qos_bps: float | None = None
    no_queues: str | None = "no OVSDB server is configured"
    speed_bps: float | None = None  # what a local interface's driver says
    is_virtual: bool = False  # it has no wire: a veth, a tap or a bridge's own port
    deaf: str | None = None  # what shows that it serves all DSCP values alike without our queues, if anything does
    vlan: int = 0  # of the frames that enter at it without a tag
    bond: str | None = None  # the name of the switch's bond that it is a member of
    in_band_for: str | None = None  # "controller" or "manager", if its bridge has in-band control's hidden rules


@dataclass(frozen=True)
class FactsLearned:
    """New or changed facts. Every watched port is reported at least once."""

    facts: Mapping[Port, PortFacts]


@dataclass(frozen=True)
class QueuesApplied:
    """The queues of `revision`, and so of all before it, carry packets, except on the ports in `failed`."""

    revision: int
    failed: Mapping[Port, str]
