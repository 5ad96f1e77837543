"""Pacing a socket, so that its sender stays under the switch's meter and loses nothing."""

import socket
import struct
import sys
import warnings
from contextlib import suppress

from corba.documents import FlowStatus

PAUSED_PACE_BPS = 64_000  # the kernel reads 0 as no limit

_READY_PACE_BPS = 2_000_000
_SO_MAX_PACING_RATE = 47  # the socket module does not name it
_NO_LIMIT = 2 ** (8 * struct.calcsize("L")) - 1


def pace(sock: socket.socket, pace_bps: float | None) -> None:
    """Hold a TCP socket to `pace_bps` of payload. A pace of 0 pauses it to a trickle, and None lifts the limit.

    Only Linux can; elsewhere this warns, and the meter alone holds the flow.
    """
    if pace_bps is not None and not pace_bps >= 0:
        raise ValueError(f"pace_bps is {pace_bps}; give a rate of 0 or more, or None")
    if sys.platform != "linux":
        warnings.warn("only Linux can pace a socket, so this one sends unpaced", RuntimeWarning, stacklevel=2)
        return
    bytes_per_s = _NO_LIMIT if pace_bps is None else max(1, (pace_bps or PAUSED_PACE_BPS) / 8)
    wanted = struct.pack("L", int(min(bytes_per_s, _NO_LIMIT)))
    held = sock.getsockopt(socket.SOL_SOCKET, _SO_MAX_PACING_RATE, len(wanted))
    sock.setsockopt(socket.SOL_SOCKET, _SO_MAX_PACING_RATE, wanted)
    if held != wanted and 8 * int.from_bytes(held, sys.byteorder) in (PAUSED_PACE_BPS, _READY_PACE_BPS):
        _restart_bbr(sock)


def _restart_bbr(sock: socket.socket) -> None:
    """BBR takes a paused meter's trickle for the path's rate, and keeps to it for 48 rounds: 15 s, at that rate.

    It forgets that if another congestion control takes its place for a moment. Any user may choose Reno.
    """
    with suppress(OSError):  # it is not TCP, or its route fixes the choice
        name = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, 16).rstrip(b"\0")
        if name.startswith(b"bbr"):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"reno")
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, name)


def socket_pace_bps(flow: FlowStatus) -> float:
    """The pace for a flow's socket: its own, except that a flow which the switches pause is kept ready to resume.

    Linux sends up to 64 KiB at once, then sleeps that off at the pace it was sent at: many seconds, at a trickle.
    """
    is_paused = flow["pace_bps"] in (0, PAUSED_PACE_BPS)  # the second, between the rounds of a coflow that repeats
    return _READY_PACE_BPS if is_paused and flow["enforced_by"] else flow["pace_bps"]
