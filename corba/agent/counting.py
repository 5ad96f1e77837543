"""Adds up each flow's connections, as they come and go."""

import socket
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

from corba.agent.protocol import Connections, FlowCount, Match
from corba.linux.sock_diag import Connection, SockDiag

REOPEN_S = 0.05  # a flow whose last connection has closed is given this long to open the next
_VANISHED_S = 1.0  # a socket that has left the kernel's table for so long, with no last count, was reset
_FLAG_BYTES = 2  # by which a SYN and a FIN can blur a count


@dataclass(slots=True)
class Tally:
    match: Match
    is_whole: bool
    since_s: float
    moved_s: float
    acked_bytes: int = 0
    backlog_bytes: int = 0
    earlier_bytes: int = 0
    connections: Connections = "none"
    has_reopened: bool = False
    was_reset: bool = False  # the latest of its connections to end
    is_unsure: bool = False  # one has ended, and its program has yet to close it, which gives its last count
    closed_s: float | None = None
    told_bytes: int = 0  # to any controller

    def count(self, flow_id: int, now_s: float) -> FlowCount:
        return FlowCount(
            id=flow_id,
            acked_bytes=self.acked_bytes,
            backlog_bytes=self.backlog_bytes,
            earlier_bytes=self.earlier_bytes,
            is_whole=self.is_whole and not self.is_unsure,
            connections=self.connections,
            has_reopened=self.has_reopened,
            quiet_s=round(now_s - self.moved_s, 3),
        )

    @property
    def manner(self) -> tuple[object, ...]:
        """What the controller must hear of at once when it changes."""
        has_backlog = self.backlog_bytes > 0
        return self.connections, self.is_whole, self.is_unsure, has_backlog, has_backlog or self.acked_bytes


# Takes the live connections, the closed ones, a test of whether one is a flow's, and the time.
Onlooker = Callable[[Collection[Connection], Collection[Connection], Callable[[Connection], object], float], None]


class Counter:
    """Each socket's new bytes go to the flow that matches it best at the time."""

    def __init__(self, address: str, diag: SockDiag) -> None:
        self.tallies: dict[int, Tally] = {}  # by flow, for those that are TCP
        self.own_port = 0  # of the agent's connection, which is no flow's
        self._address = socket.inet_aton(address)
        self._diag = diag
        self._onlooker: Onlooker | None = None
        self._by_match: dict[tuple[bytes, int | None, int | None], Tally] = {}
        self._seen: dict[int, Connection] = {}  # by cookie
        self._vanished_s: dict[int, float] = {}
        self._unsure: set[int] = set()

    @property
    def socket_count(self) -> int:
        """How many the latest reading took in."""
        return len(self._seen)

    @property
    def is_closing(self) -> bool:
        """Whether some flow is within REOPEN_S of being called closed."""
        return any(tally.closed_s and tally.connections == "open" for tally in self.tallies.values())

    def show(self, onlooker: Onlooker | None) -> None:
        """From now on, read all the connections from our address, and pass each reading on. With None, stop."""
        if onlooker != self._onlooker:
            self._onlooker = onlooker
            self._watch(self.tallies.values())

    def change(self, added: Mapping[int, tuple[Match, bool]], ended: Collection[int], now_s: float) -> dict[int, Tally]:
        """Start on flows, each with whether it is new, and stop on others. Returns the last tallies of those."""
        new = {key: Tally(*flow, now_s, now_s) for key, flow in added.items() if flow[0].protocol == "tcp"}
        self._watch([*self.tallies.values(), *new.values()])
        self.read(now_s)
        last = {key: self.tallies.pop(key) for key in ended if key in self.tallies}
        self.tallies |= new
        self._by_match = {(socket.inet_aton(each.match.dst), *each.match[2:]): each for each in self.tallies.values()}
        for cookie, connection in self._seen.items():
            if (tally := self._owner(connection)) and tally.since_s == now_s and cookie not in self._vanished_s:
                tally.earlier_bytes += connection.acked_bytes
        self._sum_up(now_s)
        if not self.tallies:
            self._watch(())
        return last

    def read(self, now_s: float) -> None:
        live = {each.cookie: each for each in self._diag.live() if each.src == self._address}
        closed, has_missed = self._diag.take_closed()
        if self._onlooker:
            theirs = [[each for each in some if self._is_outward(each)] for some in (live.values(), closed)]
            self._onlooker(theirs[0], theirs[1], self._owner, now_s)
        for connection in live.values():
            self._credit(connection, now_s)
        for connection in closed:
            before = self._seen.get(connection.cookie, connection)
            if connection.src == self._address and (tally := self._credit(connection, now_s)):
                unacked_bytes = before.acked_bytes + before.backlog_bytes - connection.acked_bytes
                tally.was_reset = max(unacked_bytes, connection.backlog_bytes) > _FLAG_BYTES
                if tally.connections != "open" and connection.acked_bytes and before is connection:
                    self._open(tally)
            self._forget(connection.cookie)
        self._vanished_s = {cookie: self._vanished_s.get(cookie, now_s) for cookie in self._seen.keys() - live.keys()}
        self._follow_vanished(now_s)
        for tally in self.tallies.values() if has_missed else ():
            tally.is_whole = False
        self._sum_up(now_s)

    def _watch(self, tallies: Collection[Tally]) -> None:
        self._diag.watch(None if self._onlooker else {socket.inet_aton(tally.match.dst) for tally in tallies})
        if not (tallies or self._onlooker):
            self._seen, self._vanished_s, self._unsure = {}, {}, set()

    def _is_outward(self, connection: Connection) -> bool:
        return connection.src == self._address != connection.dst and connection.src_port != self.own_port

    def _owner(self, connection: Connection) -> Tally | None:
        find, dst, src_port, dst_port = self._by_match.get, connection.dst, connection.src_port, connection.dst_port
        if src_port == self.own_port:
            return None
        found = find((dst, src_port, dst_port)) or find((dst, None, dst_port)) or find((dst, src_port, None))
        return found or find((dst, None, None))

    def _credit(self, connection: Connection, now_s: float) -> Tally | None:
        before, tally = self._seen.get(connection.cookie), self._owner(connection)
        self._seen[connection.cookie] = connection
        if not tally or not (before or connection.idle_s < now_s - tally.since_s + REOPEN_S):
            return None  # it had ended before the flow began, and its program has only now closed it
        if (new_bytes := connection.acked_bytes - (before.acked_bytes if before else 0)) > 0:
            tally.acked_bytes, tally.moved_s = tally.acked_bytes + new_bytes, now_s
        return tally

    def _follow_vanished(self, now_s: float) -> None:
        """A connection that ends leaves the kernel's table at once, but gives its last count only when it is closed."""
        owners = {cookie: tally for cookie in self._vanished_s if (tally := self._owner(self._seen[cookie]))}
        for cookie in self._vanished_s.keys() - owners.keys():
            self._forget(cookie)
        ended_well = self._diag.ended_well() if now_s in self._vanished_s.values() else ()
        for cookie, tally in owners.items():
            connection, since_s = self._seen[cookie], self._vanished_s[cookie]
            if cookie in ended_well:
                acked_bytes = connection.acked_bytes + connection.backlog_bytes
                self._credit(connection._replace(acked_bytes=acked_bytes, backlog_bytes=0, may_write=False), now_s)
                self._unsure |= {cookie} if connection.may_write else set()
                tally.was_reset = False
            elif now_s - since_s > _VANISHED_S and (connection.may_write or connection.backlog_bytes):
                self._seen[cookie] = connection._replace(backlog_bytes=0, may_write=False)
                self._unsure.add(cookie)
                tally.was_reset = True

    def _forget(self, cookie: int) -> None:
        self._seen.pop(cookie, None)
        self._vanished_s.pop(cookie, None)
        self._unsure.discard(cookie)

    def _sum_up(self, now_s: float) -> None:
        are_open = set()
        for tally in self.tallies.values():
            tally.backlog_bytes, tally.is_unsure = 0, False
        for cookie, connection in self._seen.items():
            if owner := self._owner(connection):
                owner.backlog_bytes += connection.backlog_bytes
                owner.is_unsure |= cookie in self._unsure
                if connection.may_write or connection.backlog_bytes:
                    are_open.add(id(owner))
        for tally in self.tallies.values():
            if id(tally) in are_open or (tally.connections == "none" and tally.acked_bytes):
                self._open(tally)
            if id(tally) not in are_open and tally.connections != "none":
                tally.closed_s = tally.closed_s or now_s
                if now_s - tally.closed_s >= REOPEN_S:
                    tally.connections = "reset" if tally.was_reset else "closed"

    def _open(self, tally: Tally) -> None:
        tally.has_reopened |= tally.closed_s is not None and tally.acked_bytes > 0
        tally.connections, tally.closed_s = "open", None
