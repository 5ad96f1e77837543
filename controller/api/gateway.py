"""The REST threads' way into the event loop. Records are frozen, so the threads render them, and the loop does not.

They also read the history themselves, so that the loop never waits for a disk.
"""

import socket
import threading
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import replace
from functools import partial
from ipaddress import AddressValueError, IPv4Address
from typing import Any, TypeVar

from controller.api import documents
from controller.api.agent_links import AgentLinks
from controller.api.dashboard.down import down_document
from controller.api.documents import Scene
from controller.api.drains import drains_document, with_drain, without_drain
from controller.api.jobs import jobs_document
from controller.api.loop_calls import LoopCalls, refusing
from controller.api.metrics import Metrics
from controller.api.names import with_addresses
from controller.api.service import Document, Page, RefusalError, current_caller
from controller.api.topology import topology_document
from controller.coflows.ledger.store import Store
from controller.coflows.lifecycle import Lifecycle
from controller.coflows.model import errors
from controller.coflows.model.deadlines import state_of
from controller.coflows.model.records import CoflowRecord, Phase, Summary
from controller.coflows.registration.admission import draft
from controller.config import Config
from controller.fabric.agents import RefusedAgentError
from controller.fabric.fabric import Fabric
from controller.fabric.frames import is_host_address
from controller.fabric.paths import Drains
from controller.notices import Notices
from controller.openflow.backend import NAME
from corba.agent.protocol import PROTOCOL
from corba.coflow import Coflow
from corba.scheduling.algorithms import ALGORITHMS
from corba.scheduling.plugins.finding import check_known
from corba.version import VERSION
from topology.text.places import quoted

T = TypeVar("T")

_HEALTH_S = 2.0
_UNREADABLE_S = 60.0


class Gateway:
    """The Service that the API calls. `post` and `wait_for` are those of `LoopCalls`."""

    def __init__(
        self,
        config: Config,
        fabric: Fabric,
        coflows: Lifecycle,
        store: Store,
        metrics: Metrics,
        faults: Notices,
        post: Callable[[Callable[[float], None]], None],
        wait_for: Callable[[Future[Any], float], object] = lambda future, timeout_s: wait([future], timeout_s),
    ) -> None:
        self.agent_links = AgentLinks(fabric.agents)  # for the loop to pump
        self._config = config
        self._fabric = fabric
        self._coflows = coflows
        self._store = store
        self._metrics = metrics
        self._faults = faults
        self._post = post
        self.loop = LoopCalls(post, wait_for)
        self._run = self.loop.run
        self._draining = threading.Lock()

    def register(self, coflow: Coflow, algorithm: str | None, idempotency_key: str | None) -> Document:
        caller = current_caller.get()
        if coflow.weight != 1:  # which is what one gets by not asking
            _check_weight(coflow.weight)
        given_weight = caller.max_weight if coflow.weight > caller.max_weight else None
        record = replace(self._draft(coflow, algorithm, idempotency_key), owner=caller.name, given_weight=given_weight)
        stored = None if idempotency_key is None else self._read(partial(self._store.find_by_key, idempotency_key))
        earlier = self._read(partial(self._store.states_of, coflow.after)) if coflow.after else {}
        receive = partial(self._coflows.admission.receive, record, True, stored=stored, earlier=earlier)
        return documents.coflow_document(*self._ask(receive))

    def plan(self, coflow: Coflow, algorithm: str | None) -> Document:
        coflow.known_sizes_bytes("a plan's routes and rates come from the sizes; give an estimate, or register it")
        record = self._draft(coflow, algorithm, None)
        return documents.plan_document(*self._ask(lambda now_s: self._coflows.admission.receive(record, False, now_s)))

    def coflow(self, coflow_id: str) -> Document:
        record, scene = self._ask(lambda _now_s: self._coflows.ledger.find(coflow_id))
        return documents.coflow_document(record or self._recall(coflow_id), scene)

    def coflows(self, state: str | None, before: str | None, limit: int, name: str | None = None) -> Page:
        if before is not None and not (before.isascii() and before.isdecimal() and len(before) < 19):
            raise RefusalError(400, 'give the "next" of the page before', "before")
        ledger = self._coflows.ledger
        unstored = self._run(lambda _now_s: ledger.backlog.unstored())
        also = [record.id for record in unstored.values() if record.phase.state == state]
        page = partial(self._store.page, state, also, int(before) if before else None, limit, name)
        stored, following = self._read(page)
        latest, scene = self._ask(lambda _now_s: [ledger.find(each.record.id) for each in stored])
        summaries = (Summary.of(record) if record else each for each, record in zip(stored, latest, strict=True))
        shown = (documents.summary_document(summary, scene) for summary in summaries)
        listed = [document for document in shown if state in (None, document["state"])]
        return Page(listed, None if following is None else str(following))

    def live_coflows(self) -> list[Document]:
        records, scene = self._ask(lambda _now_s: list(self._coflows.ledger.live.values()))
        registered = (record for record in records if not record.phase.is_registering)
        return [documents.summary_document(Summary.of(record), scene) for record in registered]

    def renew(self, coflow_id: str, coflow: Coflow | None) -> Document:
        self._check_owner(coflow_id)
        request = coflow and self._addressed(coflow)
        record, scene = self._ask(lambda _now_s: self._coflows.renew(coflow_id, request))
        if not (record and record.phase.is_live):
            raise _has_ended(record or self._recall(coflow_id))
        return documents.coflow_document(record, scene)

    def add_flows(self, coflow_id: str, coflow: Coflow) -> Document:
        self._check_owner(coflow_id)
        if not (record := self._find(coflow_id)).phase.is_live:
            raise _has_ended(record)
        receive = partial(self._coflows.admission.receive, self._draft(coflow, None, None), True, joins=coflow_id)
        return documents.coflow_document(*self._ask(receive))

    def reweight(self, coflow_id: str, weight: float) -> Document:
        self._check_owner(coflow_id)
        _check_weight(weight)
        record, scene = self._ask(partial(self._coflows.reweight, coflow_id, weight))
        if not record:
            raise _has_ended(self._find(coflow_id))
        return documents.coflow_document(record, scene)

    def complete(self, coflow_id: str) -> Document:
        return self._end(coflow_id, Phase.COMPLETED)

    def cancel(self, coflow_id: str) -> Document:
        return self._end(coflow_id, Phase.CANCELLED)

    def topology(self) -> Document:
        coflows, names = self._coflows, self._config.host_names or {}
        return self._run(lambda _now_s: topology_document(self._fabric, coflows.ledger, coflows.observations, names))

    def topology_and_outages(self) -> Document:
        def look(now_s: float) -> Document:
            coflows, names = self._coflows, self._config.host_names or {}
            topology = topology_document(self._fabric, coflows.ledger, coflows.observations, names)
            return topology | {"down": down_document(self._fabric, names, now_s), "now_unix_s": now_s}

        return self._run(look)

    def drains(self) -> Document:
        return drains_document(*self._run(lambda _now_s: (self._fabric.drains, self._fabric.view)))

    def drain(self, node: str, other: str | None) -> Document:
        return self._change_drains(partial(with_drain, self._fabric, node, other))

    def undrain(self, node: str | None, other: str | None) -> Document:
        return self._change_drains(partial(without_drain, self._fabric, node, other))

    def jobs(self) -> Document:
        return self._run(lambda _now_s: jobs_document(self._fabric, self._coflows.bursts))

    def welcome(self, address: str, peer: str) -> Document:
        try:
            if not is_host_address(str(IPv4Address(address))):
                raise AddressValueError
            self._run(lambda _now_s: self._fabric.agents.check(address, peer), patience_s=_HEALTH_S)
        except AddressValueError:
            raise RefusalError(404, f"{quoted(address)} is not the IPv4 address of a host", "id") from None
        except RefusedAgentError as refusal:
            raise RefusalError(refusal.status, str(refusal), "id") from None
        return {"protocols": [PROTOCOL], "dscp": self._fabric.agents.dscp}

    def adopt(self, address: str, peer: str, is_allowed: Callable[[], bool], sock: socket.socket) -> None:
        self._post(partial(self.agent_links.adopt, sock, address, peer, is_allowed))

    def health(self) -> Document:
        """It answers even if the loop does not."""
        scheduler, fabric, silence = self._coflows.scheduler, self._fabric, []

        def look(_now_s: float) -> tuple[bool, list[str]]:
            is_ready = scheduler.is_ready and not scheduler.is_taking_over and self._coflows.queues.has_made_classes
            return fabric.is_settled and is_ready, fabric.warnings

        try:
            is_settled, warnings = self._run(look, patience_s=_HEALTH_S)
        except RefusalError:
            is_settled, warnings, silence = False, [], [f"the event loop has not answered for {_HEALTH_S:g} s"]
        faults = silence + self._faults.texts
        return {
            "status": "degraded" if faults else "ok",
            "version": VERSION,
            "backend": NAME,
            **self._sizes(),
            "coflows": len(self._coflows.ledger.live),
            "settled": is_settled,
            "warnings": faults + warnings,
        }

    def metrics(self) -> bytes:
        ledger = self._coflows.ledger
        unstored, live, now_s = self._run(lambda now_s: (ledger.backlog.unstored(), list(ledger.live.values()), now_s))
        deadlines = Counter(state_of(record, now_s) for record in live if not record.phase.is_registering)
        by_state = Counter[str](record.phase.state for record in unstored.values())
        with suppress(RefusalError):  # the rest matters most when the database has failed
            by_state.update(self._read(partial(self._store.count_by_state, list(unstored))))
        errors, is_degraded = self._fabric.fleet.error_count, bool(self._faults.texts)
        return self._metrics.render(
            **self._sizes(), by_state=by_state, deadlines=deadlines, errors=errors, is_degraded=is_degraded
        )

    def _sizes(self) -> dict[str, int]:
        fabric = self._fabric
        switches, links = len(fabric.switches), len(fabric.links.peer)
        if network := self._config.network:
            arcs = network.arcs
            switches, links = int(arcs.forwards.sum()), int((arcs.forwards[arcs.tail] & arcs.forwards[arcs.head]).sum())
        hosts, agents = len(fabric.addresses), len(fabric.agents.abilities)
        return {"switches": switches, "links": links, "hosts": hosts, "agents": agents}

    def _draft(self, coflow: Coflow, algorithm: str | None, idempotency_key: str | None) -> CoflowRecord:
        if algorithm is not None:  # to load any other would run code of the caller's choice
            configured = self._config.algorithm, *self._config.other_algorithms
            check_known("algorithm", algorithm, dict.fromkeys([*ALGORITHMS, *configured]))
        algorithm = None if self._fabric.is_stated else algorithm  # the routes are the network's own
        return draft(self._addressed(coflow), algorithm or self._config.algorithm, idempotency_key)

    def _addressed(self, coflow: Coflow) -> Coflow:
        with refusing():
            return with_addresses(coflow, self._config.host_names or {}, self._fabric.addresses)

    def _end(self, coflow_id: str, phase: Phase) -> Document:
        """To ask twice is no fault."""
        self._check_owner(coflow_id)
        record, scene = self._ask(partial(self._coflows.end, coflow_id, phase))
        record = record or self._recall(coflow_id)
        if record.phase is not phase:
            raise _has_ended(record)
        return documents.coflow_document(record, scene)

    def _change_drains(self, change: Callable[[], Drains]) -> Document:
        """They take effect only once they are stored, and the answer waits for the traffic to move."""
        with self._draining:
            drains = self._run(lambda _now_s: change())
            with refusing():
                self._store.save_drains(drains)
            self._run(partial(self._coflows.drain, drains))
        return self.drains()

    def _check_owner(self, coflow_id: str) -> None:
        caller = current_caller.get()
        if not caller.may("operate") and (owner := self._find(coflow_id).owner) != caller.name:
            whose = f"belongs to {owner}, and only its owner or" if owner else "has no owner, so only"
            raise RefusalError(403, f"coflow {coflow_id} {whose} an operator may change it", "Authorization")

    def _find(self, coflow_id: str) -> CoflowRecord:
        return self._run(lambda _now_s: self._coflows.ledger.find(coflow_id)) or self._recall(coflow_id)

    def _recall(self, coflow_id: str) -> CoflowRecord:
        if record := self._read(partial(self._store.find, coflow_id)):
            return record
        raise RefusalError(404, f'no coflow "{coflow_id}"; the last {self._config.history} to end are kept', "id")

    def _read(self, read: Callable[[], T]) -> T:
        try:
            return read()
        except errors.UnavailableError as error:
            cause = error.cause
            self._post(lambda now_s: self._faults.note("history", cause, now_s + _UNREADABLE_S))
            raise RefusalError(503, cause) from None

    def _ask(self, function: Callable[[float], Any]) -> tuple[Any, Scene]:
        """What `_run` gives, with the network as it was at that moment."""
        return self._run(function, lambda value: (value, self._scene(value)))

    def _scene(self, shown: CoflowRecord | list[CoflowRecord | None] | None) -> Scene:
        fabric, config, now_s = self._fabric, self._config, self._coflows.now_s
        marking = bool(config.marks), fabric.unmarking, fabric.agents.abilities
        ids = [record.id for record in (shown if isinstance(shown, list) else [shown]) if record]
        return Scene(fabric.view, fabric.unqueued, config.mtu, now_s, *marking, *self._coflows.scheduler.places(ids))


def _check_weight(weight: float) -> None:
    if weight > (caller := current_caller.get()).max_weight:
        raise RefusalError(403, f"{caller.name} may give at most {caller.max_weight:g}; ask an operator", "weight")


def _has_ended(record: CoflowRecord) -> RefusalError:
    return RefusalError(409, f"coflow {record.id} has already ended as {record.phase.state}", "id")
