"""The REST threads' way into the event loop."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from controller.api.documents import plan_document
from controller.api.service import Document, Page, RefusalError
from controller.coflows.admission import draft
from controller.config import Config
from controller.core import Core
from corba.coflow import Coflow
from corba.version import VERSION

_PATIENCE_S = 600.0


class Gateway:
    """The Service that the API calls. Each method runs a call on the loop, and waits for its answer."""

    def __init__(self, core: Core, config: Config, backend: str, post: Callable[..., None]) -> None:
        self._core = core
        self._config = config
        self._backend = backend
        self._post = post

    def register(self, coflow: Coflow, algorithm: str | None, idempotency_key: str | None) -> Document:
        record = draft(coflow, algorithm or self._config.algorithm, idempotency_key)
        return self._ask(self._core.admission.receive, record, True, then=self._core.show)

    def plan(self, coflow: Coflow, algorithm: str | None) -> Document:
        record = draft(coflow, algorithm or self._config.algorithm)
        return plan_document(self._ask(self._core.admission.receive, record, False), self._config.mtu)

    def coflow(self, coflow_id: str) -> Document:
        return self._ask(self._core.find, coflow_id, then=self._core.show)

    def coflows(self, state: str | None, before: str | None, limit: int) -> Page:
        if before is not None and not (before.isascii() and before.isdecimal() and len(before) < 19):
            raise RefusalError(400, 'give the "next" of the page before', "before")
        return self._ask(self._core.page, state, before and int(before), limit)

    def complete(self, coflow_id: str) -> Document:
        return self._ask(self._core.end, coflow_id, "completed", then=self._core.show)

    def cancel(self, coflow_id: str) -> Document:
        return self._ask(self._core.end, coflow_id, "cancelled", then=self._core.show)

    def topology(self) -> Document:
        return self._ask(self._core.topology)

    def health(self) -> Document:
        return {"status": "ok", "version": VERSION, "backend": self._backend, **self._ask(self._core.health)}

    def metrics(self) -> bytes:
        return self._ask(self._core.metrics)

    def _ask(self, function: Callable[..., Any], *arguments: Any, then: Callable[[Any], Any] = lambda x: x) -> Any:
        """`function` returns a value, or a future that the loop will fulfil. `then` runs on the loop too."""
        answer: Future[Any] = Future()

        def fulfil(produce: Callable[[], Any]) -> None:
            try:
                value = produce()
                if isinstance(value, Future):
                    value.add_done_callback(lambda done: fulfil(done.result))
                else:
                    answer.set_result(then(value))
            except Exception as error:  # the REST thread reports it
                answer.set_exception(error)

        self._post(lambda now_s: fulfil(lambda: function(*arguments, now_s)))
        try:
            return answer.result(_PATIENCE_S)
        except TimeoutError:
            raise RefusalError(503, f"the controller gave no answer in {_PATIENCE_S:g} s") from None
