"""What this process's TCP connections have carried, by the kernel's own count."""

import math
import os
import socket
import struct
from contextlib import suppress
from typing import NamedTuple

from corba.errors import CorbaError

_FDS = "/proc/self/fd"
# Of Linux 4.19's tcp_info: bytes_received, notsent_bytes, bytes_sent and bytes_retrans.
_TCP_INFO = struct.Struct("=128xQ8xI52xQQ")
_SEARCH_S = 1.0


class Connection(NamedTuple):
    """One direction of a connection."""

    src: str
    src_port: int
    dst: str
    dst_port: int

    def reversed(self) -> "Connection":
        return Connection(self.dst, self.dst_port, self.src, self.src_port)


class Count(NamedTuple):
    """Payload since the connection was made. What the job has written counts as sent, though it may be waiting."""

    sent_bytes: int
    received_bytes: int
    is_backlogged: bool = False


class Sockets:
    def __init__(self) -> None:
        if not (os.path.isdir(_FDS) and _has_counts()):
            raise CorbaError("a job's connections can be watched only on Linux 4.19 or later")
        self._fds: list[int] = []
        self._searched_s = -math.inf

    def counts(self, now_s: float) -> dict[Connection, Count]:
        """By the direction that leaves this process. New connections are looked for once a second."""
        if now_s - self._searched_s > _SEARCH_S:
            self._fds, self._searched_s = [int(name) for name in os.listdir(_FDS)], now_s
        found = {fd: reading for fd in self._fds if (reading := _read(fd))}
        self._fds = list(found)
        return dict(found.values())


def _has_counts() -> bool:
    with socket.socket() as sock:
        return len(sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)) == _TCP_INFO.size


def _read(fd: int) -> tuple[Connection, Count] | None:
    """None unless it is a TCP connection. The descriptor is the job's, so it is neither copied, changed nor closed."""
    with suppress(OSError):
        # Without SOCK_NONBLOCK, Python would apply its default timeout to the socket. With it, nothing is set.
        borrowed = socket.socket(socket.AF_INET6, socket.SOCK_STREAM | socket.SOCK_NONBLOCK, 0, fd)
        try:
            info = borrowed.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
            (src, src_port, *_), (dst, dst_port, *_) = borrowed.getsockname(), borrowed.getpeername()
        finally:
            borrowed.detach()
        received, waiting, sent, resent = _TCP_INFO.unpack(info)
        count = Count(sent - resent + waiting, received, waiting > 0)
        return Connection(src.removeprefix("::ffff:"), src_port, dst.removeprefix("::ffff:"), dst_port), count
    return None
