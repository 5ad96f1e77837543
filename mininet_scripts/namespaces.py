"""Namespaces of our own, so that an emulation changes nothing on the machine and nothing outlives it."""

import ctypes
import os
import signal
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NoReturn

from corba.errors import CorbaError

SCRATCH = Path("/dev/shm")  # inside, a file system of our own that ends with the namespaces

_CLONE_NEWNS, _CLONE_NEWPID, _CLONE_NEWNET = 0x20000, 0x20000000, 0x40000000
_PR_SET_PDEATHSIG = 1
_SET_UP = (
    ("mount", "--make-rprivate", "/"),
    ("mount", "-t", "proc", "proc", "/proc"),
    ("mount", "-t", "sysfs", "sysfs", "/sys"),
    ("mount", "-t", "tmpfs", "tmpfs", str(SCRATCH)),
    ("ip", "link", "set", "lo", "up"),
)


class CannotEmulateError(CorbaError):
    """This machine, or this user, lacks something that an emulation needs."""


def enter_namespaces(*, interactive: bool = False) -> None:
    """Carry on as a child process in new network, mount and process namespaces.

    The calling process waits, and exits as the child does. However either ends, the kernel kills all that is inside.
    If `interactive`, Ctrl-C is left to the child. Threads do not come along.
    """
    if sys.platform != "linux":
        raise CannotEmulateError("Mininet needs Linux")
    if os.geteuid() != 0:
        raise CannotEmulateError("Mininet needs root; run this with sudo")
    os.environ["PATH"] = os.pathsep.join([*os.get_exec_path(), "/usr/sbin", "/sbin"])
    _unshare(_CLONE_NEWPID)
    sys.stdout.flush()
    sys.stderr.flush()
    lifeline, held_by_caller = socket.socketpair()
    if init := os.fork():
        _exit_with(init, interactive)
    held_by_caller.close()
    _die_with_parent(lifeline)
    if child := os.fork():
        _reap_until(child)
    _unshare(_CLONE_NEWNS | _CLONE_NEWNET)
    try:
        for command in _SET_UP:
            run_tool(*command)
    except CorbaError as error:
        raise CannotEmulateError(f"can't set up namespaces: {error}") from error


@contextmanager
def network_of(pid: int) -> Iterator[None]:
    """Move this thread into a process's network namespace. Sockets made there stay there."""
    with open("/proc/thread-self/ns/net") as home, open(f"/proc/{pid}/ns/net") as away:
        call_libc("setns", away.fileno(), _CLONE_NEWNET)
        try:
            yield
        finally:
            call_libc("setns", home.fileno(), _CLONE_NEWNET)


def run_tool(*command: str | Path) -> str:
    """Run a program to its end, and return what it printed."""
    try:
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    except FileNotFoundError:
        raise CannotEmulateError(f"{command[0]} is not installed; scripts/setup installs it") from None
    if done.returncode:
        raise CorbaError(f"{' '.join(map(str, command))} failed: {done.stderr.strip()}")
    return done.stdout


def call_libc(name: str, *arguments: int) -> int:
    """Make a system call that Python 3.11 does not wrap."""
    result = getattr(ctypes.CDLL(None, use_errno=True), name)(*map(ctypes.c_long, arguments))
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def _unshare(flags: int) -> None:
    try:
        call_libc("unshare", flags)
    except OSError as error:
        raise CannotEmulateError(f"can't make namespaces ({error.strerror}); a container must be privileged") from error


def _die_with_parent(lifeline: socket.socket) -> None:
    call_libc("prctl", _PR_SET_PDEATHSIG, signal.SIGKILL)
    with lifeline:
        try:
            lifeline.recv(1, socket.MSG_DONTWAIT)
        except BlockingIOError:
            return
    os._exit(1)  # the parent died before we asked to be told


def _exit_with(init: int, interactive: bool) -> NoReturn:
    if interactive:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        os._exit(_exit_status(os.waitpid(init, 0)[1]))
    except KeyboardInterrupt:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        os.kill(init, signal.SIGKILL)
        os.waitpid(init, 0)
        os._exit(128 + signal.SIGINT)


def _reap_until(child: int) -> NoReturn:
    """Be process 1, whose end takes the namespace with it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    while True:
        pid, status = os.wait()
        if pid == child:
            os._exit(_exit_status(status))


def _exit_status(wait_status: int) -> int:
    code = os.waitstatus_to_exitcode(wait_status)
    return code if code >= 0 else 128 - code
