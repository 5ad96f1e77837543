"""Work that must stay off the event loop."""

import logging
import queue
import threading
from collections.abc import Callable
from typing import Any, Protocol

log = logging.getLogger(__name__)

Function = Callable[[Any], Any]
OnResult = Callable[[Any, float], None]

Offload = Callable[..., Any]  # offload(function, *arguments) gives function(*arguments)


class Worker(Protocol):
    def submit(self, function: Function, argument: Any, on_result: OnResult) -> None:
        """Run a function. The event loop then calls `on_result` with what it returned, or None if it failed."""


class WorkerThread:
    """Runs one function at a time."""

    def __init__(self, name: str, post: Callable[..., None]) -> None:
        self._post = post
        self._requests: queue.Queue[tuple[Function, Any, OnResult]] = queue.Queue()
        threading.Thread(target=self._run, name=name, daemon=True).start()

    def submit(self, function: Function, argument: Any, on_result: OnResult) -> None:
        self._requests.put((function, argument, on_result))

    def _run(self) -> None:
        while True:
            function, argument, on_result = self._requests.get()
            try:
                result = function(argument)
            except Exception:
                log.exception("a fault in the %s", threading.current_thread().name)
                result = None
            self._post(on_result, result)
