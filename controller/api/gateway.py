"""The REST threads' way into the event loop. Records are frozen, so the threads render them, and the loop does not."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from controller.api import documents
from controller.api.documents import Scene
from controller.api.metrics import Metrics
from controller.api.names import with_addresses
from controller.api.service import Document, Page, RefusalError
from controller.coflows import errors
from controller.coflows.admission import draft
from controller.coflows.lifecycle import Lifecycle
from controller.coflows.records import CoflowRecord, Phase
from controller.config import Config
from controller.fabric.fabric import Fabric
from controller.openflow.backend import NAME
from corba.coflow import Coflow
from corba.version import VERSION

_PATIENCE_S = 600.0
_STATUSES = {
    errors.UnknownHostError: 400,
    errors.UnknownCoflowError: 404,
    errors.ConflictError: 409,
    errors.NoPathError: 422,
    errors.ReusedKeyError: 422,
    errors.FullError: 429,
    errors.UnavailableError: 503,
}


class Gateway:
    """The Service that the API calls. `post` has the loop call a function with the time, and `wait` awaits a future."""

    def __init__(
        self,
        config: Config,
        fabric: Fabric,
        coflows: Lifecycle,
        metrics: Metrics,
        post: Callable[[Callable[[float], None]], None],
        wait: Callable[[Future[Any], float], Any] = Future.result,
    ) -> None:
        self._config = config
        self._fabric = fabric
        self._coflows = coflows
        self._metrics = metrics
        self._post = post
        self._wait = wait

    def register(self, coflow: Coflow, algorithm: str | None, idempotency_key: str | None) -> Document:
        record = self._draft(coflow, algorithm, idempotency_key)
        return self._show(lambda now_s: self._coflows.admission.receive(record, True, now_s))

    def plan(self, coflow: Coflow, algorithm: str | None) -> Document:
        coflow.known_sizes_bytes("a plan's routes and rates come from the sizes; give an estimate, or register it")
        record = self._draft(coflow, algorithm, None)
        return documents.plan_document(*self._ask(lambda now_s: self._coflows.admission.receive(record, False, now_s)))

    def coflow(self, coflow_id: str) -> Document:
        return self._show(lambda _now_s: self._coflows.find(coflow_id))

    def coflows(self, state: str | None, before: str | None, limit: int) -> Page:
        if before is not None and not (before.isascii() and before.isdecimal() and len(before) < 19):
            raise RefusalError(400, 'give the "next" of the page before', "before")
        serial = None if before is None else int(before)
        (summaries, following), scene = self._ask(lambda now_s: self._coflows.ledger.page(state, serial, limit, now_s))
        listed = [documents.summary_document(summary, scene) for summary in summaries]
        return Page(listed, None if following is None else str(following))

    def complete(self, coflow_id: str) -> Document:
        return self._show(lambda now_s: self._coflows.end(coflow_id, Phase.COMPLETED, now_s))

    def cancel(self, coflow_id: str) -> Document:
        return self._show(lambda now_s: self._coflows.end(coflow_id, Phase.CANCELLED, now_s))

    def topology(self) -> Document:
        live, names = self._coflows.ledger.live, self._config.host_names or {}
        return self._run(lambda _now_s: documents.topology_document(self._fabric, live.values(), names))

    def health(self) -> Document:
        return {"status": "ok", "version": VERSION, "backend": NAME, **self._run(self._health)}

    def metrics(self) -> bytes:
        return self._run(self._exposition)

    def _health(self, _now_s: float) -> Document:
        scheduler = self._coflows.scheduler
        return {
            **self._sizes(),
            "coflows": len(self._coflows.ledger.live),
            "settled": self._fabric.is_settled and scheduler.is_ready and not scheduler.is_taking_over,
            "warnings": self._fabric.warnings,
        }

    def _exposition(self, now_s: float) -> bytes:
        by_state = self._coflows.ledger.count_by_state(now_s)
        return self._metrics.render(**self._sizes(), by_state=by_state, errors=self._fabric.fleet.error_count)

    def _sizes(self) -> dict[str, int]:
        fabric = self._fabric
        return {"switches": len(fabric.switches), "links": len(fabric.links.peer), "hosts": len(fabric.hosts.by_ip)}

    def _draft(self, coflow: Coflow, algorithm: str | None, idempotency_key: str | None) -> CoflowRecord:
        try:
            coflow = with_addresses(coflow, self._config.host_names or {}, self._fabric.hosts.by_ip)
            return draft(coflow, algorithm or self._config.algorithm, idempotency_key)
        except errors.CoflowError as error:
            raise _refusal(error) from None

    def _show(self, function: Callable[[float], Any]) -> Document:
        return documents.coflow_document(*self._ask(function))

    def _ask(self, function: Callable[[float], Any]) -> tuple[Any, Scene]:
        """What `_run` gives, with the network as it was at that moment."""
        fabric = self._fabric
        return self._run(function, lambda value: (value, Scene(fabric.view, fabric.unqueued, self._config.mtu)))

    def _run(self, function: Callable[[float], Any], then: Callable[[Any], Any] = lambda value: value) -> Any:
        """Run `function` and `then` on the loop. The first returns a value, or a future that the loop will fulfil."""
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

        self._post(lambda now_s: fulfil(lambda: function(now_s)))
        try:
            return self._wait(answer, _PATIENCE_S)
        except errors.CoflowError as error:
            raise _refusal(error) from None
        except TimeoutError:
            raise RefusalError(503, f"the controller gave no answer in {_PATIENCE_S:g} s") from None


def _refusal(error: errors.CoflowError) -> RefusalError:
    field = "Idempotency-Key" if isinstance(error, errors.ReusedKeyError) else error.place
    return RefusalError(_STATUSES[type(error)], error.cause, field)
