"""Waits for the switches and the store. A coflow's caller is answered only once both have confirmed."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass
from typing import NamedTuple

from controller.coflows import tuning
from controller.coflows.enforcement.enforcer import Receipt
from controller.coflows.ledger.ledger import Ledger
from controller.coflows.model.errors import CoflowError, UnavailableError
from controller.coflows.model.records import CoflowRecord, Phase


class Answer(Future[CoflowRecord]):
    abandoned_s: float | None = None  # when its caller went away


@dataclass
class _Wait:
    receipt: Receipt
    since_s: float
    ended: CoflowRecord | None = None  # kept here, as the history may have dropped it by the time of the answer
    is_whole: bool = False  # the last slice of its first allocation is in the receipt


class _Gain(NamedTuple):
    record: CoflowRecord  # as it was then
    answer: Answer
    since_s: float


class Confirmations:
    """`is_ready` and `on_registered` are told of a new coflow, and of how long the switches have taken over it."""

    def __init__(
        self,
        ledger: Ledger,
        is_confirmed: Callable[[Receipt, float], bool],
        is_ready: Callable[[CoflowRecord, float], bool],
        on_registered: Callable[[CoflowRecord, float], None],
    ) -> None:
        self._ledger = ledger
        self._is_confirmed = is_confirmed
        self._is_ready = is_ready
        self._on_registered = on_registered
        self._waits: dict[str, _Wait] = {}
        self._answers: defaultdict[str, list[Answer]] = defaultdict(list)
        self._gains: list[_Gain] = []
        self._inherited = set(ledger.live)  # until confirmed: an earlier controller may have stored one without rules

    @property
    def is_registering(self) -> bool:
        return any(coflow_id in self._ledger.live for coflow_id in self._answers)

    def is_awaited(self, coflow_id: str) -> bool:
        return coflow_id in self._answers

    def is_unconfirmed(self, coflow_id: str) -> bool:
        """Whether a caller who repeats its registration must wait."""
        return self.is_awaited(coflow_id) or (coflow_id in self._inherited and coflow_id in self._waits)

    def answer_later(self, coflow_id: str, answer: Answer) -> None:
        """Call it for a coflow that has just been admitted or ended, or is unconfirmed."""
        self._answers[coflow_id].append(answer)

    def answer_gain(self, record: CoflowRecord, answer: Answer, now_s: float) -> None:
        """Answer once the flows that a live coflow has by now are routed, confirmed and stored."""
        self._gains.append(_Gain(record, answer, now_s))

    def refuse(self, coflow_id: str, refusal: CoflowError) -> None:
        """Answer those who wait for a coflow that has been withdrawn."""
        for answer in self._answers.pop(coflow_id, ()):
            answer.set_exception(refusal)

    def expect(self, receipts: Mapping[str, Receipt], now_s: float) -> None:
        for coflow_id, receipt in receipts.items():
            wait = self._waits.get(coflow_id)
            if record := self._ledger.live.get(coflow_id):
                if not record.allocation:
                    continue
                wait = self._waits.setdefault(coflow_id, _Wait(receipt, now_s))
                wait.receipt.places.update(receipt.places)
                # Other coflows keep changing what enforces it, and a registration must not wait for all of that.
                if not (wait.is_whole and record.phase.is_registering):
                    wait.receipt.revisions = [*map(max, wait.receipt.revisions, receipt.revisions)]
                wait.since_s = wait.since_s if wait.is_whole else now_s
                wait.is_whole = record.phase is not Phase.PLANNING
            elif not self.is_awaited(coflow_id):
                self._waits.pop(coflow_id, None)
            elif not (wait and wait.ended):
                self._waits[coflow_id] = _Wait(receipt, now_s, self._ledger.find(coflow_id))

    def settle(self, now_s: float) -> None:
        """Give the phases and answers that the switches' confirmations allow."""
        for coflow_id in list(self._answers):
            record = self._ledger.live.get(coflow_id)
            is_forsaken = now_s - (self._abandoned_s(coflow_id) or now_s) > tuning.RETRY_S
            if record and record.phase.is_registering and is_forsaken:
                self._ledger.end(coflow_id, Phase.FAILED, now_s, "its caller went away before it was answered")
        for coflow_id, wait in list(self._waits.items()):
            waited_s = now_s - wait.since_s
            if wait.ended:
                self._settle_end(wait, wait.ended, waited_s)
            elif (record := self._ledger.live.get(coflow_id)) and record.phase is Phase.INSTALLING:
                self._settle_registration(wait, record, waited_s, now_s)
            elif record and not record.phase.is_registering and self._is_confirmed(wait.receipt, waited_s):
                self._answer(self._ledger.confirm(coflow_id, now_s))
        self._gains = [gain for gain in self._gains if not self._settle_gain(gain, now_s - gain.since_s)]

    def _settle_gain(self, gain: _Gain, waited_s: float) -> bool:
        backlog, coflow_id = self._ledger.backlog, gain.record.id
        record = self._ledger.find(coflow_id) or gain.record
        gained = record.open_flows(len(record.serials) - record.gained_count)
        if not record.phase.is_live or (
            coflow_id not in self._waits
            and backlog.holds(gain.record)
            and all(flow.route or not flow.progress.needs_bandwidth for flow in gained)
            and self._is_ready(record, waited_s)
        ):
            gain.answer.set_result(record)
        elif (failure := backlog.failure(coflow_id)) or waited_s > tuning.CONFIRM_S:
            cause = failure or f"they were not confirmed in {tuning.CONFIRM_S:g} s"
            gain.answer.set_exception(UnavailableError(f"coflow {coflow_id} has the flows, but {cause}; ask again"))
        return gain.answer.done()

    def _settle_registration(self, wait: _Wait, record: CoflowRecord, waited_s: float, now_s: float) -> None:
        backlog = self._ledger.backlog
        is_installed = self._is_confirmed(wait.receipt, waited_s) and self._is_ready(record, waited_s)
        if is_installed and backlog.holds(record):
            if self._abandoned_s(record.id) is None:
                self._answer(record := self._ledger.confirm(record.id, now_s))
                self._on_registered(record, waited_s)
        elif (failure := backlog.failure(record.id)) or waited_s > tuning.CONFIRM_S:
            late = f"the {'database' if is_installed else 'switches'} did not confirm it in {tuning.CONFIRM_S:g} s"
            self._ledger.end(record.id, Phase.FAILED, now_s, failure or late)

    def _settle_end(self, wait: _Wait, record: CoflowRecord, waited_s: float) -> None:
        backlog = self._ledger.backlog
        is_stored, failure = backlog.holds(record), backlog.failure(record.id)
        is_removed = self._is_confirmed(wait.receipt, waited_s) or waited_s > tuning.REMOVE_S
        if record.phase is Phase.FAILED:  # only a registration waits for one that then fails
            if is_removed and (is_stored or failure or waited_s > tuning.REMOVE_S):
                self._answer(record, f"nothing is installed: {record.reason}")
        elif is_removed and is_stored:
            self._answer(record)
        elif is_removed and (failure or waited_s > tuning.CONFIRM_S):
            cause = failure or f"the database did not confirm it in {tuning.CONFIRM_S:g} s"
            self._answer(record, f"coflow {record.id} is {record.phase.state}, but a restart would undo that: {cause}")

    def _abandoned_s(self, coflow_id: str) -> float | None:
        """When the last of a coflow's callers went away, if all have."""
        times_s = [answer.abandoned_s for answer in self._answers.get(coflow_id, ())]
        return max(filter(None, times_s)) if times_s and all(times_s) else None

    def _answer(self, record: CoflowRecord, refusal: str | None = None) -> None:
        del self._waits[record.id]
        self._inherited.discard(record.id)
        for answer in self._answers.pop(record.id, ()):
            answer.set_exception(UnavailableError(refusal)) if refusal else answer.set_result(record)
