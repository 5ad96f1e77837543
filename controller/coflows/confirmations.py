"""Waits for the switches. A coflow's phase changes, and its caller is answered, only once they have confirmed."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass

from controller.coflows.enforcer import Receipt
from controller.coflows.errors import UnavailableError
from controller.coflows.ledger import Ledger
from controller.coflows.records import CoflowRecord, Phase

_CONFIRM_S = 20.0  # longer than it takes to drop a silent switch and route around it
_REMOVE_S = 3.0

Answer = Future[CoflowRecord]


@dataclass
class _Wait:
    receipt: Receipt
    since_s: float
    ended: CoflowRecord | None = None  # kept here, as the history may have dropped it by the time of the answer


class Confirmations:
    """`has_baseline` and `on_registered` are told of a new coflow, and of how long the switches have taken over it."""

    def __init__(
        self,
        ledger: Ledger,
        is_confirmed: Callable[[Receipt, float], bool],
        has_baseline: Callable[[CoflowRecord, float], bool],
        on_registered: Callable[[CoflowRecord, float], None],
    ) -> None:
        self._ledger = ledger
        self._is_confirmed = is_confirmed
        self._has_baseline = has_baseline
        self._on_registered = on_registered
        self._waits: dict[str, _Wait] = {}
        self._answers: defaultdict[str, list[Answer]] = defaultdict(list)

    def is_awaited(self, coflow_id: str) -> bool:
        return coflow_id in self._answers

    def answer_later(self, coflow_id: str, answer: Answer) -> None:
        """Call it for a coflow that has just been admitted or ended, or is awaited."""
        self._answers[coflow_id].append(answer)

    def expect(self, receipts: Mapping[str, Receipt], now_s: float) -> None:
        for coflow_id, receipt in receipts.items():
            wait = self._waits.get(coflow_id)
            if record := self._ledger.live.get(coflow_id):
                if wait:
                    # Other coflows keep changing its queues, and a registration must not wait for all of that.
                    revision = (wait.receipt if record.phase.is_registering else receipt).queue_revision
                    wait.receipt = Receipt(wait.receipt.places | receipt.places, revision)
                elif record.phase is not Phase.PLANNING:
                    self._waits[coflow_id] = _Wait(receipt, now_s)
            elif not self.is_awaited(coflow_id):
                self._waits.pop(coflow_id, None)
            elif not (wait and wait.ended):
                self._waits[coflow_id] = _Wait(receipt, now_s, self._ledger.find(coflow_id))

    def settle(self, now_s: float) -> None:
        """Give the phases and answers that the switches' confirmations allow."""
        for coflow_id, wait in list(self._waits.items()):
            waited_s = now_s - wait.since_s
            is_confirmed = self._is_confirmed(wait.receipt, waited_s)
            if wait.ended:
                if is_confirmed or waited_s > _REMOVE_S:
                    self._answer(wait.ended)
            elif before := self._ledger.live.get(coflow_id):
                if is_confirmed and (not before.phase.is_registering or self._has_baseline(before, waited_s)):
                    self._answer(record := self._ledger.confirm(coflow_id, now_s))
                    if before.phase.is_registering:
                        self._on_registered(record, waited_s)
                elif before.phase.is_registering and waited_s > _CONFIRM_S:
                    reason = f"the switches did not confirm it in {_CONFIRM_S:g} s"
                    self._ledger.end(coflow_id, Phase.FAILED, now_s, reason)

    def _answer(self, record: CoflowRecord) -> None:
        del self._waits[record.id]
        for answer in self._answers.pop(record.id, ()):
            if record.phase is Phase.FAILED:  # only a registration waits for one that then fails
                answer.set_exception(UnavailableError(f"nothing is installed: {record.reason}"))
            else:
                answer.set_result(record)
