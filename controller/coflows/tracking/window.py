"""Between which two times a coflow can have ended. Its deadline gets a verdict only if it lies outside them."""

from collections.abc import Iterable

from controller.coflows import tuning
from controller.coflows.model.progress import FlowProgress, Size, Window
from corba.coflow import UNKNOWN


def window_after(window: Window, changes: Iterable[tuple[FlowProgress, FlowProgress, Size]]) -> Window:
    """Each change is a flow's old progress, its new, and its size."""
    from_s, until_s, is_open = window
    for old, new, size_bytes in changes:
        is_open &= new.read_s <= old.read_s
        if new.is_doubted or (old.needs_bandwidth and new.has_lost_counters_since(old)):
            until_s = max(until_s, new.read_s)
        if new.last_byte_s <= old.last_byte_s:
            continue
        if new.backlog_bytes is not None:  # an agent knows when bytes were acknowledged, which can be after a timeout
            until_s = max(until_s, new.last_byte_s)
        else:  # a rule shows only between which readings they passed
            until_s = max(until_s, new.last_byte_s, new.read_s - tuning.POLL_S)
        if not _may_be_sent_again(old, new, size_bytes):
            age_s = tuning.REFRESH_S if old.backlog_bytes is None else 0.0  # of a rule's count, when it is read
            from_s = max(from_s, min(new.last_byte_s, old.read_s - age_s))
    return Window(from_s, until_s, is_open)


def _may_be_sent_again(old: FlowProgress, new: FlowProgress, size_bytes: Size) -> bool:
    """When the last acknowledgements are lost, TCP repeats bytes that have arrived, which a rule takes for new ones."""
    if size_bytes == UNKNOWN or old.most_payload_bytes + old.unseen_bytes < size_bytes:
        return False
    is_slight = new.payload_bytes - old.payload_bytes < tuning.STRAY_BYTES
    return is_slight or (old.most_payload_bytes >= size_bytes and not new.has_outrun(size_bytes))
