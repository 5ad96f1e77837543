"""Follows the jobs on this host: the processes that have CORBA_JOB, and what their connections send."""

import collections
import math
import socket
import time
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from corba.agent.owners import Owners
from corba.agent.processes import Processes
from corba.agent.protocol import MOST_JOBS, MOST_PEERS, Job, JobSeen, Match
from corba.agent.streams import Sending, Streams
from corba.linux.sock_diag import Connection, SockDiag

_STIR_BYTES = 8000  # until the interface has sent this much, no job can have begun a burst
_SURVEY_S = 2.0  # between two looks at every process
_REST = 50  # times as long as a look at processes took, so that it has a fiftieth of a core however many there are
_STALE_S = 1.0  # a connection that has been silent for longer when we first see it sent its bytes in no present burst
_VANISHED_S = 10.0  # for the last count of a connection that has ended, which comes when its program closes it


class Jobs:
    """With no job on the host it reads no socket, and with nothing on the interface it reads hardly anything."""

    def __init__(self, interface: str, variables: Sequence[str], diag: SockDiag) -> None:
        self.streams = Streams()
        self.seen: list[JobSeen] = []
        self.stirred_s = -math.inf  # when the interface was last seen to send
        self._interface = interface
        self._processes = Processes(variables)
        self._owners = Owners(self._processes, diag)
        self._known: dict[int, tuple[Connection, float]] = {}  # by cookie: its latest reading, and when that was
        self._sent_bytes = self._surveyed_bytes = 0
        self._scan_s = self._survey_s = 0.0  # when each is due
        self._is_surveying = False
        self._is_first = True  # what connections have sent before we began is in no burst that we know of

    @property
    def are_present(self) -> bool:
        return bool(self._processes.jobs or self._known) or self.streams.is_busy

    def look(self, now_s: float) -> bool:
        """Bring the processes up to date if that could matter, and say whether the sockets should be read."""
        sent_bytes, started_s = _bytes_sent_by(self._interface), time.thread_time()
        is_stirred = abs(sent_bytes - self._sent_bytes) >= _STIR_BYTES
        is_survey = now_s >= self._survey_s
        if is_survey or (is_stirred and now_s >= self._scan_s):
            is_whole = is_survey and abs(sent_bytes - self._surveyed_bytes) >= _STIR_BYTES
            if self._processes.scan(now_s, is_whole=is_whole):
                self._owners.doubt_strangers()
            self._surveyed_bytes = sent_bytes if is_whole else self._surveyed_bytes
            rest_s = _REST * (time.thread_time() - started_s)
            self._survey_s = now_s + max(_SURVEY_S, rest_s) if is_survey else self._survey_s
            self._scan_s = self._scan_s if is_survey else now_s + rest_s
        if is_stirred:
            self._sent_bytes, self.stirred_s = sent_bytes, now_s
        self._is_surveying |= is_survey
        if not self.are_present:
            self.seen, self._is_first = [], False
        return self.are_present and (is_stirred or is_survey or self.streams.is_busy)

    def count(
        self,
        live: Collection[Connection],
        closed: Collection[Connection],
        is_taken: Callable[[Connection], object],
        now_s: float,
    ) -> None:
        """Take a reading of the sockets. One that `is_taken` belongs to a flow that someone has registered."""
        self._owners.identify(live, closed, now_s)
        jobs, readings = self._owners.jobs, []
        for connections, is_live in (live, True), (closed, False):
            for each in (each for each in connections if each.cookie in jobs):
                before, _ = self._known.get(each.cookie, (None, 0))
                is_old = self._is_first or each.idle_s > _STALE_S
                before_bytes = before.acked_bytes if before else each.acked_bytes * is_old
                self._known[each.cookie] = each, now_s if is_live else -math.inf
                match = Match(socket.inet_ntoa(each.dst), "tcp", each.src_port, each.dst_port)
                backlog_bytes, new_bytes = each.backlog_bytes * is_live, max(each.acked_bytes - before_bytes, 0)
                is_open = is_live and (each.may_write or backlog_bytes > 0)
                if not is_taken(each):
                    readings.append(Sending(jobs[each.cookie], match, new_bytes, backlog_bytes, is_open))
        self.streams.take(readings, now_s)
        self._known = {cookie: known for cookie, known in self._known.items() if now_s - known[1] < _VANISHED_S}
        self._owners.jobs, self._is_first = {cookie: jobs[cookie] for cookie in self._known}, False
        if self._is_surveying:
            self.seen, self._is_surveying = self._survey(live), False
            self.streams.forget_all_but(set(self._processes.jobs.values()))

    def _survey(self, live: Collection[Connection]) -> list[JobSeen]:
        means, peers = self._processes.other_means(), collections.defaultdict[Job, list[bytes]](list)
        for each in live:
            if job := self._owners.jobs.get(each.cookie):
                peers[job].append(each.dst)
        return [
            JobSeen(
                name=job.name,
                uid=job.uid,
                processes=count,
                connections=len(peers[job]),
                peers=[socket.inet_ntoa(peer) for peer in sorted(set(peers[job]))[:MOST_PEERS]],
                other_means=[each for each in ("UDP", "RDMA") if each in means.get(job, ())],
            )
            for job, count in collections.Counter(self._processes.jobs.values()).most_common(MOST_JOBS)
        ]


def _bytes_sent_by(interface: str) -> int:
    counters = Path("/proc/self/net/dev").read_text().replace("\n", "\n ").partition(f" {interface}:")[2].split(None, 9)
    return int(counters[8]) if counters else 0
