"""The hosts' agents: which are connected, what each should be doing, and what it has yet to hear of that."""

import logging
import math
from collections import defaultdict
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from controller.notices import Notices
from controller.openflow.match import FlowMatch
from corba.agent import protocol
from corba.agent.protocol import FlowCount, FlowOrder, Job, JobName, JobSeen, Orders, Report, Sighting
from topology.text.places import printable

log = logging.getLogger(__name__)

MOST_AGENTS = 10_000
_NOTICE_S = 30.0
_SWEEP_S = 0.25  # between two looks for agents that are late
_BURST_S = 5.0  # of reports, which may come together after a stall


class Link(Protocol):
    """An agent's connection. Neither call blocks."""

    peer: str  # the address that it comes from

    def send(self, orders: Orders) -> None: ...

    def close(self) -> None: ...


class Abilities(NamedTuple):
    marks: bool = False
    orders: bool = False
    note: str | None = None  # why not


class Order(NamedTuple):
    match: FlowMatch
    dscp: int | None
    job: Job | None = None  # if an agent found it


@dataclass(eq=False)
class Agent:
    """One connection's worth. Flows go by their serials."""

    address: str
    link: Link
    due_s: float  # by when we must hear from it
    heard_s: float
    sent_s: float = -math.inf
    revision: int = 0  # of the latest orders, which begin after its first report
    allowance: float = _BURST_S * protocol.MOST_REPORTS_PER_S  # the reports that it may send now
    unsent: set[int] = field(default_factory=set)
    ended: set[int] = field(default_factory=set)  # flows of whose end it hears with the next orders or answer
    unstarted: dict[int, int] = field(default_factory=dict)  # new flows that it has yet to confirm, and in which orders
    jobs: Sequence[JobSeen] = ()  # on its host
    jobs_note: str | None = None  # why it cannot see all of them


class RefusedAgentError(Exception):
    def __init__(self, status: int, cause: str) -> None:
        super().__init__(cause)
        self.status = status


class Agents:
    """`hosts` gives the addresses in the network. If it `is_complete`, there are no others."""

    def __init__(
        self, dscp: Sequence[int], hosts: Callable[[], Container[str]], warnings: Notices, *, is_complete: bool
    ) -> None:
        self.dscp = list(dscp)
        self.by_address: dict[str, Agent] = {}
        self.abilities: Mapping[str, Abilities] = {}  # of those that have reported. A change makes a new mapping
        self.period_s = 0.0  # at which they are to report progress
        self.on_joined: Callable[[str, float], None] = lambda _address, _now_s: None
        self.on_counts: Callable[[Agent, list[FlowCount], float], None] = lambda _agent, _counts, _now_s: None
        self.on_sightings: Callable[[Agent, list[Sighting], float], None] = lambda _agent, _sightings, _now_s: None
        self._hosts = hosts
        self._warnings = warnings
        self._is_complete = is_complete
        self._orders: defaultdict[str, dict[int, Order]] = defaultdict(dict)  # by source, with an agent or not
        self._behind: set[Agent] = set()  # those with something unsent
        self._awaited: set[Agent] = set()  # those with something unstarted
        self._swept_s = 0.0

    @property
    def is_awaited(self) -> bool:
        """Whether a registration may be waiting for some agent's report."""
        return bool(self._awaited)

    def check(self, address: str, peer: str) -> None:
        """Raise RefusedAgentError unless a connection from `peer` may speak for the host at `address`.

        A host may speak only for itself. From outside the network we cannot tell, so the first to ask is believed.
        """
        hosts, holder = self._hosts(), self.by_address.get(address)
        if peer != address and peer in hosts:
            raise RefusedAgentError(403, f"this request comes from the host {peer}, which may speak only for itself")
        if self._is_complete and address not in hosts:
            raise RefusedAgentError(404, f"the network file has no host {address}; add it, or give another --interface")
        if holder and peer not in (address, holder.link.peer):
            raise RefusedAgentError(409, f"{address} has an agent already, which connects from {holder.link.peer}")
        if not holder and len(self.by_address) >= MOST_AGENTS:
            raise RefusedAgentError(429, f"the controller serves at most {MOST_AGENTS:,} agents")

    def join(self, address: str, link: Link, now_s: float) -> Agent:
        """It takes the place of any earlier agent of the same host."""
        self.check(address, link.peer)
        if holder := self.by_address.get(address):
            self.leave(holder, "it has connected anew")
        agent = self.by_address[address] = Agent(address, link, now_s + protocol.PATIENCE_S, now_s)
        return agent

    def leave(self, agent: Agent, why: str) -> None:
        if self.by_address.get(agent.address) is agent:
            log.info("the agent of %s has left: %s", agent.address, why)
            del self.by_address[agent.address]
            self.abilities = {address: each for address, each in self.abilities.items() if address != agent.address}
            self._behind.discard(agent)
            self._awaited.discard(agent)
            agent.link.close()

    def refuse(self, agent: Agent, why: str, now_s: float) -> None:
        self._warnings.note("agent", f"the agent of {agent.address} was refused: {why}", now_s + _NOTICE_S)
        agent.link.send(Orders(revision=agent.revision, refusal=why))
        self.leave(agent, why)

    def hear(self, agent: Agent, report: Report, now_s: float) -> None:
        """Raises RefusedAgentError, and then takes in nothing of the report."""
        earned = (now_s - agent.heard_s) * protocol.MOST_REPORTS_PER_S
        agent.allowance = min(agent.allowance + earned, max(agent.allowance, Agent.allowance)) - 1
        if agent.allowance < 0:
            raise RefusedAgentError(429, f"it sends over {protocol.MOST_REPORTS_PER_S} reports a second")
        self.check(agent.address, agent.link.peer)  # we may have learned since that the peer is a host
        self.on_counts(agent, report["flows"], now_s)
        if "jobs" in report:
            agent.jobs, agent.jobs_note = report["jobs"], report.get("jobs_note")
        if sightings := report.get("sightings"):
            self.on_sightings(agent, sightings, now_s)
        beat_s = protocol.BEAT_S if agent.address in self._orders else protocol.IDLE_BEAT_S
        agent.heard_s, agent.due_s = now_s, now_s + beat_s + protocol.PATIENCE_S
        abilities = Abilities(report["marks"], report["orders"], report["note"] and printable(report["note"]))
        if report["revision"] and abilities != self.abilities.get(agent.address):
            self.abilities = {**self.abilities, agent.address: abilities}
        if agent.unstarted:
            agent.unstarted = {key: sent for key, sent in agent.unstarted.items() if sent > report["revision"]}
        if not agent.unstarted:
            self._awaited.discard(agent)
        if not agent.revision:
            log.info("the agent of %s has connected, from %s", agent.address, agent.link.peer)
            self.on_joined(agent.address, now_s)
            agent.unsent = set(self._orders.get(agent.address, ()))
            self._send(agent, now_s)
        elif now_s - agent.sent_s >= protocol.RENEW_S or not report["flows"]:
            self._answer(agent, now_s)

    def want(self, serial: int, source: str, order: Order | None, *, is_new: bool = False) -> None:
        """Say what the agent at `source` should do for a flow, or with None that it should forget it."""
        orders = self._orders[source]
        before = orders.pop(serial, None)
        if order:
            orders[serial] = order
        elif not orders:
            del self._orders[source]
        if order != before and (agent := self.by_address.get(source)) and agent.revision:
            (agent.unsent if order else agent.ended).add(serial)
            if order or (before and before.job):  # or its next burst would be counted into this one
                self._behind.add(agent)
            if is_new and not before:
                agent.unstarted[serial] = agent.revision + 1
                self._awaited.add(agent)

    def send(self, now_s: float) -> None:
        while self._behind:
            self._send(self._behind.pop(), now_s)

    def tick(self, now_s: float) -> None:
        if abs(now_s - self._swept_s) >= _SWEEP_S:
            self._swept_s = now_s
            for agent in [agent for agent in self.by_address.values() if now_s > agent.due_s]:
                self.leave(agent, "it has stopped reporting")

    def _answer(self, agent: Agent, now_s: float) -> None:
        if agent.ended:
            self._send(agent, now_s)
        else:
            agent.link.send(Orders(revision=agent.revision, period_s=self.period_s))
            agent.sent_s = now_s

    def _send(self, agent: Agent, now_s: float) -> None:
        orders = self._orders.get(agent.address, {})
        flows = [_flow_order(key, orders[key], key in agent.unstarted) for key in agent.unsent if key in orders]
        message = Orders(
            revision=agent.revision + 1, flows=flows, ended=list(agent.ended - orders.keys()), period_s=self.period_s
        )
        if not agent.revision:
            message["dscp"] = self.dscp
        agent.link.send(message)
        agent.revision, agent.unsent, agent.ended, agent.sent_s = agent.revision + 1, set(), set(), now_s
        agent.allowance, agent.due_s = agent.allowance + 1, min(agent.due_s, now_s + protocol.PATIENCE_S)


def _flow_order(serial: int, order: Order, is_new: bool) -> FlowOrder:
    _, dst, kind, src_port, dst_port = order.match
    flow = FlowOrder(
        id=serial,
        dst=dst,
        protocol="tcp" if kind == "tcp" else "udp",
        src_port=src_port,
        dst_port=dst_port,
        dscp=order.dscp,
        is_new=is_new,
    )
    if order.job:
        flow["job"] = JobName(name=order.job.name, uid=order.job.uid)
    return flow
