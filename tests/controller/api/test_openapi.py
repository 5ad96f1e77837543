import os
import subprocess
import sys
from pathlib import Path

import schemathesis
from pydantic import TypeAdapter

from controller.api.openapi import openapi_document
from corba.documents import CoflowStatus, CoflowSummary, Health, LivePlan, Topology
from tests.controller.api.fake_service import FLOWS


def test_the_document_is_valid_openapi():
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
    """For a longer run, set CORBA_FUZZ_EXAMPLES and CORBA_FUZZ_SEED."""
    command = [
        *(Path(sys.executable).with_name("schemathesis"), "run", f"{live_controller.url}/openapi.json"),
        f"--max-examples={os.environ.get('CORBA_FUZZ_EXAMPLES', 5)}",
        f"--seed={os.environ.get('CORBA_FUZZ_SEED', 1)}",
        "--generation-database=none",
        "--suppress-health-check=all",
        "--request-timeout=120",
        "--no-color",
    ]
    run = subprocess.run(command, cwd=tmp_path, env=os.environ | {"no_proxy": "*"}, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
