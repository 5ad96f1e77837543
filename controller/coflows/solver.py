"""A child process that runs the solver's functions. It ends when its parent does, however that happens.

A thread would not do: under `ryu-manager` threads take turns, and under os-ken they share the interpreter's lock.
"""

import logging
import os
import pickle
import queue
import socket
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from typing import Any, BinaryIO, Protocol

log = logging.getLogger(__name__)

OnResult = Callable[[Any, float], None]


class Solver(Protocol):
    def submit(self, function: Callable[[Any], Any], argument: Any, on_result: OnResult) -> None:
        """Run a function. The event loop then calls `on_result` with what it returned, or None if it failed."""


class SolverProcess:
    """Runs one function at a time, in a process that starts when first needed, and again if it dies."""

    def __init__(self, post: Callable[..., None]) -> None:
        self._post = post
        self._requests: queue.Queue[tuple[Callable[[Any], Any], Any, OnResult]] = queue.Queue()
        self._child: subprocess.Popen[bytes] | None = None
        self._stopping = False
        threading.Thread(target=self._relay, name="solver", daemon=True).start()

    def submit(self, function: Callable[[Any], Any], argument: Any, on_result: OnResult) -> None:
        self._requests.put((function, argument, on_result))

    def stop(self) -> None:
        self._stopping = True
        if self._child:
            self._child.kill()

    def _relay(self) -> None:
        stream = None
        while not self._stopping:
            function, argument, on_result = self._requests.get()
            try:
                stream = stream or self._spawn()
                _write(stream, (function, argument))
                result, failure = pickle.loads(stream.read(int.from_bytes(stream.read(8))))
            except (OSError, EOFError, pickle.UnpicklingError) as error:
                stream, result, failure = None, None, f"its process has died ({error!r})"
            if failure and not self._stopping:
                log.error("the solver failed: %s", failure)
            self._post(on_result, result)

    def _spawn(self) -> BinaryIO:
        if self._child:
            self._child.kill()
            self._child.wait()
        ours, theirs = socket.socketpair()
        with ours, theirs:
            # It must import what we import, and not a controller.py that happens to be in the working directory.
            environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
            command = [sys.executable, "-P", "-m", __name__, str(theirs.fileno())]
            # In a process group of its own, it does not hear the Ctrl-C that is meant for us.
            self._child = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, pass_fds=[theirs.fileno()], env=environment, preexec_fn=os.setpgrp
            )
            return ours.makefile("rwb")  # type: ignore[return-value]


def _write(stream: BinaryIO, value: Any) -> None:
    data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    stream.write(len(data).to_bytes(8) + data)
    stream.flush()


def _serve(descriptor: int) -> None:
    os.set_blocking(descriptor, True)  # eventlet makes both ends of a pair non-blocking
    stream: Any = socket.socket(fileno=descriptor).makefile("rwb")
    while length := int.from_bytes(stream.read(8)):
        function, argument = pickle.loads(stream.read(length))
        try:
            result, failure = function(argument), None
        except Exception:
            result, failure = None, traceback.format_exc()
        _write(stream, (result, failure))


if __name__ == "__main__":
    try:
        _serve(int(sys.argv[1]))
    except ConnectionError:
        os._exit(0)  # the controller has gone, and there is nobody to flush to
