"""How a promised deadline stands, and what to offer in place of a refused one."""

import math

from controller.coflows import tuning
from controller.coflows.model.records import CoflowRecord, Phase
from corba.documents import DeadlineState
from topology.units import format_duration

_CAUSES = {
    "waited": "it was released too late, or onto links that were promised to others",
    "stalled": "nothing arrived for a while, as its sender was late or its way was cut",
    "outran": "it has sent more than it declared",
    None: "the network has given it less than was planned, for a fault or for traffic that is not ours",
}


def due_at_s(record: CoflowRecord) -> float:
    """When a coflow must end, if ever. It was started before it was registered only if the clock has stepped back."""
    return min(record.registered_s, record.started_s or math.inf) + (record.request.deadline_s or math.inf)


def offer_s(needed_s: float) -> float:
    """The least deadline that leaves this long before its margin, rounded up so that a message can give it whole.

    >>> offer_s(4.2), offer_s(1234.5)
    (5.3, 1452.71)
    """
    deadline_s = tuning.MARGIN.deadline_for(needed_s + tuning.SECOND_TRY_S)
    return math.ceil(round(deadline_s * 100, 6)) / 100 if deadline_s < math.inf else math.inf


def state_of(record: CoflowRecord, now_s: float) -> DeadlineState | None:
    """None for a coflow that has no deadline, that was cancelled before it came, or of which we cannot know."""
    if record.request.deadline_s is None:
        return None
    late_s = _late_s(record, now_s)
    if _is_in_window(record, now_s):
        return "at_risk" if record.phase.is_live else None
    if record.phase is Phase.CANCELLED:
        return "missed" if late_s > 0 else None
    if not record.phase.is_live:
        return "met" if record.phase is Phase.COMPLETED and late_s <= 0 else "missed"
    if late_s <= 0:
        return "conditional" if record.progress.lapse else "promised"
    return "missed" if now_s > due_at_s(record) + tuning.COUNTER_LAG_S else "at_risk"


def trouble_of(record: CoflowRecord, now_s: float) -> str | None:
    """Words for a promise that is broken, or about to be."""
    state, late_s = state_of(record, now_s), _late_s(record, now_s)
    if _is_in_window(record, now_s):
        return "it is not known whether it ended in time: its counters allow an end on either side of its deadline"
    if state not in ("at_risk", "missed") or record.phase in (Phase.CANCELLED, Phase.FAILED):
        return None
    cause = _CAUSES[record.progress.lapse]
    by = f" by about {format_duration(float(f'{late_s:.2g}'))}" if late_s < math.inf else ""
    return f"it {'is likely to miss' if state == 'at_risk' else 'has missed'} its deadline{by}: {cause}"


def _is_in_window(record: CoflowRecord, now_s: float) -> bool:
    if record.phase in (Phase.CANCELLED, Phase.FAILED):
        return False
    from_s, until_s, is_open = record.progress.window
    return from_s < due_at_s(record) < min(math.inf if is_open else until_s, record.ended_s or now_s)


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
    return max(ends_s, min(record.progress.window.from_s, record.ended_s or math.inf)) - due_at_s(record)
