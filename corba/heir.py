"""A small process that cancels a job's coflow if the job is killed.

A signal handler would not do: Python runs none while the job waits in a collective, so it would delay the job's end.
"""

import base64
import os
import pickle
import signal
import subprocess
import sys
from contextlib import suppress
from typing import Self

from corba.client import Client


class Heir:
    """It starts with the first coflow, and acts when our end of its input closes."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._process: subprocess.Popen[bytes] | None = None
        self._coflow_id: str | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._process:
            with suppress(OSError), self._process:
                self._process.kill()

    def leave(self, coflow_id: str | None) -> None:
        """Name the coflow that is live now. If no process can be had, that fails by its idle timeout instead."""
        if coflow_id == self._coflow_id or getattr(sys, "frozen", False):  # whose executable is the job itself
            return
        self._coflow_id = coflow_id
        with suppress(Exception):
            line = base64.b64encode(pickle.dumps((self._client, coflow_id))) + b"\n"
            self._process = self._process or _start()
            if self._process.stdin:
                self._process.stdin.write(line)


def _start() -> subprocess.Popen[bytes]:
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, filter(None, sys.path)))},
        start_new_session=True,  # torchrun signals a rank's whole process group
    )
    if process.stdin:  # which a forked worker that outlives the job would keep open
        os.register_at_fork(after_in_child=process.stdin.close)
    return process


def _inherit() -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # Slurm and systemd send it to all of a job's processes
    client = coflow_id = None
    for line in sys.stdin.buffer:
        client, coflow_id = pickle.loads(base64.b64decode(line))
    if client and coflow_id:
        client.cancel(coflow_id)


if __name__ == "__main__":
    _inherit()
