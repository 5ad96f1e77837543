"""The solver's process. It runs each function on a thread, and ends when its parent does, however that happens.

The kernels and the LP solvers let go of the interpreter's lock, so a short job is not held up by a long one.
"""

import os
import pickle
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

HEARTBEAT_S = 0.5
LENGTH_BYTES = 8
SWITCH_INTERVAL_S = 0.0005  # by default, a thread that wakes waits 5 ms for one that computes


def framed(value: Any) -> bytes:
    data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    return len(data).to_bytes(LENGTH_BYTES) + data


class _Server:
    """A request is a number, a function, its argument, and whether it must run alone. Silence means a fault."""

    def __init__(self, descriptor: int) -> None:
        os.set_blocking(descriptor, True)  # eventlet makes both ends of a pair non-blocking
        self._socket = socket.socket(fileno=descriptor)
        self._sending = threading.Lock()

    def serve(self, most_jobs: int) -> None:
        threading.Thread(target=self._beat, daemon=True).start()
        threads, stream = ThreadPoolExecutor(most_jobs), self._socket.makefile("rb")
        while length := int.from_bytes(stream.read(LENGTH_BYTES)):
            *request, is_alone = pickle.loads(stream.read(length))
            self._answer(*request) if is_alone else threads.submit(self._answer, *request)

    def _answer(self, number: int, function: Callable[[Any], Any], argument: Any) -> None:
        try:
            answer = framed((number, function(argument), None))
        except Exception:
            answer = framed((number, None, traceback.format_exc()))
        self._send(answer)

    def _beat(self) -> None:
        while True:
            self._send(framed(None))
            time.sleep(HEARTBEAT_S)

    def _send(self, data: bytes) -> None:
        with self._sending:
            try:
                self._socket.sendall(data)
            except OSError:
                os._exit(0)


if __name__ == "__main__":
    sys.setswitchinterval(SWITCH_INTERVAL_S)
    try:
        _Server(int(sys.argv[1])).serve(int(sys.argv[2]))
    except (ConnectionError, EOFError, pickle.UnpicklingError):
        pass  # the controller has gone
    except Exception:
        traceback.print_exc()
    os._exit(0)
