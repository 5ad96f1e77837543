"""The owner of a coflow that repeats says it again: the owner is alive, and the sizes may be better."""

from dataclasses import replace

from controller.coflows.model.errors import ConflictError
from controller.coflows.model.records import CoflowRecord
from corba.coflow import COFLOW_KEYS, Coflow

_MEND = "only sizes may change, so complete it and register another"


def check_renewal(record: CoflowRecord, request: Coflow) -> None:
    """Raise ConflictError unless `request` is that of this live coflow, but for its sizes."""
    before = record.request
    if not before.repeats:
        raise ConflictError(f"coflow {record.id} does not repeat, so it cannot be renewed", "id")
    if request is before:
        return
    for key, field in COFLOW_KEYS.items():
        if key != "flows" and getattr(request, field.name) != getattr(before, field.name):
            raise ConflictError(f"is not as coflow {record.id} was registered; {_MEND}", key)
    if len(request.flows) != len(before.flows):
        raise ConflictError(
            f"coflow {record.id} has {len(before.flows):,}, not {len(request.flows):,}; {_MEND}", "flows"
        )
    for number, (old, new) in enumerate(zip(before.flows, request.flows, strict=True)):
        if new != old and replace(new, size_bytes=old.size_bytes) != old:
            raise ConflictError(f"is not as coflow {record.id} was registered; {_MEND}", f"flows[{number}]")
        if (old.size_bytes == 0) != (new.size_bytes == 0):
            cause = "cannot change to or from 0, since a flow of no size has no route; register another coflow"
            raise ConflictError(cause, f"flows[{number}].size")
