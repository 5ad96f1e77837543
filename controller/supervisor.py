"""Tells systemd, if it has started us, that we are ready and still alive. The protocol is that of sd_notify(3)."""

import os
import socket
from contextlib import suppress

_BEAT_S = 1.0


class Supervisor:
    def __init__(self) -> None:
        address = os.environ.pop("NOTIFY_SOCKET", "")  # so that no child speaks for us
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._beat_s = 0.0

    def beat(self, *, is_ready: bool, faults: list[str], now_s: float) -> None:
        """Call it from the event loop, so that the watchdog fires if that stands still."""
        if self._address and now_s - self._beat_s >= _BEAT_S:
            self._beat_s = now_s
            status = f"degraded: {' '.join(faults[0].split())}" if faults else "ok" if is_ready else "starting"
            self._send(f"WATCHDOG=1\nSTATUS={status}" + "\nREADY=1" * is_ready)

    def stopping(self) -> None:
        if self._address:
            self._send("STOPPING=1")

    def _send(self, message: str) -> None:
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.setblocking(False)
            sock.sendto(message.encode(errors="replace"), self._address)
