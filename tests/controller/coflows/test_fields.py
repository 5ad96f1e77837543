"""No field of a request may be lost on its way. A new field fails these tests until it has a value here."""

import json
from dataclasses import replace

import pytest

from controller.api.service import RefusalError
from corba.coflow import COFLOW_KEYS, FLOW_KEYS, Coflow, Flow
from corba.reading.schema import CoflowInput, FlowInput
from tests.controller.live import LiveController
from tests.controller.rig import Rig
from topology.generators import switch

# Two requests that differ in every field. The first has no field at its default, but for `repeats`.
FLOW = Flow("10.0.0.1", "10.0.0.2", 10**9, id="first", protocol="udp", src_port=4001, dst_port=5001)
OTHER_FLOW = Flow("10.0.0.3", "10.0.0.4", 2 * 10**9)
COFLOW = Coflow((FLOW,), name="a name", weight=2.5, deadline_s=600.0, after=("an id",), head_start=True)
REPEATING = replace(COFLOW, deadline_s=None, repeats=True)  # no coflow has both
OTHER_COFLOW = Coflow((OTHER_FLOW,))


def each_changed(value, other, keys):
    return [replace(value, **{field.name: getattr(other, field.name)}) for field in keys.values()]


@pytest.mark.parametrize(
    ("value", "keys", "model"),
    [(FLOW, FLOW_KEYS, FlowInput), (replace(COFLOW, repeats=True), COFLOW_KEYS, CoflowInput)],
)
def test_every_declared_field_is_read_and_has_a_value_here(value, keys, model):
    assert model.model_fields.keys() == keys.keys()
    assert [key for key, field in keys.items() if getattr(value, field.name) == field.default] == []


def test_the_released_keys_stay():
    assert FLOW_KEYS.keys() >= {"src", "dst", "size", "id", "protocol", "src_port", "dst_port"}
    assert COFLOW_KEYS.keys() >= {"flows", "name"}


@pytest.mark.parametrize("coflow", [COFLOW, REPEATING])
def test_every_field_goes_from_the_client_to_the_database_and_comes_back_in_the_status(tmp_path, coflow):
    with LiveController(tmp_path, switch(4, 1e9), algorithm="ecmp") as live:
        request = replace(coflow, after=(live.client.submit(OTHER_COFLOW)["id"],))
        status = live.client.submit(request)
    rig = Rig(switch(4, 1e9), database=tmp_path / "corba.sqlite3")
    assert rig.store.find(status["id"]).request == request
    [listed] = rig.api.coflows(None, None, 1).coflows
    for key, field in FLOW_KEYS.items():
        assert status["flows"][0]["bytes" if key == "size" else key] == getattr(FLOW, field.name)
    for key in COFLOW_KEYS.keys() - {"flows"}:
        assert status[key] == listed[key] == json.loads(json.dumps(getattr(request, COFLOW_KEYS[key].name)))


def test_a_retry_that_differs_in_any_field_is_refused_also_after_a_restart(tmp_path):
    rig = Rig(switch(4, 1e9), database=tmp_path / "db")
    asked = replace(COFLOW, after=(rig.api.register(OTHER_COFLOW, None, None)["id"],))
    first = rig.api.register(asked, "ecmp", "key")
    rig.restart()
    assert rig.api.register(asked, "ecmp", "key")["id"] == first["id"]
    changed = each_changed(asked, replace(OTHER_COFLOW, repeats=True), COFLOW_KEYS)
    changed += [replace(asked, flows=(flow,)) for flow in each_changed(FLOW, OTHER_FLOW, FLOW_KEYS)]
    for request, algorithm in [(asked, "corba-fast"), *((request, "ecmp") for request in changed)]:
        with pytest.raises(RefusalError, match="used for another request"):
            rig.api.register(request, algorithm, "key")
