"""How a REST thread has the event loop do something, and waits for the answer."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any

from controller.api.service import RefusalError, caller_has_gone
from controller.coflows.model import errors
from controller.coflows.registration.confirmations import Answer

_PATIENCE_S = 600.0
_LOOK_S = 0.05  # between looks at whether a caller is still there
_LOOKS_PER_S = 200  # by all callers together, as each look takes the interpreter from the loop
_STATUSES = {
    errors.UnknownHostError: 400,
    errors.UnknownCoflowError: 400,
    errors.ConflictError: 409,
    errors.DeadlineError: 422,
    errors.NoPathError: 422,
    errors.ReusedKeyError: 422,
    errors.FullError: 429,
    errors.UnavailableError: 503,
}


class LoopCalls:
    """`post` has the loop call a function with the time. `wait_for` returns when a future is done, or after a time."""

    def __init__(
        self, post: Callable[[Callable[[float], None]], None], wait_for: Callable[[Future[Any], float], object]
    ) -> None:
        self._post = post
        self._wait_for = wait_for
        self._awaited: set[Future[Any]] = set()

    def run(
        self,
        function: Callable[[float], Any],
        then: Callable[[Any], Any] = lambda value: value,
        patience_s: float = _PATIENCE_S,
    ) -> Any:
        """Run `function` and `then` on the loop. The first returns a value, or a future that the loop will fulfil."""
        answer: Future[Any] = Future()
        promises: list[Future[Any]] = []

        def fulfil(produce: Callable[[], Any]) -> None:
            try:
                value = produce()
                if isinstance(value, Future):
                    promises.append(value)
                    value.add_done_callback(lambda done: fulfil(done.result))
                else:
                    answer.set_result(then(value))
            except Exception as error:  # the REST thread reports it
                answer.set_exception(error)

        def abandon(now_s: float) -> None:
            for promise in promises:
                if isinstance(promise, Answer):
                    promise.abandoned_s = now_s

        self._post(lambda now_s: fulfil(lambda: function(now_s)))
        deadline_s = time.monotonic() + patience_s
        while not answer.done():
            self._awaited.add(answer)
            self._wait_for(answer, min(patience_s, max(_LOOK_S, len(self._awaited) / _LOOKS_PER_S)))
            self._awaited.remove(answer)
            if not answer.done() and (time.monotonic() > deadline_s or caller_has_gone.get()()):
                self._post(abandon)
                raise RefusalError(503, f"the controller gave no answer in {patience_s:g} s")
        with refusing():
            return answer.result()


@contextmanager
def refusing() -> Iterator[None]:
    try:
        yield
    except errors.CoflowError as error:
        field = "Idempotency-Key" if isinstance(error, errors.ReusedKeyError) else error.place
        earliest_s = error.earliest_s if isinstance(error, errors.DeadlineError) else None
        raise RefusalError(_STATUSES[type(error)], error.cause, field, earliest_s) from None
