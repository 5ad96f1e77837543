"""From an agent's count of a flow's acknowledged bytes to the flow's progress and its end."""

from typing import NamedTuple

from controller.coflows import tuning
from controller.coflows.model.progress import FlowProgress, Size
from corba.agent.protocol import FlowCount
from corba.coflow import UNKNOWN


class Terms(NamedTuple):
    """What it takes to make sense of a count."""

    size_bytes: Size
    names_port: bool
    has_head_start: bool
    is_paused: bool  # its sender may only be obeying a pause


def progress_by(flow: FlowProgress, count: FlowCount, missed_bytes: float, counted_s: float) -> FlowProgress:
    """`missed_bytes` were counted before the agent began."""
    payload_bytes = missed_bytes + count["acked_bytes"]
    last_byte_s = counted_s - count["quiet_s"] if count["acked_bytes"] else flow.last_byte_s
    if payload_bytes == flow.payload_bytes and flow.backlog_bytes is not None:
        last_byte_s = flow.last_byte_s  # or a report's time on the way would look like an arrival
    return flow._replace(
        payload_bytes=payload_bytes,
        most_payload_bytes=payload_bytes,
        unseen_bytes=0.0 if count["is_whole"] else flow.unseen_bytes,
        read_s=counted_s,
        moved_s=max(last_byte_s, counted_s if count["backlog_bytes"] or flow.backlog_bytes else flow.moved_s),
        last_byte_s=last_byte_s,
        lost_counters=False,
        backlog_bytes=count["backlog_bytes"],
    )


def judged(flow: FlowProgress, count: FlowCount, terms: Terms) -> FlowProgress:
    """The progress with its end, if that has come by `read_s`. A flow with bytes still on their way has not ended."""
    size_bytes, quiet_s = terms.size_bytes, flow.read_s - flow.moved_s
    if count["backlog_bytes"]:
        return flow._replace(sent_s=None)
    if has_just_its_size(flow, count, terms):
        return flow._replace(most_payload_bytes=max(flow.payload_bytes, _known(size_bytes))).finished(size_bytes)
    is_closed = count["connections"] == "closed"
    # One connection to a named port is the whole flow. Where there have been several in turn, another may follow.
    is_over = is_closed and terms.names_port and not count["has_reopened"]
    if size_bytes == UNKNOWN or flow.has_outrun(size_bytes):
        has_sent = flow.payload_bytes > 2 * tuning.CHATTER_BYTES or (is_over and flow.payload_bytes)
        is_quiet = quiet_s >= tuning.PAUSE_S and (is_closed or not terms.is_paused)
        if has_sent and count["connections"] != "reset" and (is_over or is_quiet):
            return flow.finished(size_bytes)
    elif flow.payload_bytes >= size_bytes:
        is_done = is_closed or quiet_s >= tuning.COUNTER_LAG_S
        return flow.finished(size_bytes) if is_done else flow._replace(sent_s=flow.sent_s or flow.last_byte_s)
    if quiet_s >= tuning.PAUSE_S and _may_have_ended_unseen(flow, count, terms):
        return flow._replace(backoff_ends_s=flow.read_s).finished(size_bytes)  # which calls it presumed
    return flow._replace(sent_s=None)


def has_just_its_size(flow: FlowProgress, count: FlowCount, terms: Terms) -> bool:
    """Where the agent began late, the whole life of the flow's connections may add up to that."""
    if terms.size_bytes == UNKNOWN or count["backlog_bytes"]:
        return False
    totals_bytes = [count["acked_bytes"]]
    if not count["is_whole"] and flow.payload_bytes + count["acked_bytes"]:
        totals_bytes.append(count["acked_bytes"] + count["earlier_bytes"])
    most_bytes = min(terms.size_bytes + tuning.EXCESS_BYTES, terms.size_bytes * tuning.EXCESS)
    return any(terms.size_bytes <= total_bytes <= most_bytes for total_bytes in totals_bytes)


def _may_have_ended_unseen(flow: FlowProgress, count: FlowCount, terms: Terms) -> bool:
    if count["is_whole"] or count["connections"] == "reset" or not (flow.payload_bytes or terms.has_head_start):
        return False
    return count["connections"] != "open" or count["acked_bytes"] + count["earlier_bytes"] > _known(terms.size_bytes)


def _known(size_bytes: Size) -> int:
    return 0 if size_bytes == UNKNOWN else size_bytes
