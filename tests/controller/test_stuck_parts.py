"""The real process, when its solver, its database or a client lets it down."""

import json
import os
import secrets
import signal
import socket
import sqlite3
import threading
import time
from configparser import ConfigParser
from contextlib import closing
from pathlib import Path

import pytest

from controller.api.gateway import Gateway
from controller.coflows.scheduling.solver import SolverProcess
from corba.client import Client, NoControllerError
from tests.controller.live import COMMANDS, LiveController
from tests.controller.rig import Rig, flow
from tests.processes import solver_pids
from tests.testbed import eventually
from topology.generators import leaf_spine, switch

pytestmark = pytest.mark.process


@pytest.fixture(scope="module", params=COMMANDS)
def live(request, tmp_path_factory):
    """It has been started as by systemd, and `live.told` has what it has told that."""
    folder = tmp_path_factory.mktemp("stuck")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd, pytest.MonkeyPatch.context() as patch:
        systemd.bind(address := f"\0corba-test-{secrets.token_hex(8)}")
        patch.setenv("NOTIFY_SOCKET", address.replace("\0", "@"))
        told = []
        threading.Thread(target=lambda: told.extend(iter(lambda: systemd.recv(4096).decode(), "")), daemon=True).start()
        with LiveController(folder, leaf_spine(2, 2, 2), request.param) as live:
            live.told = told
            yield live
            assert "Traceback" not in live.log()
        systemd.shutdown(socket.SHUT_RD)


def await_fault(live, words):
    live.wait_for(
        lambda health: health["status"] == "degraded" and any(words in each for each in health["warnings"]), 30
    )


def shipped_service():
    unit = ConfigParser()
    unit.read(Path(__file__).parents[2] / "deploy/corba.service")
    return unit["Service"]


def test_systemd_hears_of_readiness_and_then_of_every_second(live):
    eventually(lambda: sum("READY=1" in each and "WATCHDOG=1" in each for each in live.told) > 1)
    service = shipped_service()
    assert (service["Type"], service["Restart"], int(service["WatchdogSec"]) < 28) == ("notify", "always", True)


def test_systemd_leaves_the_controller_running_when_its_solver_is_killed_for_memory():
    """By default it stops the whole unit. The kernel kills with SIGKILL, which the next test sends."""
    assert shipped_service().get("OOMPolicy", "stop") == "continue"


def test_a_solver_that_dies_while_idle_is_replaced_before_anyone_asks(live):
    [old] = solver_pids(live.process.pid)
    os.kill(old, signal.SIGKILL)
    await_fault(live, "the solver died, of 'Killed'")
    eventually(lambda: solver_pids(live.process.pid) not in ([], [old]))
    client = Client(live.url, retries=0)
    client.cancel(client.submit([flow(1, 4)])["id"])
    eventually(lambda: any("STATUS=degraded: the solver" in each for each in live.told))


def test_a_stopped_solver_is_replaced_and_a_request_that_timed_out_is_withdrawn(live):
    os.kill(*solver_pids(live.process.pid), signal.SIGSTOP)
    with pytest.raises(NoControllerError):
        Client(live.url, timeout_s=1).submit([flow(1, 4)])
    retry = Client(live.url, retries=0).submit([flow(1, 4)])
    assert "the solver stopped running" in live.log()
    assert [each["id"] for each in live.client.coflows("active")] == [retry["id"]]
    assert next(live.client.coflows("failed"))["reason"] == "its caller went away before it was answered"
    live.client.cancel(retry["id"])


def test_another_writer_on_the_database_delays_only_those_who_change_it(live):
    coflow = live.client.submit([flow(1, 4, 10**12)])
    [sent] = coflow["flows"]
    with closing(sqlite3.connect(live.folder / "corba.sqlite3")) as database:
        database.execute("BEGIN EXCLUSIVE")
        end = live.call(live.fakes.transfer, sent, 1)[1][0]
        live.call(live.fakes.set_link, end, False)
        eventually(lambda: live.call(live.fakes.transfer, sent, 1)[0])
        assert coflow["id"] in [each["id"] for each in live.client.coflows()]
        await_fault(live, "database")
        # This client has stopped sending, as nc does, and yet it is waiting.
        patient = socket.create_connection(("127.0.0.1", int(live.url.rpartition(":")[2])))
        body = json.dumps([flow(2, 3)]).encode()
        patient.sendall(b"POST /v1/coflows HTTP/1.1\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body))
        patient.shutdown(socket.SHUT_WR)
        assert patient.recv(12) == b"HTTP/1.1 100"
    with patient:
        assert b"HTTP/1.1 201" in patient.makefile("rb").read()
    live.call(live.fakes.set_link, end, True)
    live.wait_for(lambda health: not any("database" in each or "loop" in each for each in health["warnings"]), 10)


def test_health_says_that_the_loop_does_not_answer():
    rig = Rig(switch(2))
    core = rig.core
    unheard = Gateway(rig.config, core.fabric, core.coflows, rig.store, core.metrics, core.faults, lambda _call: None)
    health = unheard.health()
    assert (health["status"], health["switches"]) == ("degraded", 1)
    assert health["warnings"] == ["the event loop has not answered for 2 s"]


@pytest.fixture
def solver():
    alarms = []
    process = SolverProcess(lambda function, result: function(result), lambda *alarm: alarms.append(alarm[1]), 2)
    process.alarms = alarms
    yield process
    process.stop()


def test_a_short_job_passes_a_long_one_and_one_that_never_ends_is_given_up(solver, monkeypatch):
    results = []
    solver.submit(time.sleep, 10**4, lambda result: results.append(("long", result)))
    solver.submit(abs, -3, results.append)
    eventually(lambda: results)
    monkeypatch.setattr("controller.coflows.scheduling.solver.LONGEST_JOB_S", 0.01)
    eventually(lambda: len(results) == 2)
    assert (results, solver.alarms) == (
        [3, ("long", None)],
        ["the solver spent 0.01 s on one job, and is being replaced"],
    )


def test_a_job_that_kills_its_solver_or_raises_fails_alone(solver):
    results = []
    solver.submit(os._exit, 3, results.append)
    eventually(lambda: results)
    solver.submit(int, "x", results.append)
    eventually(lambda: len(results) == 2)
    solver.submit(int, "7", results.append)
    eventually(lambda: len(results) == 3)
    assert (results, len(solver.alarms), "ValueError" in solver.alarms[-1]) == ([None, None, 7], 3, True)
