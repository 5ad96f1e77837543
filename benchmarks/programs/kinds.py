"""Open MPI, Dask and rsync on an emulation's hosts, started as their users would."""

import hashlib
import itertools
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

from corba.errors import CorbaError
from mininet_scripts.emulation import Emulation

_HERE = Path(__file__).parent
_PORTS = itertools.count(9000)
_PATIENCE_S = 200

# It stands for ssh: the command gets the host's network and name, and none of the caller's variables.
_REMOTE_SHELL = """#!/bin/sh
host=$1; shift
exec env -i PATH="$PATH" HOME="$HOME" nsenter --net=/proc/"$(cat "$(dirname "$0")/$host")"/ns/net \\
  unshare --uts sh -c "hostname $host; $*"
"""


class Program:
    """A job in which each host sends about `pair_bytes` to each other. With no `name`, it lacks the variable."""

    def __init__(self, emulation: Emulation, name: str | None, pair_bytes: int) -> None:
        self.hosts = emulation.layout.hosts
        self.addresses = [emulation.layout.address(host) for host in self.hosts]
        self.pair_bytes = pair_bytes
        self._emulation, self._name = emulation, name
        self._folder = Path(tempfile.mkdtemp(dir=emulation.folder))
        self._running = ExitStack()

    def __enter__(self) -> Self:
        self._set_up()
        return self

    def __exit__(self, *_: object) -> None:
        self._running.close()

    def await_readiness(self) -> None:
        """Until what must run beforehand has started."""

    def run(self) -> str:
        """Do the work, and give a digest of its result."""
        raise NotImplementedError

    def _set_up(self) -> None:
        raise NotImplementedError

    def _start(self, host: str, command: Sequence[object], *, is_named: bool = True, **more: Any) -> subprocess.Popen:
        variables = {"CORBA_JOB": self._name} if self._name and is_named else {}
        with (self._folder / "log").open("a") as log:
            options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": log, "text": True} | more
            process = self._emulation.popen(host, list(map(str, command)), env=os.environ | variables, **options)
        self._running.enter_context(process)
        self._running.callback(process.kill)
        return process

    def _output_of(self, process: subprocess.Popen) -> str:
        output = process.communicate(timeout=_PATIENCE_S)[0]
        return self._fail() if process.returncode else output

    def _fail(self) -> str:
        raise CorbaError(f"{type(self).__name__} failed: {(self._folder / 'log').read_text()[-3000:]}")


class Mpi(Program):
    """Four rounds of all-to-all, with a rank on each host."""

    def _set_up(self) -> None:
        (shell := self._folder / "remote").write_text(_REMOTE_SHELL)
        shell.chmod(0o755)
        for host, address in zip(self.hosts, self.addresses, strict=True):
            (self._folder / address).write_text(str(self._emulation.net[host].pid))

    def run(self) -> str:
        # Waiting ranks would otherwise spin, and take the processor from the switches.
        settings = {"plm_rsh_agent": self._folder / "remote", "pml": "ob1", "btl": "tcp,self", "mpi_yield_when_idle": 1}
        command = ["mpirun", "--allow-run-as-root", "--bind-to", "none", "--host", ",".join(self.addresses)]
        command += [word for setting in settings.items() for word in ("--mca", *setting)]
        command += ["-x", "CORBA_JOB"] * bool(self._name)
        command += ["chrt", "--idle", 0, "/usr/bin/python3", "-I", _HERE / "all_to_all.py", self.pair_bytes, 4]
        return self._output_of(self._start(self.hosts[0], command))


class Dask(Program):
    """A shuffle of a table, on a cluster of its own with a worker on each host."""

    def _set_up(self) -> None:
        port, module = next(_PORTS), [sys.executable, "-m"]
        scheduler = f"tcp://{self.addresses[0]}:{port}"
        self._start(self.hosts[0], [*module, "distributed.cli.dask_scheduler", "--host", scheduler, "--no-dashboard"])
        for host, address in zip(self.hosts, self.addresses, strict=True):
            options = ["--host", address, "--nthreads", 1, "--no-nanny", "--no-dashboard"]
            self._start(
                host, [*module, "distributed.cli.dask_worker", scheduler, *options, "--local-directory", self._folder]
            )
        size_bytes = self.pair_bytes * len(self.hosts) ** 2
        command = [sys.executable, "-P", _HERE / "shuffle.py", scheduler, len(self.hosts), size_bytes]
        self._client = self._start(self.hosts[0], command, is_named=False, stdin=subprocess.PIPE)

    def await_readiness(self) -> None:
        self._next_line()

    def run(self) -> str:
        print(file=self._client.stdin, flush=True)
        return self._next_line()

    def _next_line(self) -> str:
        return (self._client.stdout and self._client.stdout.readline()) or self._fail()


class Rsync(Program):
    """Each host copies a file to each other's daemon, all at once. The daemons lack the variable."""

    def _set_up(self) -> None:
        self._port, folder = next(_PORTS), self._folder
        (folder / "file").write_bytes(random.Random(0).randbytes(self.pair_bytes))
        (folder / "copies").mkdir()
        lines = "reverse lookup = no", "[copies]", f"path = {folder}/copies", "read only = no", "uid = 0", "gid = 0"
        (folder / "conf").write_text("\n".join(lines))
        for host in self.hosts:
            command = ["rsync", "--daemon", "--no-detach", f"--config={folder}/conf", f"--port={self._port}"]
            self._start(host, command, is_named=False)

    def await_readiness(self) -> None:
        for host, address in zip(self.hosts, self.addresses, strict=True):
            for _ in range(50):
                if not self._start(host, ["rsync", f"rsync://{address}:{self._port}/"], is_named=False).wait():
                    break
                time.sleep(0.1)

    def run(self) -> str:
        copies = [
            self._start(src, ["rsync", "-WI", self._folder / "file", f"rsync://{to}:{self._port}/copies/{src}-{dst}"])
            for src in self.hosts
            for dst, to in zip(self.hosts, self.addresses, strict=True)
            if src != dst
        ]
        for copy in copies:
            self._output_of(copy)
        files = sorted((self._folder / "copies").iterdir())
        return " ".join(f"{file.name}:{hashlib.sha256(file.read_bytes()).hexdigest()[:16]}" for file in files)


KINDS: dict[str, type[Program]] = {"mpi": Mpi, "dask": Dask, "rsync": Rsync}
