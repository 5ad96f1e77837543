"""Whose job each connection is. The kernel says that only of a socket which a process still holds."""

from collections.abc import Collection

from corba.agent.processes import Processes
from corba.agent.protocol import Job
from corba.linux.sock_diag import Connection, SockDiag

_USE_S = 10.0  # for which a server's users are remembered


class Owners:
    """A connection that is closed before we look is a job's if that job alone was lately seen using its server."""

    def __init__(self, processes: Processes, diag: SockDiag) -> None:
        self.jobs: dict[int, Job] = {}  # by cookie
        self._processes = processes
        self._diag = diag
        self._strangers: set[int] = set()  # the cookies of those that no job holds
        self._uses: dict[tuple[bytes, int], dict[Job | None, float]] = {}  # by server: when each user was last seen
        self._listening: set[int] = set()
        self._swept_s = 0.0

    def doubt_strangers(self) -> None:
        """A process has joined a job, and may hold them."""
        self._strangers.clear()

    def identify(self, live: Collection[Connection], closed: Collection[Connection], now_s: float) -> None:
        if held := [each for each in live if each.inode and not self._knows(each)]:
            by_inode, self._listening = self._processes.sockets(), self._diag.listening_ports()
            self.jobs |= {each.cookie: by_inode[each.inode] for each in held if each.inode in by_inode}
            if others := {each.cookie for each in held} - self.jobs.keys():  # or they were closed while we looked
                self._strangers |= others & {each.cookie for each in self._diag.live() if each.inode}
        for each in live:
            if each.inode and self._knows(each):
                self._uses.setdefault(self._server_of(each), {})[self.jobs.get(each.cookie)] = now_s
        for each in (*(each for each in live if not (each.inode or each.may_write)), *closed):
            if not self._knows(each) and (job := self._only_user(each, now_s)):
                self.jobs[each.cookie] = job
        self._strangers &= {each.cookie for each in live}
        if now_s - self._swept_s > _USE_S:
            self._swept_s, uses, self._uses = now_s, self._uses, {}
            for server, users in uses.items():
                if recent := {job: seen_s for job, seen_s in users.items() if now_s - seen_s < _USE_S}:
                    self._uses[server] = recent

    def _knows(self, connection: Connection) -> bool:
        return connection.cookie in self.jobs or connection.cookie in self._strangers

    def _only_user(self, connection: Connection, now_s: float) -> Job | None:
        users = [
            job for job, seen_s in self._uses.get(self._server_of(connection), {}).items() if now_s - seen_s < _USE_S
        ]
        return users[0] if len(users) == 1 else None

    def _server_of(self, connection: Connection) -> tuple[bytes, int]:
        is_accepted = connection.src_port in self._listening
        return (connection.src, connection.src_port) if is_accepted else (connection.dst, connection.dst_port)
