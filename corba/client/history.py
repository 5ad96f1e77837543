"""Ended coflows as the rows of a table of timed flows, which the simulator reads."""

from collections.abc import Iterator, Sequence

from corba.documents import MOST_EXCESS, CoflowStatus, FlowStatus

COLUMNS = "coflow", "arrival_s", "src", "dst", "size", "weight", "deadline_s", "after", "measured_cct_s", "note"


def history_rows(coflows: Sequence[CoflowStatus]) -> Iterator[dict[str, object]]:
    """Oldest first. One that did not complete has what it sent, since that was in others' way, and no measured CCT."""
    sizes = {coflow["id"]: [_sent_bytes(coflow, flow) for flow in coflow["flows"]] for coflow in coflows}
    kept = [coflow for coflow in coflows if coflow["state"] == "completed" or any(sizes[coflow["id"]])]
    kept.sort(key=lambda coflow: coflow["registered_unix_s"])
    ids = {coflow["id"] for coflow in kept}
    for coflow in kept:
        is_whole = coflow["state"] == "completed"
        terms = {
            "coflow": coflow["id"],
            "arrival_s": f"{coflow['registered_unix_s'] - kept[0]['registered_unix_s']:.6f}",
            "weight": _plain(coflow.get("weight", 1)),
            "deadline_s": _plain(coflow.get("deadline_s") if is_whole else None),
            "after": " ".join(each for each in coflow.get("after", ()) if each in ids),
            "measured_cct_s": _plain(coflow["measured_cct_s"]),
            "note": ", ".join(filter(None, [coflow["name"], None if is_whole else coflow["state"]])),
        }
        for flow, size_bytes in zip(coflow["flows"], sizes[coflow["id"]], strict=True):
            yield terms | {"src": flow["src"], "dst": flow["dst"], "size": size_bytes}


def _sent_bytes(coflow: CoflowStatus, flow: FlowStatus) -> int:
    counted_bytes, size_bytes = flow["delivered_bytes"], flow["bytes"]
    if flow.get("size_unknown") or counted_bytes > size_bytes * MOST_EXCESS:
        return counted_bytes
    return size_bytes if coflow["state"] == "completed" else min(counted_bytes, size_bytes)


def _plain(number: float | None) -> str:
    """With six decimals, so that no reader takes the point for a mark of thousands."""
    return "" if number is None else f"{number:.6f}"
