"""A small process that outlives the controller, and deletes its tc filters once nobody renews them.

A rule lapses by its timeout, and takes its choice of a queue along. On the userspace datapath a tc filter makes that
choice, and tc has no timeouts. There is one warden for each network namespace, so the next controller finds it.
"""

import os
import socket
import struct
import subprocess
import sys
import time
from collections.abc import Iterable
from contextlib import suppress

from controller.openflow.entries import LEASE_S
from controller.ports.devices import Devices
from controller.ports.messages import Interface
from corba.linux.netlink import Netlink

_ADDRESS = "\0corba-warden"
_RENEW_S = 2.0
_CREDENTIALS = struct.Struct("iII")  # pid, uid, gid


class Leases:
    """The controller's side. It starts the warden when there is none."""

    def __init__(self) -> None:
        self._renewed_s: dict[Interface, float] = {}
        self._warden: subprocess.Popen[bytes] | None = None

    def renew(self, interfaces: Iterable[Interface], now_s: float) -> None:
        """Call it often, with all that may have filters of ours."""
        self._renewed_s = {interface: self._renewed_s.get(interface, -_RENEW_S) for interface in interfaces}
        due = [interface for interface, renewed_s in self._renewed_s.items() if now_s - renewed_s >= _RENEW_S]
        if not due:
            return
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.settimeout(0)
            try:
                for start in range(0, len(due), 1000):
                    batch = due[start : start + 1000]
                    sock.sendto("\n".join(f"{each.mac} {each.name}" for each in batch).encode(), _ADDRESS)
                    self._renewed_s |= dict.fromkeys(batch, now_s)
            except ConnectionRefusedError:
                self._start_warden()
            except (BlockingIOError, TimeoutError):
                pass  # its queue is full, and the rest are due at the next call

    def _start_warden(self) -> None:
        """It is bound here, so that renewals wait for it while it loads."""
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener, suppress(OSError):
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_PASSCRED, 1)
            listener.bind(_ADDRESS)
            if self._warden:
                self._warden.poll()
            self._warden = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=listener.fileno(),
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                start_new_session=True,
            )


def _watch(listener: socket.socket, lease_s: float) -> None:
    """Take renewals from our own user, and end when the last lease has."""
    ends_s: dict[str, float] = {}
    last_s = time.monotonic() + lease_s
    while (now_s := time.monotonic()) < last_s or ends_s:
        listener.settimeout(max(0.001, min(ends_s.values(), default=last_s) - now_s))
        with suppress(TimeoutError):
            data, [(_, _, sender)], *_ = listener.recvmsg(1 << 16, socket.CMSG_SPACE(_CREDENTIALS.size))
            if _CREDENTIALS.unpack(sender)[1] == os.getuid():
                ends_s |= dict.fromkeys(data.decode().split("\n"), time.monotonic() + lease_s)
        if lapsed := [line for line, end_s in ends_s.items() if end_s <= time.monotonic()]:
            devices = Devices(netlink := Netlink())
            for line in lapsed:
                del ends_s[line]
                mac, _, name = line.partition(" ")
                with suppress(OSError):  # the filters have gone with their qdisc or interface
                    if device := devices.find(Interface(name, mac)):
                        device.unsteer(keep={})
            netlink.close()


if __name__ == "__main__":
    _watch(socket.socket(fileno=0), LEASE_S)
