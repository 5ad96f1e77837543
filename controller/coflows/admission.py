"""Checks requests against the live network, asking first for hosts that have not spoken."""

import hashlib
import secrets
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from ipaddress import IPv4Address

from controller.api.service import RefusalError
from controller.coflows.ledger import Ledger
from controller.coflows.records import CoflowRecord, FlowRecord
from controller.coflows.scheduler import Scheduler
from controller.fabric.fabric import Fabric
from controller.fabric.neighbours import is_host_address
from controller.openflow.match import FlowMatch
from corba.coflow import Coflow
from corba.scheduling.algorithms import check_algorithm
from topology.errors import did_you_mean

MAX_LIVE_COFLOWS = 10_000
MAX_LIVE_FLOWS = 200_000
_MAX_SEARCHES = 2048  # for one request at a time; each is a packet on every edge port
_PATIENCE_S = 2.5  # for a host to answer, or for discovery to find its path


@dataclass
class _Request:
    record: CoflowRecord
    installs: bool
    answers: list[Future[CoflowRecord]]
    unheard: list[str]
    deadline_s: float


def draft(coflow: Coflow, algorithm: str, idempotency_key: str | None = None) -> CoflowRecord:
    """Check a request's addresses and make its record. This needs no state, so a REST thread does it."""
    check_algorithm(algorithm)
    record = CoflowRecord(secrets.token_hex(6), coflow.name, algorithm, 0.0, idempotency_key)
    addresses: dict[object, str] = {}
    for number, flow in enumerate(coflow.flows):
        for field, end in ("src", flow.src), ("dst", flow.dst):
            if end not in addresses:
                addresses[end] = _address(end, f"flows[{number}].{field}")
        match = FlowMatch(addresses[flow.src], addresses[flow.dst], flow.protocol, flow.src_port, flow.dst_port)
        record.flows.append(FlowRecord(match, flow.size_bytes, flow.id))
    if idempotency_key is not None:
        asked = coflow.name, algorithm, [(*flow.match, flow.size_bytes, flow.id) for flow in record.flows]
        record.fingerprint = hashlib.sha256(ascii(asked).encode()).hexdigest()
    return record


def _address(end: object, field: str) -> str:
    try:
        if is_host_address(ip := str(IPv4Address(str(end)))):
            return ip
    except ValueError:
        pass
    raise RefusalError(400, f'"{end}" is not the IPv4 address of a host, such as 10.0.0.1', field)


class Admission:
    def __init__(self, fabric: Fabric, ledger: Ledger, scheduler: Scheduler) -> None:
        self._fabric = fabric
        self._ledger = ledger
        self._scheduler = scheduler
        self._requests: list[_Request] = []

    def receive(self, record: CoflowRecord, installs: bool, now_s: float) -> Future[CoflowRecord]:
        """Register a drafted coflow if `installs`, and otherwise only plan it."""
        answer: Future[CoflowRecord] = Future()
        if not self._is_retry(record, answer):
            record.registered_s = now_s
            ends = (ip for flow in record.flows if _crosses_network(flow) for ip in flow.match[:2])
            request = _Request(record, installs, [answer], list(dict.fromkeys(ends)), now_s + _PATIENCE_S)
            self._requests.append(request)
            self.tick(now_s)
        return answer

    def tick(self, now_s: float) -> None:
        requests, self._requests = self._requests, []
        for request in requests:
            try:
                if self._is_reachable(request, now_s):
                    self._accept(request, now_s)
                else:
                    self._requests.append(request)
            except RefusalError as refusal:
                for answer in request.answers:
                    answer.set_exception(refusal)

    def _is_retry(self, record: CoflowRecord, answer: Future[CoflowRecord]) -> bool:
        key = record.idempotency_key
        if key is None:
            return False
        pending = next((request for request in self._requests if request.record.idempotency_key == key), None)
        earlier = pending.record if pending else self._ledger.find_by_key(key)
        if earlier is None:
            return False
        if earlier.fingerprint != record.fingerprint:
            raise RefusalError(422, f"it was used for another request, coflow {earlier.id}", "Idempotency-Key")
        if pending:
            pending.answers.append(answer)
        else:
            self._ledger.when_registered(earlier, answer)
        return True

    def _is_reachable(self, request: _Request, now_s: float) -> bool:
        """True once every flow has a path. Raises if one still has none when our patience ends."""
        unheard = [ip for ip in request.unheard if ip not in self._fabric.hosts.by_ip]
        if len(unheard) < len(request.unheard) or self._scheduler.is_taking_over:
            request.deadline_s = now_s + _PATIENCE_S
        request.unheard = unheard
        for ip in unheard[:_MAX_SEARCHES]:
            self._fabric.neighbours.search(ip, now_s)
        is_late = now_s > request.deadline_s
        if not is_late and (unheard or not self._fabric.knows_capacities or self._scheduler.is_taking_over):
            return False
        refusal = next(self._faults(request), None)
        if refusal and is_late:
            raise refusal
        return refusal is None

    def _faults(self, request: _Request) -> Iterator[RefusalError]:
        view = self._fabric.view
        for number, flow in enumerate(request.record.flows):
            src, dst = flow.match[:2]
            if not _crosses_network(flow) or view.connects(src, dst):
                continue
            for field, ip in ("src", src), ("dst", dst):
                if ip not in view.hosts:
                    why = (
                        f"it did not answer ARP{did_you_mean(ip, view.hosts)}"
                        if view.switches
                        else "no switch is connected"
                    )
                    yield RefusalError(400, f"no host {ip}: {why}", f"flows[{number}].{field}")
            yield RefusalError(422, f"no path leads from {src} to {dst}", f"flows[{number}].dst")

    def _accept(self, request: _Request, now_s: float) -> None:
        record, hosts = request.record, self._fabric.hosts.by_ip
        for flow in record.flows:
            if not _crosses_network(flow) or hosts[flow.match.src].port == hosts[flow.match.dst].port:
                flow.done, flow.finish_s, flow.progress.payload_bytes = True, 0.0, flow.size_bytes
        if not request.installs:
            self._scheduler.plan(record, request.answers[0])
            return
        self._check_room(record)
        self._check_rivals(request)
        self._ledger.admit(record, request.answers, now_s)

    def _check_room(self, record: CoflowRecord) -> None:
        flow_count = len(record.flows) + sum(len(other.flows) for other in self._ledger.live.values())
        if len(self._ledger.live) >= MAX_LIVE_COFLOWS or flow_count > MAX_LIVE_FLOWS:
            limits = f"{MAX_LIVE_COFLOWS:,} coflows and {MAX_LIVE_FLOWS:,} flows"
            raise RefusalError(429, f"the controller holds at most {limits} at a time; try again when some have ended")

    def _check_rivals(self, request: _Request) -> None:
        earlier: dict[tuple[str, ...], dict[FlowMatch, str]] = {}
        for number, flow in enumerate(request.record.flows):
            if flow.done:
                continue
            place, siblings = f"flows[{number}]", earlier.setdefault(flow.match[:3], {})
            twin = flow.match.twin_among(siblings)
            rival = siblings[twin] if twin else self._ledger.rival_of(flow.match)
            if rival:
                whose = rival if isinstance(rival, str) else f"a flow of coflow {rival.id}"
                raise RefusalError(409, f"switches could not tell it from {whose}; give each its own dst_port", place)
            siblings[flow.match] = place


def _crosses_network(flow: FlowRecord) -> bool:
    return flow.size_bytes > 0 and flow.match.src != flow.match.dst
