import os
import signal
import subprocess
import sys

import pytest

from corba import Flow
from corba.heir import Heir

JOB = """
import os, pathlib, sys, corba, corba.heir
sys.path.append(pathlib.Path("lib"))
with corba.heir.Heir(corba.Client(sys.argv[1])) as heir:
    for coflow_id in sys.argv[2:]:
        heir.leave(coflow_id)
    if not os.fork():  # a worker that lives on
        os.setsid()
        print(flush=True)
    sys.stdin.read()
    os._exit(0)
"""


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_the_latest_coflow_of_a_job_whose_processes_are_killed_is_cancelled(live_controller, number):
    client = live_controller.client
    ids = [client.submit([Flow("10.0.0.1", "10.0.0.2", 10**9, dst_port=port)])["id"] for port in (7001, 7002)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "start_new_session": True}
    with subprocess.Popen([sys.executable, "-c", JOB, client.url, *ids], **pipes) as job:
        job.stdout.readline()
        os.killpg(job.pid, number)
        assert job.wait(30) == -number
        assert client.wait(ids[1], 30)["state"] == "cancelled"
    assert client.complete(ids[0])["state"] == "completed"


def test_a_job_that_ends_in_order_leaves_no_process(live_controller):
    with Heir(live_controller.client) as heir:
        heir.leave(None)
        assert heir._process is None
        heir.leave("c1")
    assert heir._process.returncode == -signal.SIGKILL
