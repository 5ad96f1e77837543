"""What a live coflow may gain. To ask twice for a flow gives it once."""

from collections.abc import Collection
from dataclasses import replace

from controller.coflows.ledger.ledger import Ledger
from controller.coflows.model.errors import ConflictError
from controller.coflows.model.progress import Progress
from controller.coflows.model.records import CoflowRecord
from corba.coflow import Coflow, coflow_to_json

MOST_FLOWS = 50_000  # so that one which goes on gaining leaves room for other coflows


def check_gain(ledger: Ledger, coflow_id: str, gain: Coflow) -> CoflowRecord:
    """The coflow, if it may gain these flows. Raises ConflictError."""
    if not (record := ledger.live.get(coflow_id)):
        raise ConflictError(f"coflow {coflow_id} has already ended; register another", "id")
    if record.request.deadline_s is not None:
        raise ConflictError(f"coflow {coflow_id} has a deadline, which was promised for the flows that it has", "id")
    if promise := next((each for each in ledger.followers_of(coflow_id) if each.request.deadline_s is not None), None):
        raise ConflictError(f"coflow {promise.id} comes after it, and was promised a deadline", "id")
    if len(record.serials) + len(gain.flows) > MOST_FLOWS:
        cause = f"would give it over {MOST_FLOWS:,}, with those that have ended; register another coflow"
        raise ConflictError(cause, "flows")
    if record.burst:
        raise ConflictError(f"coflow {coflow_id} was found by agents, and only they give it flows", "id")
    own = coflow_to_json(replace(record.request, flows=()))
    for key, value in coflow_to_json(replace(gain, flows=())).items():
        if own.get(key) != value:
            raise ConflictError(f"is not as coflow {coflow_id} was registered; give only the flows", key)
    by_id = {flow.id: flow for flow in record.request.flows if flow.id is not None}
    for number, flow in enumerate(gain.flows):
        if flow.id is not None and by_id.get(flow.id, flow) != flow:
            raise ConflictError(f"coflow {coflow_id} has another flow with this id", f"flows[{number}].id")
    return record


def retried_flows(gain: Coflow, record: CoflowRecord) -> set[int]:
    """The numbers of those that it has already. One like an ended flow is a new transfer, unless it has an id."""
    flows = zip(record.request.flows, record.progress.flows, strict=True)
    known = {flow for flow, progress in flows if flow.id is not None or not progress.is_done}
    return {number for number, flow in enumerate(gain.flows) if flow in known}


def without_flows(record: CoflowRecord, numbers: Collection[int]) -> CoflowRecord:
    """Of a drafted coflow."""
    if not numbers:
        return record
    kept = [flow for flow in record.flows() if flow.number not in numbers]
    request = replace(record.request, flows=tuple(flow.request for flow in kept))
    return replace(record, request=request, progress=Progress(tuple(flow.progress for flow in kept)))
