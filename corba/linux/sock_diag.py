"""The TCP connections of this network namespace and their counts, from the kernel's sock_diag."""

import errno
import socket
import struct
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from corba.linux.netlink import HEADER_BYTES, ask_for_all, pack_attribute

_NETLINK_SOCK_DIAG = 4
_TCP_SOCKETS = 18  # the older request, which lists IPv4 and IPv6 sockets in one walk of the kernel's table
_CLOSED_GROUPS = 0b101  # TCP, on IPv4 and on IPv6 sockets
_EVENTS_BYTES = 1 << 22
_SO_RCVBUFFORCE = 33
_INFO, _FILTER = 2, 1  # attributes, of an answer and of a request
_JUMP, _IF_DESTINATION = 1, 8
_TEST_BYTES, _MOST_TESTS = 20, 3000  # an attribute holds under 64 KiB
_ESTABLISHED, _SYN_SENT, _FIN_WAIT1, _FIN_WAIT2, _TIME_WAIT, _CLOSE, _CLOSE_WAIT, _LAST_ACK = 1, 2, 4, 5, 6, 7, 8, 9
_LISTEN, _CLOSING = 10, 11
_HAS_SENT_FIN = _FIN_WAIT1, _LAST_ACK, _CLOSING
_LIVE = _ESTABLISHED, _SYN_SENT, _CLOSE_WAIT, _FIN_WAIT2, *_HAS_SENT_FIN

_REQUEST = struct.Struct("=3xB48xI4x")  # the attributes that are wanted, and the states
_ENDS = struct.Struct("!BB2xHH16s16s4xQ")  # family, state, ports, addresses and cookie
_QUEUED = struct.Struct("=60xI4xI")  # written and not yet acknowledged, with any SYN or FIN; and the inode
_ATTRIBUTE = struct.Struct("HH")
_TCP_INFO = struct.Struct("=44xI72xQ16xI52xQQ")  # of 4.19: last_data_sent, and bytes acked, not sent, sent and resent
_MAPPED = bytes(10) + b"\xff\xff"


class Connection(NamedTuple):
    """The direction that leaves this host. Bytes are payload."""

    cookie: int  # the kernel's number for the socket
    src: bytes
    src_port: int
    dst: bytes
    dst_port: int
    acked_bytes: int
    backlog_bytes: int  # written, and not yet acknowledged
    may_write: bool  # or else its program has shut it down
    idle_s: float  # since it last sent
    inode: int  # of its file; 0 before a program has accepted it, and after that has closed it


class SockDiag:
    """Sees the IPv4 connections to the destinations that it is told to `watch`, on sockets of either family."""

    def __init__(self) -> None:
        self._requests = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_SOCK_DIAG)
        self._events: socket.socket | None = None
        self._filter = b""

    def watch(self, destinations: Collection[bytes] | None) -> None:
        """None stands for all. If it is empty, the kernel is spared telling us of each socket that closes."""
        self._filter = _filter_for(destinations) if destinations and len(destinations) <= _MOST_TESTS else b""
        wants_any = destinations is None or bool(destinations)
        if wants_any and not self._events:
            self._events = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, _NETLINK_SOCK_DIAG)
            try:
                self._events.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _EVENTS_BYTES)
            except PermissionError:  # in a user namespace
                self._events.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _EVENTS_BYTES)
            self._events.bind((0, _CLOSED_GROUPS))
        elif self._events and not wants_any:
            self._events.close()
            self._events = None

    def live(self) -> Iterator[Connection]:
        return filter(None, map(_read, self._dump(_LIVE)))

    def ended_well(self) -> set[int]:
        """The cookies of those that are in TIME-WAIT, and so have had all their bytes acknowledged."""
        return {_ENDS.unpack_from(message, HEADER_BYTES)[-1] for message in self._dump([_TIME_WAIT, _FIN_WAIT2])}

    def listening_ports(self) -> set[int]:
        """Call it only while it watches all destinations."""
        return {_ENDS.unpack_from(message, HEADER_BYTES)[2] for message in self._dump([_LISTEN])}

    def take_closed(self) -> tuple[list[Connection], bool]:
        """The last counts of the sockets that have gone since the last call, and whether some were missed."""
        messages, has_missed = [], False
        while self._events:
            try:
                messages.append(self._events.recv(2048))
            except BlockingIOError:
                break
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                has_missed = True
        return list(filter(None, map(_read, messages))), has_missed

    def _dump(self, states: Iterable[int]) -> list[bytes]:
        request = _REQUEST.pack(1 << _INFO - 1, sum(1 << state for state in states))
        return ask_for_all(self._requests, _TCP_SOCKETS, request + self._filter)


def _filter_for(destinations: Collection[bytes]) -> bytes:
    """A test and a jump for each. A socket is taken if the program ends at its very end, and left if it jumps past."""
    program = b""
    for number, address in enumerate(destinations):
        left_bytes = _TEST_BYTES * (len(destinations) - number)
        miss = _TEST_BYTES + 4 * (left_bytes == _TEST_BYTES)
        program += struct.pack("BBHBB2xi4s", _IF_DESTINATION, 16, miss, socket.AF_INET, 32, -1, address)
        program += struct.pack("BBH", _JUMP, 4, left_bytes - 16)
    return pack_attribute(_FILTER, program)


def _read(message: bytes) -> Connection | None:
    family, state, src_port, dst_port, src, dst, cookie = _ENDS.unpack_from(message, HEADER_BYTES)
    if family == socket.AF_INET6 and not dst.startswith(_MAPPED):
        return None
    start = HEADER_BYTES + _QUEUED.size
    while start < len(message):
        length, number = _ATTRIBUTE.unpack_from(message, start)
        if number == _INFO and length >= _ATTRIBUTE.size + _TCP_INFO.size:
            break
        start += length + -length % 4
    else:
        return None
    idle_ms, acked, unsent, sent, resent = _TCP_INFO.unpack_from(message, start + _ATTRIBUTE.size)
    queued, inode = (unsent, 0) if state == _CLOSE else _QUEUED.unpack_from(message, HEADER_BYTES)
    may_write = state in (_ESTABLISHED, _SYN_SENT, _CLOSE_WAIT)
    backlog = max(queued - (state == _SYN_SENT or not may_write), 0)  # a SYN or a FIN counts as a byte, as in `acked`
    src, dst = (src[:4], dst[:4]) if family == socket.AF_INET else (src[12:], dst[12:])
    return Connection(
        cookie, src, src_port, dst, dst_port, min(acked, sent - resent), backlog, may_write, idle_ms / 1e3, inode
    )
