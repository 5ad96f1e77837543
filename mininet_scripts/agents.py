"""Agents on an emulation's hosts, as child processes."""

import os
import subprocess
import sys
from pathlib import Path

from corba.errors import CorbaError
from mininet_scripts.namespaces import network_of

_STOP_TIMEOUT_S = 10


class AgentProcess:
    """`corba-agent`, in the network namespace of the process `host_pid`."""

    def __init__(self, host_pid: int, url: str, log_path: Path) -> None:
        self.log_path = log_path
        self._host_pid = host_pid
        self._url = url
        self.start()

    def start(self) -> None:
        """Launch it, without waiting."""
        with self.log_path.open("ab") as log, network_of(self._host_pid):
            self.process = subprocess.Popen(
                [sys.executable, "-m", "corba.agent"],
                env=os.environ | {"CORBA_URL": self._url},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                process_group=0,  # out of the reach of Ctrl-C at the prompt
            )

    def check_running(self) -> None:
        if self.process.poll() is not None:
            raise CorbaError(f"an agent has ended. Its log:\n{self.log()}")

    def stop(self) -> None:
        """Send SIGTERM, and SIGKILL if that is not enough."""
        self.process.terminate()
        try:
            self.process.wait(_STOP_TIMEOUT_S)
        except subprocess.TimeoutExpired:
            self.kill()

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def log(self) -> str:
        return self.log_path.read_text(errors="replace")
