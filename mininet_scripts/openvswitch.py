"""A private Open vSwitch: its own database, daemon and sockets."""

import os
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Literal, Self

from corba.errors import CorbaError
from mininet_scripts.namespaces import call_libc, run_tool

_START_TIMEOUT_S = 30
_PIDFD_OPEN, _PIDFD_GETFD = 434, 438  # the system calls' numbers, on every architecture but Alpha and MIPS
_SO_SNDBUFFORCE = 32
_BUFFER_BYTES = 64 << 20
_NICENESS = -10  # as ovs-ctl starts it. The userspace datapath loses packets whenever it waits for a processor


class OpenVSwitch:
    """ovsdb-server and ovs-vswitchd with their files in `folder`. While they run, the ovs-* tools talk to them."""

    datapath: Literal["kernel", "user"]

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.ovsdb = f"unix:{folder}/db.sock"

    def __enter__(self) -> Self:
        os.environ.update({f"OVS_{kind}DIR": str(self.folder) for kind in ("RUN", "DB", "LOG", "SYSCONF")})
        database = self.folder / "conf.db"
        run_tool("ovsdb-tool", "create", database)
        with ExitStack() as daemons:
            self._start(daemons, "ovsdb-server", str(database), f"--remote=p{self.ovsdb}")
            self.vsctl("--retry", "--no-wait", "init")
            self._vswitchd = self._start(daemons, "ovs-vswitchd", self.ovsdb)
            with suppress(PermissionError):  # a container may lack CAP_SYS_NICE
                os.setpriority(os.PRIO_PROCESS, self._vswitchd.pid, _NICENESS)
            self.datapath = "kernel" if _has_kernel_datapath() else "user"
            self._daemons = daemons.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._daemons.close()

    @property
    def forwarding_pid(self) -> int | None:
        """That of the process which forwards packets, if one does."""
        return self._vswitchd.pid if self.datapath == "user" else None

    def vsctl(self, *arguments: str) -> str:
        """Run ovs-vsctl."""
        return run_tool("ovs-vsctl", f"--db={self.ovsdb}", f"--timeout={_START_TIMEOUT_S}", *arguments)

    def ofctl(self, command: str, bridge: str, *arguments: str) -> str:
        """Run ovs-ofctl, in OpenFlow 1.3."""
        return run_tool("ovs-ofctl", "-O", "OpenFlow13", command, f"unix:{self.folder}/{bridge}.mgmt", *arguments)

    def widen_buffers(self, bridge: str) -> None:
        """Keep one full queue from causing loss on every port; call it once `bridge` and all others have their ports.

        The userspace datapath sends through a single socket, whose buffer is charged for each packet that waits in any
        port's queue and holds about 90. Open vSwitch has no setting for it, so we set it on the daemon's own socket.
        """
        if self.datapath == "kernel":
            return
        self.ofctl("packet-out", bridge, f"in_port=controller packet={'00' * 60} actions=all")  # opens that socket
        with suppress(OSError):  # before Linux 5.6 the buffer stays as it is
            for sock in _sockets_of(self._vswitchd.pid):
                if sock.family == socket.AF_PACKET:
                    sock.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, _BUFFER_BYTES)

    def _start(self, daemons: ExitStack, program: str, *arguments: str) -> subprocess.Popen[bytes]:
        log = self.folder / f"{program}.log"
        with log.open("wb") as output:
            daemon = subprocess.Popen(
                [program, *arguments, "--pidfile", "-vsyslog:off"],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                process_group=0,  # out of the reach of Ctrl-C at the prompt
            )
        daemons.callback(daemon.wait)
        daemons.callback(daemon.kill)
        deadline = time.monotonic() + _START_TIMEOUT_S
        while not (self.folder / f"{program}.{daemon.pid}.ctl").exists():
            if daemon.poll() is not None or time.monotonic() > deadline:
                raise CorbaError(f"{program} did not start:\n{log.read_text(errors='replace')}")
            time.sleep(0.01)
        return daemon


def _has_kernel_datapath() -> bool:
    try:
        run_tool("ovs-dpctl", "add-dp", "corba-probe")  # loads the module, if there is one
    except CorbaError:
        return False
    run_tool("ovs-dpctl", "del-dp", "corba-probe")
    return True


def _sockets_of(pid: int) -> Iterator[socket.socket]:
    process = call_libc("syscall", _PIDFD_OPEN, pid, 0)  # a Python built for old kernels, as conda's is, lacks it
    try:
        for entry in Path(f"/proc/{pid}/fd").iterdir():
            if entry.is_socket():
                with socket.socket(fileno=call_libc("syscall", _PIDFD_GETFD, process, int(entry.name), 0)) as sock:
                    yield sock
    finally:
        os.close(process)
