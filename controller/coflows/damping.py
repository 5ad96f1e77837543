"""Keeps meters from changing more often than is worth it, or than they can without letting too much through."""

from dataclasses import dataclass

from controller.coflows.desired import burst_bits
from controller.coflows.ledger import Ledger
from controller.coflows.records import FlowRecord

_WORTHWHILE = 1.15  # by how much a loan must change
_FREE_BUCKETS = 2.5
_FORGIVEN = 0.02  # of a limit: what changes may add to it in the long run


@dataclass(slots=True)
class _Debt:
    bits: float
    repaying_bps: float
    at_s: float


class Damper:
    """Each change gives a meter a full bucket, which the flow then owes. While it owes much, its limit does not rise.

    It pays with what it is denied meanwhile, so however often it changes, it gets no more than it was meant to.
    """

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._debts: dict[int, _Debt] = {}  # by serial

    def limit_bps(
        self, flow: FlowRecord, promised_bps: float, wanted_bps: float, line_bps: float, now_s: float
    ) -> float:
        """The limit to give a flow now, in place of `wanted_bps`."""
        held_bps = flow.limit_bps
        debt = self._debts.get(flow.serial)
        if flow.route is None or flow.route.meter_id is None or (wanted_bps == held_bps and debt is None):
            return wanted_bps
        owed_bits = max(0.0, debt.bits - debt.repaying_bps * (now_s - debt.at_s)) if debt else 0.0
        bucket_bits = burst_bits(wanted_bps, line_bps)
        is_loan = promised_bps < wanted_bps < line_bps and promised_bps <= held_bps
        is_slight = is_loan and wanted_bps / _WORTHWHILE < held_bps < wanted_bps * _WORTHWHILE
        must_wait = wanted_bps > held_bps and owed_bits > _FREE_BUCKETS * bucket_bits
        limit_bps = held_bps if is_slight or must_wait else wanted_bps
        if limit_bps != held_bps and limit_bps < line_bps:  # its own link keeps an open meter from passing more
            owed_bits += bucket_bits
        if owed_bits:
            self._debts[flow.serial] = _Debt(owed_bits, max(wanted_bps - limit_bps, 0) + _FORGIVEN * limit_bps, now_s)
        else:
            self._debts.pop(flow.serial, None)
        return limit_bps

    def forget_ended(self) -> None:
        for serial in self._debts.keys() - self._ledger.serials:
            del self._debts[serial]
