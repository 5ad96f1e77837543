"""The agent at work: it keeps to the controller's orders, follows its interface, and reports."""

import logging
import math
import random
import select
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from corba.agent import protocol
from corba.agent.counting import REOPEN_S, Counter, Tally
from corba.agent.host import address_of
from corba.agent.jobs import Jobs
from corba.agent.link import Change, Flow, Link, dial
from corba.agent.marking import Marker
from corba.agent.ordering import Orderer
from corba.agent.processes import why_blind
from corba.agent.reporting import Reporter
from corba.client.endpoint import Endpoint, find_token
from corba.errors import CorbaError
from corba.linux.netlink import Netlink
from corba.linux.nftables import Nftables
from corba.linux.sock_diag import SockDiag
from topology.errors import InputError
from topology.text.places import printable

log = logging.getLogger(__name__)

_READ_S = 0.075  # between two readings of the sockets, so that an end is known within 200 ms
_IDLE_READ_S, _LULL_S = 0.2, 5.0  # on a host that has long sent nothing, where waking up is most of the cost
_READ_S_PER_FLOW = 0.0004  # more, so that reading takes about a fiftieth of a core however many there are
_SOCKETS_PER_FLOW = 3  # that cost as much to read, if they are no flow's
_NEXT_PART_S = 0.05  # after a report that could not hold all the news, within what the controller allows
_SURVEY_S = 0.5  # the least between two looks at an interface that changes
_FIRST_RETRY_S, _LAST_RETRY_S = 0.1, 2.0
_KEPT_S = 3600.0  # for which flows are still counted with no controller, so that the next gets their whole counts
_DRAIN_S = 0.2  # for the classes to empty, since deleting a qdisc drops what it holds


class Agent:
    """Make one only while holding the interface's lock: it clears what an earlier agent left.

    `variables` are those that name a process's job.
    """

    def __init__(
        self, interface: str, endpoint: Endpoint, token_file: str | None, netlink: Netlink, variables: Sequence[str]
    ) -> None:
        self._interface = interface
        self._endpoint = endpoint
        self._token_file = token_file
        self._netlink = netlink
        self._marker, self._orderer = Marker(interface, Nftables()), Orderer(interface, netlink)
        self._diag = SockDiag()
        self._address: str | None = None
        self._counter, self._reporter = Counter("0.0.0.0", self._diag), Reporter()
        self._variables, self._jobs = variables, Jobs(interface, variables, self._diag)
        self._told_jobs: list[protocol.JobSeen] | None = None
        self._marks: dict[protocol.Match, int] = {}
        self._link: Link | None = None
        self._flows: dict[int, Flow] = {}
        self._dscp: Sequence[int] = ()
        self._revision = 0
        self._troubles: dict[str, str | None] = {}  # by subject, as last logged
        self._heard_s = self._renewed_s = self._surveyed_s = -math.inf
        self._retry_s = _FIRST_RETRY_S
        self._dial_s = self._read_s = self._report_s = self._survey_s = 0.0  # when each is due
        self._answer_s = math.inf  # by when the controller must answer
        self.restore()

    def run(self, stop: socket.socket) -> None:
        """Work until `stop` can be read."""
        while True:
            due_s = min(self._survey_s, self._read_s, self._answer_s, self._report_s if self._link else self._dial_s)
            sockets = [stop, self._netlink.news, *([self._link.socket] if self._link else [])]
            ready = select.select(sockets, [], [], min(max(due_s - time.monotonic(), 0), _LAST_RETRY_S))[0]
            if stop in ready:
                return
            if self._netlink.news in ready:
                self._netlink.read_news(0)
                self._survey_s = self._surveyed_s + _SURVEY_S
            try:
                self._turn(is_told=bool(self._link and self._link.socket in ready))
            except CorbaError as error:
                self._hang_up(str(error))

    def restore(self) -> None:
        """Leave nftables and tc as they were."""
        try:
            self._marker.remove()
            time.sleep(_DRAIN_S if self._flows else 0)
        finally:
            self._orderer.remove()

    def _turn(self, *, is_told: bool) -> None:
        now_s = time.monotonic()
        if now_s >= self._survey_s:
            self._survey(now_s)
        if is_told and self._link and (changes := self._link.receive()):
            self._obey(changes, now_s)
        if now_s >= self._read_s:
            self._read(now_s)
        if now_s >= self._answer_s:
            raise CorbaError(f"the controller has not answered for {protocol.PATIENCE_S:g} s")
        if not self._link and now_s >= self._dial_s:
            self._dial()
        if self._link and now_s >= self._report_s:
            self._report(self._link, now_s)

    def _survey(self, now_s: float) -> None:
        self._surveyed_s, self._survey_s = now_s, math.inf
        if (address := address_of(self._interface, self._netlink)) != self._address:
            if self._link:
                self._hang_up(f"the address of {self._interface} has changed")
            self._forget_flows(now_s)
            self._counter.show(None)
            self._address, self._counter, self._dial_s = address, Counter(address or "0.0.0.0", self._diag), now_s
            self._jobs = Jobs(self._interface, self._variables, self._diag)
        try:
            self._orderer.order(self._dscp) if self._dscp else self._orderer.remove()
        except (CorbaError, OSError) as error:
            self._note("order", f"it only marks, and does not order on {self._interface}: {error}")
        else:
            self._note("order", None)

    def _dial(self) -> None:
        if not self._address:
            raise CorbaError(f"{self._interface} has no IPv4 address")
        with suppress(InputError):  # the token may have been replaced, or its file be half written
            self._endpoint = replace(self._endpoint, token=find_token(None, self._token_file))
        self._link, self._reporter = Link(dial(self._endpoint, self._address, upgrades=True)[0]), Reporter()
        self._revision, self._report_s, self._counter.own_port = 0, 0.0, self._link.port
        self._told_jobs = None

    def _hang_up(self, why: str) -> None:
        if self._link:
            self._link.socket.close()
            self._link = None
            self._mark(time.monotonic())
        self._note("link", why)
        self._answer_s, self._dial_s = math.inf, time.monotonic() + self._retry_s * random.uniform(0.5, 1)
        self._retry_s = min(2 * self._retry_s, _LAST_RETRY_S)

    def _obey(self, changes: list[Change], now_s: float) -> None:
        before, self._flows = self._flows, dict(self._flows)
        for change in changes:
            if change.dscp is not None:
                self._flows = {}
                self._take_classes(change.dscp, now_s)
            for key in change.ended:
                self._flows.pop(key, None)
            self._flows |= change.flows
            self._reporter.period_s = self._reporter.period_s if change.period_s is None else change.period_s
        self._heard_s, self._answer_s = now_s, math.inf
        if is_new := changes[-1].revision != self._revision:
            self._revision = changes[-1].revision
            self._follow_flows(before, now_s)
        if is_new or (self._marks and now_s - self._renewed_s > protocol.RENEW_S * 0.9):
            self._mark(now_s)

    def _take_classes(self, dscp: Sequence[int], now_s: float) -> None:
        log.info("connected to %s as %s, on %s", self._endpoint.url, self._address, self._interface)
        self._troubles["link"] = None
        self._dscp, self._report_s = dscp, now_s
        self._survey(now_s)

    def _follow_flows(self, before: dict[int, Flow], now_s: float) -> None:
        kept = {key for key, flow in self._flows.items() if key in before and before[key].match == flow.match}
        added, ended = {key: flow for key, flow in self._flows.items() if key not in kept}, before.keys() - kept
        for key in [key for key in ended if before[key].job]:
            self._jobs.streams.release(key, now_s)
            self._reporter.forget(key)
            ended.remove(key)
        for key, flow in added.items():
            if flow.job:
                self._jobs.streams.bind(key, flow.job, flow.match, now_s)
        registered = {key: (flow.match, flow.is_new) for key, flow in added.items() if not flow.job}
        if registered or ended:
            self._reporter.note_ended(self._counter.change(registered, ended, now_s))
        self._reporter.note(self._tallies, now_s)
        self._report_s = now_s if added or self._reporter.has_news else min(self._report_s, now_s + protocol.BEAT_S)
        self._read_s = min(self._read_s, now_s + _READ_S)

    @property
    def _tallies(self) -> dict[int, Tally]:
        return self._counter.tallies | self._jobs.streams.tallies

    def _forget_flows(self, now_s: float) -> None:
        before, self._flows = self._flows, {}
        self._follow_flows(before, now_s)

    def _wanted_marks(self, now_s: float) -> dict[protocol.Match, int]:
        """A job that is new comes second, since the first class may be a promise's."""
        if not (self._link and self._dscp):
            return {}
        given = {key: flow.dscp for key, flow in self._flows.items()}
        marks = {flow.match: flow.dscp for flow in self._flows.values() if flow.dscp}
        marks |= self._jobs.streams.marks(given, self._dscp[:2][-1], now_s)
        return {match: dscp for match, dscp in marks.items() if dscp in self._dscp}

    def _mark(self, now_s: float) -> None:
        self._renewed_s, self._marks = now_s, self._wanted_marks(now_s)
        try:
            if self._dscp and self._address:
                self._marker.mark(self._address, self._dscp, self._marks)
        except CorbaError as error:
            self._note("mark", f"it cannot mark: {error}")
        else:
            self._note("mark", None)

    def _read(self, now_s: float) -> None:
        if not self._link and now_s - self._heard_s > _KEPT_S:
            self._forget_flows(now_s)
        jobs, has_jobs = self._jobs, self._jobs.look(now_s)
        self._counter.show(jobs.count if jobs.are_present else None)
        if self._counter.tallies or has_jobs:
            self._counter.read(now_s)
        rest_s = _READ_S_PER_FLOW * max(len(self._tallies), self._counter.socket_count / _SOCKETS_PER_FLOW)
        self._read_s = now_s + (max(REOPEN_S, rest_s) if self._counter.is_closing else _READ_S + rest_s)
        if not (self._flows or jobs.streams.is_busy) and now_s - jobs.stirred_s > _LULL_S:
            self._read_s = now_s + _IDLE_READ_S
        if self._link and self._revision:
            self._reporter.note(self._tallies, now_s)
            has_news = self._reporter.has_news or jobs.seen != self._told_jobs or jobs.streams.has_sightings(now_s)
            self._report_s = now_s if has_news else self._report_s
            # Marking renews the lease, which must not outlast a controller that has stopped answering.
            is_answered = self._answer_s - now_s > protocol.PATIENCE_S - protocol.BEAT_S
            if has_jobs and is_answered and self._wanted_marks(now_s) != self._marks:
                self._mark(now_s)

    def _report(self, link: Link, now_s: float) -> None:
        marks, orders = (bool(self._dscp) and not self._troubles.get(subject) for subject in ("mark", "order"))
        note = self._troubles.get("mark") or self._troubles.get("order")
        report = protocol.Report(
            revision=self._revision,
            marks=marks,
            orders=marks and orders,
            note=note and note[: protocol.MOST_NOTE_LENGTH],
            flows=self._reporter.take(self._tallies, now_s),
        )
        if self._revision and (sightings := self._jobs.streams.take_sightings(now_s)):
            report["sightings"] = sightings
        if self._jobs.seen != self._told_jobs:
            report["jobs"], report["jobs_note"] = self._jobs.seen, why_blind()
            self._told_jobs = self._jobs.seen
        link.send(report)
        now_s = time.monotonic()  # dialling may have taken a while
        self._report_s = now_s + (protocol.BEAT_S if self._flows else protocol.IDLE_BEAT_S)
        if self._reporter.has_news:
            self._report_s = now_s + _NEXT_PART_S
        self._answer_s = min(self._answer_s, now_s + protocol.PATIENCE_S)
        if self._revision and now_s - self._dial_s > _LAST_RETRY_S:  # the connection has lasted
            self._retry_s = _FIRST_RETRY_S

    def _note(self, subject: str, trouble: str | None) -> None:
        """Log a trouble once, however often it recurs."""
        if trouble != self._troubles.get(subject):
            self._troubles[subject], self._report_s = trouble, 0.0
            if trouble:
                log.warning("%s", printable(trouble))
