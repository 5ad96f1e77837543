"""Which of this host's processes belong to a job, and which sockets they hold, from /proc."""

import os
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from corba.agent.protocol import MOST_NAME_BYTES, Job
from topology.text.places import printable

VARIABLE = "CORBA_JOB"

_YOUNG_S = 2.0  # a new process is read again for so long, since it gets its own environment only when it calls exec
_SOCKET = "socket:["
_RIGHTS = {2: "CAP_DAC_READ_SEARCH", 19: "CAP_SYS_PTRACE"}


def job_name(value: bytes) -> str:
    r"""Any bytes as a short line of text. Names that differ only past the cut stay apart.

    >>> job_name(b"sort\n\xff"), len(job_name(b"a" * 500)), job_name(b"a" * 500) == job_name(b"a" * 501)
    ('sort\\n\\xff', 64, False)
    """
    name = printable(value.decode(errors="backslashreplace"))
    if len(name.encode()) > MOST_NAME_BYTES:
        name = f"{name.encode()[: MOST_NAME_BYTES - 9].decode(errors='ignore')}~{zlib.crc32(value):08x}"
    return name


def why_blind() -> str | None:
    """What keeps this process from seeing other users' jobs."""
    held = int(_status_of("self")[b"CapEff"][0], 16)
    lacking = " and ".join(name for bit, name in _RIGHTS.items() if not held >> bit & 1)
    return f"the agent lacks {lacking}, so it sees no other user's jobs" if lacking else None


class Processes:
    """Those in our network namespace that have one of the `variables`, of which the first that is set counts."""

    def __init__(self, variables: Sequence[str]) -> None:
        self.jobs: dict[int, Job] = {}  # by pid
        self._prefixes = [b"\0" + os.fsencode(variable) + b"=" for variable in variables]
        self._network = os.readlink("/proc/self/ns/net")
        self._born_s: dict[int, float] = {}  # by pid: when it was first seen
        self._last_pid, self._changed_s = b"", 0.0

    def scan(self, now_s: float, *, is_whole: bool) -> bool:
        """Look at the new processes, or if it `is_whole` at all. Says whether any has joined a job."""
        last_pid = Path("/proc/loadavg").read_bytes().split()[-1]
        if last_pid == self._last_pid and now_s - self._changed_s > _YOUNG_S and not is_whole:
            return False
        if last_pid != self._last_pid:
            self._last_pid, self._changed_s = last_pid, now_s
        first_s, before = now_s if self._born_s else now_s - _YOUNG_S, self.jobs
        pids = (int(name) for name in os.listdir("/proc") if name.isdecimal())
        born_s = {pid: self._born_s.get(pid, first_s) for pid in pids if pid != os.getpid()}
        self.jobs = {pid: job for pid, job in before.items() if pid in born_s}
        for pid, since_s in born_s.items():
            if is_whole or now_s - since_s < _YOUNG_S or pid not in self._born_s:
                self._read(pid)
        self._born_s = born_s
        return not self.jobs.items() <= before.items()

    def sockets(self) -> dict[int, Job]:
        """By inode. One that processes of two jobs hold is the later process's."""
        files = self._files()
        return {int(target[len(_SOCKET) : -1]): job for job, _, target in files if target.startswith(_SOCKET)}

    def other_means(self) -> dict[Job, set[str]]:
        """What jobs have open besides TCP that can carry their data: UDP and RDMA."""
        found = defaultdict(set)
        for job, path, target in self._files():
            with suppress(OSError):
                if target.startswith("/dev/infiniband/"):
                    found[job].add("RDMA")
                elif target.startswith(_SOCKET) and os.getxattr(path, "system.sockprotoname").startswith(b"UDP"):
                    found[job].add("UDP")
        return found

    def _files(self) -> Iterator[tuple[Job, str, str]]:
        """Any process may end, and any file be closed, at any moment."""
        for pid, job in list(self.jobs.items()):
            try:
                numbers = os.listdir(folder := f"/proc/{pid}/fd/")
            except OSError:
                del self.jobs[pid]
                continue
            for number in numbers:
                with suppress(OSError):
                    yield job, folder + number, os.readlink(folder + number)

    def _read(self, pid: int) -> None:
        before = self.jobs.pop(pid, None)
        with suppress(OSError, LookupError):
            if os.readlink(f"/proc/{pid}/ns/net") != self._network:
                return
            with open(f"/proc/{pid}/environ", "rb", buffering=0) as file:
                environment = b"\0" + file.readall()
            if value := next(filter(None, (_value_of(prefix, environment) for prefix in self._prefixes)), None):
                self.jobs[pid] = Job(job_name(value), int(_status_of(pid)[b"Uid"][0]))
            elif len(environment) > 1 and not environment[-2:].strip(b"\0 "):  # it has written its title over it
                status = _status_of(pid)
                job = before or self.jobs.get(int(status[b"PPid"][0]))
                self.jobs |= {pid: job._replace(uid=int(status[b"Uid"][0]))} if job else {}


def _value_of(prefix: bytes, environment: bytes) -> bytes:
    return environment.partition(prefix)[2].partition(b"\0")[0]


def _status_of(pid: int | str) -> dict[bytes, list[bytes]]:
    lines = (line.partition(b":") for line in Path(f"/proc/{pid}/status").read_bytes().split(b"\n"))
    return {key: words.split() for key, _, words in lines}
