"""What a deadline means on real switches: the margin that a promise keeps, and how it stands."""

import math

from controller.coflows.progress import COUNTER_LAG_S
from controller.coflows.records import CoflowRecord, Phase
from corba.documents import DeadlineState
from topology.units import format_duration

# A promise is planned to end this much early: a TCP timeout, and a part of itself for what other traffic still gets.
LEAD_S, _SPARE = 0.25, 0.15
_RETRY_S = 0.05  # by which a second registration may be slower than the first
_CAUSES = {
    "waited": "it was released too late, or onto links that were promised to others",
    "stalled": "nothing arrived for a while, as its sender was late or its way was cut",
    "outran": "it has sent more than it declared",
    None: "the network has given it less than was planned, for a fault or for traffic that is not ours",
}


def due_at_s(record: CoflowRecord) -> float:
    """When a coflow must end, if ever. It was started before it was registered only if the clock has stepped back."""
    return min(record.registered_s, record.started_s or math.inf) + (record.request.deadline_s or math.inf)


def margin_s(record: CoflowRecord) -> float:
    return 0.0 if record.request.deadline_s is None else LEAD_S + _SPARE * record.request.deadline_s


def deadline_for(needed_s: float) -> float:
    """The least deadline that leaves this long before its margin, rounded up so that a message can give it whole.

    >>> deadline_for(4.2), deadline_for(1234.5)
    (5.3, 1452.71)
    """
    deadline_s = (needed_s + LEAD_S + _RETRY_S) / (1 - _SPARE)
    return math.ceil(round(deadline_s * 100, 6)) / 100 if deadline_s < math.inf else math.inf


def state_of(record: CoflowRecord, now_s: float) -> DeadlineState | None:
    """None for a coflow that has no deadline, or that was cancelled before it came."""
    if record.request.deadline_s is None:
        return None
    late_s = _late_s(record, now_s)
    if record.phase is Phase.CANCELLED:
        return "missed" if late_s > 0 else None
    if not record.phase.is_live:
        return "met" if record.phase is Phase.COMPLETED and late_s <= 0 else "missed"
    if late_s <= 0:
        return "conditional" if record.progress.lapse else "promised"
    return "missed" if now_s > due_at_s(record) + COUNTER_LAG_S else "at_risk"


def trouble_of(record: CoflowRecord, now_s: float) -> str | None:
    """Words for a promise that is broken, or about to be."""
    state, late_s = state_of(record, now_s), _late_s(record, now_s)
    if state not in ("at_risk", "missed") or record.phase in (Phase.CANCELLED, Phase.FAILED):
        return None
    cause = _CAUSES[record.progress.lapse]
    by = f" by about {format_duration(float(f'{late_s:.2g}'))}" if late_s < math.inf else ""
    return f"it {'is likely to miss' if state == 'at_risk' else 'has missed'} its deadline{by}: {cause}"


def _late_s(record: CoflowRecord, now_s: float) -> float:
    """The record may be a summary's, which has no flows."""
    if record.measured_cct_s is not None:
        ends_s = (record.started_s or record.registered_s) + record.measured_cct_s
    elif record.ended_s is not None:
        ends_s = record.ended_s
    elif record.progress.sent_s is not None:
        ends_s = record.progress.sent_s
    elif (given := record.allocation) and given.eta_s is not None:
        ends_s = max(now_s, given.reviewed_s + given.eta_s)
    else:  # it has no route, or needs none
        ends_s = math.inf if record.forecast.cct_s else now_s
    return ends_s - due_at_s(record)
