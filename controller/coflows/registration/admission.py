"""Checks requests against the live network, asking first for hosts that have not spoken."""

import secrets
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from controller.coflows import tuning
from controller.coflows.ledger.ledger import Ledger
from controller.coflows.model.errors import (
    CoflowError,
    ConflictError,
    FullError,
    NoPathError,
    ReusedKeyError,
    UnknownCoflowError,
    UnknownHostError,
)
from controller.coflows.model.progress import FlowProgress, Progress
from controller.coflows.model.records import CoflowRecord, FlowRecord, match_of
from controller.coflows.registration.confirmations import Answer, Confirmations
from controller.coflows.registration.gaining import check_gain, retried_flows, without_flows
from controller.coflows.scheduling.scheduler import Scheduler
from controller.fabric.fabric import Fabric
from controller.openflow.match import FlowMatch
from corba.coflow import Coflow, Flow
from corba.documents import State
from topology.errors import did_you_mean
from topology.text.places import quoted

MAX_LIVE_COFLOWS = 10_000
MAX_LIVE_FLOWS = 200_000


@dataclass
class _Pending:
    record: CoflowRecord
    installs: bool
    answers: list[Answer]
    unheard: list[str]
    patient_until_s: float
    earlier: dict[str, State]  # the coflows that it comes after, as last seen
    untraced: int = 0  # pairs of hosts
    joins: str | None = None  # the live coflow that is to gain its flows


def draft(request: Coflow, algorithm: str, idempotency_key: str | None = None) -> CoflowRecord:
    """The record of a request between IPv4 addresses. This needs no state, so a REST thread does it."""
    if request.deadline_s is not None:
        request.known_sizes_bytes("a deadline can be promised only for a size; give the most that it may be")
    progress = Progress((FlowProgress(),) * len(request.flows))
    return CoflowRecord(secrets.token_hex(6), request, algorithm, idempotency_key, progress)


class Admission:
    """`on_admitted` hears of new flows before they have rules. `plan_alone` answers a coflow that is only planned."""

    def __init__(
        self,
        fabric: Fabric,
        ledger: Ledger,
        scheduler: Scheduler,
        confirmations: Confirmations,
        on_admitted: Callable[[CoflowRecord, Sequence[FlowRecord]], None],
        plan_alone: Callable[[CoflowRecord, Answer], None],
    ) -> None:
        self._plan_alone = plan_alone
        self._on_admitted = on_admitted
        self._fabric = fabric
        self._ledger = ledger
        self._scheduler = scheduler
        self._confirmations = confirmations
        self._pending: list[_Pending] = []

    def receive(
        self,
        record: CoflowRecord,
        installs: bool,
        now_s: float,
        stored: CoflowRecord | None = None,
        earlier: Mapping[str, State] | None = None,
        joins: str | None = None,
    ) -> Answer:
        """Register a drafted coflow if `installs`, and otherwise only plan it. Or add its flows to the one it `joins`.

        `stored` has its key in the store, and `earlier` is what the store says of the coflows that it comes after.
        """
        answer = Answer()
        if not self._is_retry(record, stored, answer):
            ends = (str(end) for flow in record.request.flows if _crosses_network(flow) for end in (flow.src, flow.dst))
            record = replace(record, registered_s=now_s)
            unheard = list(dict.fromkeys(ends))
            until_s = now_s + tuning.HOST_PATIENCE_S
            self._pending.append(
                _Pending(record, installs, [answer], unheard, until_s, dict(earlier or {}), joins=joins)
            )
            self.tick(now_s)
        return answer

    def can_take(self, flow: Flow, now_s: float) -> bool:
        """Whether a flow has a known way, and no rival. `take` asks for that."""
        fabric, ends = self._fabric, (str(flow.src), str(flow.dst))
        if self._scheduler.is_taking_over or not all(end in fabric.view.addresses for end in ends):
            return False
        is_known = fabric.is_stated or (fabric.knows_capacities and fabric.ways.knows(*ends, now_s))
        return is_known and bool(fabric.view.legs(*ends)) and not self._ledger.rival_of(match_of(flow))

    def take(self, record: CoflowRecord, joins: str | None, now_s: float) -> None:
        """Admit a drafted coflow at once, or add its flows to the one that it `joins`. Raises FullError."""
        self._check_room(record, joins)
        for flow in record.open_flows():
            _end_found_twin(self._ledger, flow.match, now_s)
        sources = filter(None, map(self._fabric.hosts.by_ip.get, {str(flow.src) for flow in record.request.flows}))
        source_bytes = {host.ip: self._fabric.chores.received_bytes(host.port) for host in sources}
        record = replace(record, source_bytes=source_bytes)
        self._ledger.extend(joins, record, now_s) if joins else self._ledger.admit(record, now_s)
        if whole := self._ledger.live.get(joins or record.id):
            self._on_admitted(whole, list(whole.open_flows(len(whole.serials) - len(record.request.flows))))

    def tick(self, now_s: float) -> None:
        waiting, self._pending = self._pending, []
        for pending in waiting:
            if all(answer.abandoned_s for answer in pending.answers):
                continue
            try:
                if pending.installs:
                    self._check_earlier(pending)
                if not (self._is_reachable(pending, now_s) and self._accept(pending, now_s)):
                    self._pending.append(pending)
            except Exception as refusal:  # if it is no CoflowError, the REST thread reports a fault
                for answer in pending.answers:
                    answer.set_exception(refusal)

    def _is_retry(self, record: CoflowRecord, stored: CoflowRecord | None, answer: Answer) -> bool:
        key = record.idempotency_key
        if key is None:
            return False
        pending = next((pending for pending in self._pending if pending.record.idempotency_key == key), None)
        earlier = pending.record if pending else self._ledger.find_by_key(key, stored)
        if earlier is None:
            return False
        if (earlier.first_request, earlier.algorithm, earlier.owner) != (
            record.request,
            record.algorithm,
            record.owner,
        ):
            raise ReusedKeyError(f"it was used for another request, coflow {earlier.id}")
        if pending:
            pending.answers.append(answer)
        elif self._confirmations.is_unconfirmed(earlier.id):
            self._confirmations.answer_later(earlier.id, answer)
        else:
            answer.set_result(earlier)
        return True

    def _check_earlier(self, pending: _Pending) -> None:
        """A coflow can only come after those that exist, so there is never a cycle."""
        for number, coflow_id in enumerate(pending.record.request.after):
            if found := self._ledger.find(coflow_id):
                pending.earlier[coflow_id] = found.phase.state
                if found.request.repeats and found.phase.is_live and pending.record.request.deadline_s is not None:
                    cause = f"cannot be promised after coflow {coflow_id}, which repeats and so has no end to foresee"
                    raise ConflictError(cause, "deadline_s")
            state, place = pending.earlier.get(coflow_id), f"after[{number}]"
            if state is None:
                mend = "give the id that its registration answered with, of one that is live or in the history"
                raise UnknownCoflowError(f"no coflow {quoted(coflow_id)}; {mend}", place)
            if state in ("cancelled", "failed"):
                raise ConflictError(f"coflow {coflow_id} has ended as {state}, and so will never complete", place)

    def _is_reachable(self, pending: _Pending, now_s: float) -> bool:
        """True once every flow has a path. Raises if one still has none when our patience ends."""
        if self._fabric.is_stated:  # so there is nothing to wait for
            for fault in self._faults(pending.record.request):
                raise fault
            return True
        unheard = [ip for ip in pending.unheard if ip not in self._fabric.hosts.by_ip]
        if len(unheard) < len(pending.unheard) or self._scheduler.is_taking_over:
            pending.patient_until_s = now_s + tuning.HOST_PATIENCE_S
        pending.unheard = unheard
        for ip in unheard[: tuning.MOST_SEARCHES]:
            self._fabric.neighbours.search(ip, now_s)
        is_late = now_s > pending.patient_until_s
        if not is_late and (unheard or not self._fabric.knows_capacities or self._scheduler.is_taking_over):
            return False
        pairs = {(str(flow.src), str(flow.dst)) for flow in pending.record.request.flows if _crosses_network(flow)}
        untraced = sum(not self._fabric.ways.knows(*pair, now_s) for pair in pairs) if not unheard else 0
        if 0 < untraced < pending.untraced:
            pending.patient_until_s, is_late = now_s + tuning.HOST_PATIENCE_S, False
        pending.untraced = untraced
        if untraced and not is_late:
            return False
        refusal = next(self._faults(pending.record.request), None)
        if refusal and is_late:
            raise refusal
        return refusal is None

    def _faults(self, request: Coflow) -> Iterator[CoflowError]:
        view = self._fabric.view
        for number, flow in enumerate(request.flows):
            src, dst = str(flow.src), str(flow.dst)
            if not _crosses_network(flow) or view.legs(src, dst) is not None:
                continue
            for field, ip in ("src", src), ("dst", dst):
                if ip not in view.addresses:
                    why = "the network file lacks it" if self._fabric.is_stated else "it did not answer ARP"
                    why = why + did_you_mean(ip, view.addresses) if view.position else "no switch is connected"
                    yield UnknownHostError(f"no host {ip}: {why}", f"flows[{number}].{field}")
            yield NoPathError(f"no path leads from {src} to {dst}{self._why_no_path(src, dst)}", f"flows[{number}].dst")

    def _why_no_path(self, src: str, dst: str) -> str:
        if vlans := self._fabric.attachments.vlans_apart(src, dst):
            return ": their ports are in VLANs {} and {}; give them one tag, or route between them".format(*vlans)
        unanswered, hosts = self._fabric.ways.unanswered, self._fabric.hosts
        if (src, dst) in unanswered and unanswered[src, dst] is None:
            return f"; if a router joins them, {src} must answer ping for us to find it"
        if (mac := unanswered.get((src, dst))) and dst not in hosts.ips_of(mac):
            router = next(iter(hosts.ips_of(mac)), mac)
            return f": it sends to {router}, which passes nothing on; if that router is the receiver, name it {router}"
        return ""

    def _accept(self, pending: _Pending, now_s: float) -> bool:
        """False while it clashes with a registration that may yet fail, as one does whose caller has given up."""
        record = replace(
            pending.record, progress=Progress(tuple(map(self._first_progress, pending.record.request.flows)))
        )
        if not pending.installs:
            self._plan_alone(record, pending.answers[0])
            return True
        joined = pending.joins and check_gain(self._ledger, pending.joins, record.request)
        retried = retried_flows(record.request, joined) if joined else set()
        flows = [flow for flow in record.open_flows() if flow.number not in retried]
        if not self._is_free_of_rivals(flows, may_wait=now_s < pending.patient_until_s):
            return False
        record = without_flows(record, retried)
        if record.request.flows or not joined:
            self.take(record, pending.joins, now_s)
        for answer in pending.answers:
            if joined:
                self._confirmations.answer_gain(self._ledger.live[joined.id], answer, now_s)
            else:
                self._confirmations.answer_later(record.id, answer)
        return True

    def _first_progress(self, flow: Flow) -> FlowProgress:
        if not _crosses_network(flow):
            return FlowProgress().finished(flow.size_bytes)
        return FlowProgress(is_hidden=not self._fabric.view.legs(str(flow.src), str(flow.dst)))

    def _check_room(self, record: CoflowRecord, joins: str | None) -> None:
        flow_count = self._ledger.flow_count + len(record.request.flows)
        if (len(self._ledger.live) >= MAX_LIVE_COFLOWS and not joins) or flow_count > MAX_LIVE_FLOWS:
            limits = f"{MAX_LIVE_COFLOWS:,} coflows and {MAX_LIVE_FLOWS:,} flows"
            raise FullError(f"the controller holds at most {limits} at a time; try again when some have ended")

    def _is_free_of_rivals(self, flows: Sequence[FlowRecord], *, may_wait: bool) -> bool:
        earlier: dict[tuple[str, ...], dict[FlowMatch, str]] = {}
        for flow in flows:
            match, place = flow.match, f"flows[{flow.number}]"
            siblings = earlier.setdefault(match[:3], {})
            twin = next(match.twins_among(siblings), None)
            rival = siblings[twin] if twin else self._ledger.rival_of(match)
            if isinstance(rival, CoflowRecord) and rival.burst:
                rival = None
            if may_wait and isinstance(rival, CoflowRecord) and rival.phase.is_registering:
                return False
            if rival:
                whose = rival if isinstance(rival, str) else f"a flow of coflow {rival.id}"
                raise ConflictError(f"switches could not tell it from {whose}; give each its own dst_port", place)
            siblings[match] = place
        return True


def _end_found_twin(ledger: Ledger, match: FlowMatch, now_s: float) -> None:
    """A connection that someone registers leaves the coflow in which agents had found it."""
    if match.specificity == 2 and (rival := ledger.rival_of(match)):
        twin, flows = next(flow for flow in rival.open_flows() if flow.match == match), list(rival.progress.flows)
        flows[twin.number] = twin.progress.finished(twin.request.size_bytes)
        ledger.advance(rival.id, replace(rival.progress, flows=tuple(flows)), [twin.number], now_s)


def _crosses_network(flow: Flow) -> bool:
    return flow.size_bytes != 0 and flow.src != flow.dst
