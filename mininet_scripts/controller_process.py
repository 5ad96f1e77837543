"""The controller as a child process."""

import os
import shutil
import socket
import subprocess
import sysconfig
import time
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Literal

from corba.errors import CorbaError

Backend = Literal["ryu", "os-ken"]
API_ADDRESS = ("127.0.0.1", 8080)

_START_TIMEOUT_S = 120  # the first start compiles the kernels
_STOP_TIMEOUT_S = 10
_COMMANDS = {"ryu": ("ryu-manager", "controller.app"), "os-ken": ("corba-controller",)}


def default_backend() -> Backend:
    """Ryu where it is installed."""
    return "ryu" if find_spec("ryu") else "os-ken"


class ControllerProcess:
    """A controller whose files are in `folder`. `options` go under [corba], and are read at each start."""

    def __init__(self, folder: Path, backend: Backend, options: Mapping[str, object]) -> None:
        self.program, *self._arguments = _COMMANDS[backend]
        self.options = {"api_listen": "{}:{}".format(*API_ADDRESS), "database": folder / "coflows.db", **options}
        self.log_path = folder / "controller.log"
        self.log_path.touch()
        self._folder = folder
        self._process: subprocess.Popen[bytes] | None = None

    @property
    def pid(self) -> int | None:
        """That of its latest start."""
        return self._process.pid if self._process else None

    def start(self) -> None:
        """Launch it, without waiting."""
        scripts = os.pathsep.join([sysconfig.get_path("scripts"), *os.get_exec_path()])
        program = shutil.which(self.program, path=scripts)
        if program is None:
            raise CorbaError(f"{self.program} is not installed; scripts/setup installs it")
        lines = ["[DEFAULT]", "ofp_listen_host = 127.0.0.1", "[corba]"]
        lines += [f"{key} = {value}" for key, value in self.options.items()]
        configuration = self._folder / "controller.conf"
        configuration.write_text("\n".join(lines) + "\n")
        with self.log_path.open("ab") as log:
            self._process = subprocess.Popen(
                [program, "--config-file", configuration, *self._arguments],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                process_group=0,  # out of the reach of Ctrl-C at the prompt
            )

    def wait_until_listening(self) -> None:
        """Return once its REST port takes connections."""
        deadline = time.monotonic() + _START_TIMEOUT_S
        while time.monotonic() < deadline:
            self.check_running()
            with socket.socket() as probe:
                if probe.connect_ex(API_ADDRESS) == 0:
                    return
            time.sleep(0.05)
        raise self.failure(f"did not listen within {_START_TIMEOUT_S} s")

    def check_running(self) -> None:
        """Raise an error that quotes its log if it has ended."""
        if self._process is None or self._process.poll() is not None:
            raise self.failure("is not running")

    def failure(self, what: str) -> CorbaError:
        """An error that says what the controller did, and quotes the end of its log."""
        ending = "\n".join(self.log().splitlines()[-20:])
        return CorbaError(f"{self.program} {what}. Its log ends:\n{ending}")

    def stop(self) -> None:
        """Send SIGTERM, and SIGKILL if that is not enough."""
        if self._process is not None:
            self._process.terminate()
            try:
                self._process.wait(_STOP_TIMEOUT_S)
            except subprocess.TimeoutExpired:
                self.kill()

    def kill(self) -> None:
        """Send SIGKILL."""
        if self._process is not None:
            self._process.kill()
            self._process.wait()

    def log(self) -> str:
        """All that it has logged, over every start."""
        return self.log_path.read_text(errors="replace")
