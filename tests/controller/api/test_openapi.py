import json
import os
import subprocess
import sys
from pathlib import Path

from pydantic import TypeAdapter

from controller.api.openapi import openapi_document
from corba.documents import CoflowStatus, CoflowSummary, Health, LivePlan, Topology
from tests.controller.api.fake_service import FLOWS


def test_the_document_is_valid_openapi():
    import schemathesis  # slow, so not at collection

    schemathesis.openapi.from_dict(openapi_document(needs_token=True)).validate()


def test_the_controller_answers_with_the_documented_fields_and_no_others(live_controller):
    client = live_controller.client
    active = client.submit([*FLOWS, FLOWS[0] | {"size": 0, "id": 4, "dst_port": 80}], "corba-fast")
    answers = [
        (CoflowStatus, active),
        (CoflowStatus, client.cancel(active["id"])),
        (CoflowSummary, next(client.coflows())),
        (LivePlan, client.plan(FLOWS, "corba")),
        (Topology, client.topology()),
        (Health, client.health()),
    ]
    for kind, answer in answers:
        assert TypeAdapter(kind).validate_python(answer, strict=True) == answer


def test_schemathesis_finds_no_fault(live_controller, tmp_path):
    """For a longer run, put Schemathesis's options in CORBA_FUZZ."""
    document = openapi_document(needs_token=False)
    for end in ("src", "dst"):  # random text names no host, and would never get as far as the scheduler
        hosts = {"type": "string", "enum": list(live_controller.fakes.hosts)[::8]}
        document["components"]["schemas"]["FlowInput"]["properties"][end] = hosts
    (tmp_path / "openapi.json").write_text(json.dumps(document))
    command = [
        *(Path(sys.executable).with_name("schemathesis"), "run", "openapi.json", f"--url={live_controller.url}"),
        *os.environ.get("CORBA_FUZZ", "--seed=1 --max-examples=10 --phases=examples,fuzzing,stateful").split(),
        # No schema can say which text is a size, and a cancelled coflow stays in the history.
        "--exclude-checks=positive_data_acceptance,use_after_free",
        "--generation-database=none",
        "--suppress-health-check=all",
        "--request-timeout=120",
    ]
    run = subprocess.run(command, cwd=tmp_path, env=os.environ | {"no_proxy": "*"})
    assert run.returncode == 0
