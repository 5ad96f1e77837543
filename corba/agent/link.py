"""The agent's one connection to the controller, and the checks on what comes over it."""

import json
import socket
import ssl
from contextlib import suppress
from ipaddress import IPv4Address
from typing import Any, NamedTuple

from corba.agent.protocol import PATH, PROTOCOL, Job, Match, Report
from corba.client.endpoint import Endpoint
from corba.client.errors import RefusedError
from corba.errors import CorbaError

_READ_BYTES = 1 << 16
_MOST_LINE_BYTES = 1 << 25  # for all the flows that a controller can hold
_MANAGEMENT_TOS = 16 << 2  # CS2, so that no flow's mark applies to it


class Flow(NamedTuple):
    match: Match
    dscp: int | None
    is_new: bool
    job: Job | None = None


class Change(NamedTuple):
    """A line of `Orders`, with every value checked, since some go on to nftables and tc."""

    revision: int
    dscp: tuple[int, ...] | None
    flows: dict[int, Flow]
    ended: list[int]
    period_s: float | None


def dial(endpoint: Endpoint, address: str, *, upgrades: bool) -> tuple[socket.socket, Any]:
    """A host with several addresses may have to speak from this very one."""
    target, protocol = PATH.format(id=address), PROTOCOL if upgrades else None
    try:
        return endpoint.dial(target, protocol)
    except RefusedError as refusal:
        if (refusal.status, refusal.field) != (403, "id"):
            raise
        with suppress(CorbaError):
            return endpoint.dial(target, protocol, source=address)
        raise


class Link:
    """Its methods raise CorbaError once the connection is of no more use."""

    def __init__(self, sock: socket.socket) -> None:
        self.socket = sock
        self.port: int = sock.getsockname()[1]
        self._unread, self._unsent = bytearray(), bytearray()
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, _MANAGEMENT_TOS)
        sock.setblocking(False)

    def send(self, report: Report) -> None:
        self._unsent += json.dumps(report, separators=(",", ":")).encode() + b"\n"
        try:
            with suppress(BlockingIOError, ssl.SSLWantWriteError, ssl.SSLWantReadError):
                while self._unsent:
                    del self._unsent[: self.socket.send(self._unsent)]
        except OSError as error:
            raise CorbaError(f"lost the controller: {error.strerror}") from None

    def receive(self) -> list[Change]:
        """The lines that have come."""
        try:
            data = self.socket.recv(_READ_BYTES)
        except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
            return []
        except OSError as error:
            raise CorbaError(f"lost the controller: {error.strerror}") from None
        self._unread += data
        if not data or len(self._unread) > _MOST_LINE_BYTES:
            raise CorbaError(
                "the controller sent a line with no end" if data else "the controller closed the connection"
            )
        if b"\n" not in data:
            return []
        *lines, self._unread = self._unread.split(b"\n")
        return [read_orders(bytes(line)) for line in lines]


def read_orders(line: bytes) -> Change:
    try:
        orders = json.loads(line)
        if "refusal" in orders:
            raise CorbaError(f"the controller refused: {orders['refusal']}")
        return Change(
            _number(orders["revision"], 0, 1 << 62),
            tuple(_number(value, 1, 63) for value in orders["dscp"]) if "dscp" in orders else None,
            {_number(flow["id"], 0, 1 << 62): _flow(flow) for flow in orders.get("flows", ())},
            [_number(flow_id, 0, 1 << 62) for flow_id in orders.get("ended", ())],
            float(orders["period_s"]) if "period_s" in orders else None,
        )
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise CorbaError(f"the controller's orders cannot be read ({type(error).__name__}: {error})") from None


def _flow(order: dict[str, Any]) -> Flow:
    if order["protocol"] not in ("tcp", "udp"):
        raise ValueError(f"{order['protocol']!r} is neither tcp nor udp")
    ports = (None if order[key] is None else _number(order[key], 0, 65535) for key in ("src_port", "dst_port"))
    dscp = None if order["dscp"] is None else _number(order["dscp"], 1, 63)
    job = Job(str(order["job"]["name"]), _number(order["job"]["uid"], 0, 1 << 62)) if "job" in order else None
    return Flow(Match(str(IPv4Address(order["dst"])), order["protocol"], *ports), dscp, order["is_new"] is True, job)


def _number(value: object, least: int, most: int) -> int:
    if type(value) is not int or not least <= value <= most:
        raise ValueError(f"{value!r} is not a whole number from {least} to {most}")
    return value
