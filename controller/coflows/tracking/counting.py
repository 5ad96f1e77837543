"""From a flow's counters, which see frames and retransmissions and can be lost, to its payload and its end."""

import math
from typing import NamedTuple

from controller.coflows import tuning
from controller.coflows.model.framing import Framing
from controller.coflows.model.progress import FlowProgress, Reading, Size, backoff_end_s
from corba.coflow import UNKNOWN

_OPTION_BYTES = 40  # the most that TCP's options can add to a packet with no payload
_STARVED_PATIENCE = 4  # a queue at a trickle holds 3 s of counted packets, and TCP's timeout grows to match


class Conditions(NamedTuple):
    """What it takes to make sense of a flow's counters."""

    size_bytes: Size
    framing: Framing
    line_bps: float  # the most that its source can send
    speed_bps: float  # what it probably sends
    is_paused: bool
    names_port: bool
    lag_s: float  # of its counters
    metered_bps: float | None  # its meter's rate, if the rule counts ahead of the meter, and so counts what that drops
    head_start_bytes: float  # the most that it can have sent before its rules existed
    silent_s: float = 0.0  # for how long it had sent nothing, at its last reading
    disturbed_s: float = -math.inf  # when the network last had a fault that may have stalled it
    awaits_agent: bool = False  # we have only just begun to listen, and its sender's agent may know better
    is_starved: bool = False  # its latest bytes went into a queue that others come before


def progress_after(flow: FlowProgress, reading: Reading, given: Conditions, now_s: float) -> tuple[FlowProgress, int]:
    """The progress after a reading, and the new bytes on the wire."""
    elapsed_s, before = now_s - flow.read_s, flow.reading
    unseen_bytes, backoff_ends_s = flow.unseen_bytes, flow.backoff_ends_s
    if flow.lost_counters or reading.wire_bytes < before.wire_bytes or before.dpid not in (None, reading.dpid):
        before = Reading()
        # A sender that had long been silent has more likely died than sent the rest just while nothing counted.
        if given.silent_s <= max(tuning.STALL_S, min(elapsed_s, tuning.PAUSE_S)):
            unseen_bytes += given.line_bps / 8 * (elapsed_s + given.lag_s)
        backoff_ends_s = backoff_end_s(elapsed_s, now_s)
    packets, new_bytes = reading.packets - before.packets, reading.wire_bytes - before.wire_bytes
    likely, most = given.framing.payload_bytes(packets, new_bytes)
    size_bytes = math.inf if given.size_bytes == UNKNOWN else given.size_bytes
    is_doubtful = given.framing.may_be_headers(packets, new_bytes, names_port=given.names_port)
    if is_doubtful and flow.most_payload_bytes + most < size_bytes:
        unseen_bytes, likely, most = unseen_bytes + most, 0, 0
    passed, allowance_bytes = float(likely), flow.allowance_bytes
    if given.metered_bps is not None:
        per_s = given.framing.pace_bps(given.metered_bps) / 8
        if before.dpid is None:  # a new meter starts with a full bucket
            allowance_bytes = per_s * tuning.BURST_S
        allowance_bytes = min(allowance_bytes, per_s * given.lag_s) + per_s * elapsed_s
        passed = min(passed, allowance_bytes)
        allowance_bytes -= passed
    was_short = flow.payload_bytes < size_bytes
    has_moved = likely >= (1 if was_short else max(2 * tuning.CHATTER_BYTES, _OPTION_BYTES * packets))
    last_byte_s, sent_s = flow.last_byte_s, flow.sent_s
    if has_moved:
        sending_s = new_bytes * 8 / given.speed_bps if given.speed_bps else tuning.COUNTER_LAG_S
        last_byte_s = max(now_s - given.lag_s, min(now_s, flow.moved_s + sending_s))
        has_just_its_size = (
            size_bytes <= flow.payload_bytes + passed <= size_bytes * tuning.EXCESS + tuning.EXCESS_BYTES
        )
        sent_s = now_s if was_short and has_just_its_size else None
    progress = flow._replace(
        payload_bytes=flow.payload_bytes + passed,
        most_payload_bytes=flow.most_payload_bytes + most,
        unseen_bytes=unseen_bytes,
        reading=reading,
        read_s=now_s,
        moved_s=now_s if has_moved else _quiet_since_s(flow, given, now_s),
        last_byte_s=last_byte_s,
        sent_s=sent_s,
        backoff_ends_s=backoff_ends_s,
        lost_counters=False,
        allowance_bytes=allowance_bytes,
    )
    return progress, new_bytes


def _quiet_since_s(flow: FlowProgress, given: Conditions, now_s: float) -> float:
    """Silence in a pause shows nothing. Where only quiet ends a flow, it adds up over pauses, or it might never do.

    The last of it must still be unbroken, and long enough for the counters to show a sender that has resumed.
    """
    if not given.is_paused:
        return flow.moved_s
    if not (given.size_bytes == UNKNOWN or flow.has_outrun(given.size_bytes)):
        return now_s
    return max(flow.moved_s + now_s - flow.read_s, now_s - tuning.LAST_CHANCE_S)


def allowing_for_head_start(flow: FlowProgress, given: Conditions, now_s: float) -> FlowProgress:
    """A quiet flow is taken to have sent all if its head start can explain what it lacks. Any new byte undoes that."""
    if given.size_bytes == UNKNOWN or not given.head_start_bytes or flow.sent_s is not None:
        return flow
    is_explained = 0 < given.size_bytes - flow.most_payload_bytes <= flow.unseen_bytes + given.head_start_bytes
    is_quiet = now_s - flow.moved_s >= given.lag_s and now_s >= flow.backoff_ends_s
    return flow._replace(sent_s=now_s) if is_explained and is_quiet else flow


def is_overdue(flow: FlowProgress, now_s: float, patience: float = 1) -> bool:
    """It reached its size long enough ago to be done, though it has no rate or its counters cannot be read."""
    return flow.sent_s is not None and now_s - flow.sent_s >= patience * tuning.STALL_S


def is_just_short(flow: FlowProgress, given: Conditions, now_s: float) -> bool:
    """It has long been quiet, and lacks no more than a switch can pass before a new rule takes effect."""
    if (
        given.size_bytes == UNKNOWN
        or now_s - flow.moved_s < tuning.PAUSE_S + given.lag_s
        or now_s < flow.backoff_ends_s
    ):
        return False
    return given.size_bytes - flow.most_payload_bytes <= _missed_bytes(given.size_bytes, given)


def _missed_bytes(size_bytes: int, given: Conditions) -> float:
    return min(size_bytes * tuning.MISSED, given.line_bps / 8 * tuning.MISSED_S)


def has_ended(flow: FlowProgress, given: Conditions, now_s: float, *, most_sent_bytes: float) -> bool:
    """Call it after a reading. `most_sent_bytes` is what witnesses other than the flow's last rule allow."""
    size_bytes, quiet_s = given.size_bytes, now_s - flow.moved_s
    may_guess = now_s >= flow.backoff_ends_s and not given.awaits_agent
    patience = _STARVED_PATIENCE if given.is_starved else 1
    quiet_s /= patience
    sure_s = quiet_s - (given.lag_s - tuning.COUNTER_LAG_S)  # the quiet that slow counters cannot explain
    if size_bytes == UNKNOWN or flow.has_outrun(size_bytes):
        has_sent = flow.payload_bytes + given.head_start_bytes > 2 * tuning.CHATTER_BYTES
        has_sent |= flow.has_gap and most_sent_bytes > tuning.STRAY_BYTES
        return has_sent and sure_s >= tuning.PAUSE_S and may_guess
    if flow.has_surplus(size_bytes):  # so its silence may be a stall, just short of its end
        is_stalled = max(flow.last_byte_s - given.lag_s, now_s - tuning.BACKOFF_S) < given.disturbed_s
        is_quiet = quiet_s >= tuning.FAULT_LAG_S or is_overdue(flow, now_s, patience)
        return is_quiet and (not is_stalled or now_s - flow.last_byte_s >= tuning.PAUSE_S + tuning.BACKOFF_S)
    if flow.most_payload_bytes >= size_bytes:
        return quiet_s >= tuning.COUNTER_LAG_S or is_overdue(flow, now_s, patience)
    if flow.sent_s is not None:  # by its head start, which is only a bound, so this may yet be a pause
        return now_s - flow.sent_s >= tuning.PAUSE_S and may_guess
    witnessed_bytes = most_sent_bytes + given.head_start_bytes + _missed_bytes(size_bytes, given)
    may_have_sent = (
        most_sent_bytes > 0 and min(flow.most_payload_bytes + flow.unseen_bytes, witnessed_bytes) >= size_bytes
    )
    return may_have_sent and sure_s >= tuning.BACKOFF_S and may_guess
