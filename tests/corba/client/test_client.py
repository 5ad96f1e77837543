import os
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, nullcontext
from pathlib import Path

import pytest

from controller.api.service import RefusalError
from corba import Client, InputError, NoControllerError, RefusedError
from corba.client import running
from corba.pacing import PAUSED_PACE_BPS
from tests.controller.api.fake_service import FLOWS, FakeService, serving
from tests.corba.test_pacing import pace_of
from tests.testbed import eventually


def test_the_client_imports_nothing_heavy():
    code = "import sys, corba; corba.Client; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "corba.client" in loaded
    assert not {"numpy", "pydantic", "networkx", "rich", "yaml"} & set(loaded)


def test_a_coflow_is_planned_submitted_once_and_awaited(live_controller):
    client = live_controller.client
    assert client.plan(FLOWS, "ecmp")["algorithm"] == "ecmp"
    coflow = client.submit(FLOWS, idempotency_key="étape 1")
    assert client.submit(FLOWS, idempotency_key="étape 1")["id"] == coflow["id"]
    with pytest.raises(TimeoutError, match="still active"):
        client.wait(coflow["id"], timeout_s=0.1)
    live_controller.deliver(coflow)
    assert client.wait(coflow["id"], timeout_s=60)["state"] == "completed"
    assert next(client.coflows("completed"))["id"] == coflow["id"]


@pytest.mark.parametrize("coflow_id", ["../topology", "7?x=1", "a b", ""])
def test_an_id_stays_an_id(live_controller, coflow_id):
    with pytest.raises(RefusedError) as raised:
        live_controller.client.status(coflow_id)
    assert raised.value.status == 404


def test_a_block_completes_its_coflow_or_cancels_it_on_an_error(live_controller):
    with live_controller.client.coflow(FLOWS) as coflow:
        assert coflow.pace_bps(0) > 0
    assert (coflow.status["state"], coflow.pace_bps(0)) == ("completed", None)
    with pytest.raises(KeyboardInterrupt), live_controller.client.coflow(FLOWS) as coflow:
        raise KeyboardInterrupt
    assert live_controller.client.status(coflow.id)["state"] == "cancelled"


def test_a_paced_socket_gives_way_to_a_smaller_coflow_and_resumes(live_controller):
    client = live_controller.client
    with socket.socket() as sock:
        with client.coflow([FLOWS[0] | {"size": "100 GB", "dst_port": 1}]) as large:
            large.pace(sock, 0)
            assert sock.getsockopt(socket.IPPROTO_TCP, 25) == 65536  # TCP_NOTSENT_LOWAT
            alone_bps = pace_of(sock)
            assert alone_bps == pytest.approx(large.pace_bps(0))
            with client.coflow([FLOWS[0] | {"size": "1 GB", "dst_port": 2}]):
                eventually(lambda: pace_of(sock) < alone_bps / 2)
            eventually(lambda: pace_of(sock) > 0.9 * alone_bps)
        assert pace_of(sock) is None


def test_a_paused_socket_is_let_go_when_the_controller_is_lost(monkeypatch, caplog):
    monkeypatch.setattr(running, "_SILENCE_S", 1.0)
    service = FakeService()
    service.status["flows"][0]["pace_bps"] = 0
    server = serving(service)
    with socket.socket() as sock, Client(server.__enter__(), retries=0).coflow(FLOWS) as coflow:
        with socket.socket() as closed_early:
            coflow.pace(closed_early, 0)
        coflow.pace(sock, 0)
        eventually(lambda: pace_of(sock) == PAUSED_PACE_BPS)
        server.__exit__(None, None, None)
        eventually(lambda: pace_of(sock) is None)
    assert "could not complete coflow 7: no controller" in caplog.text


def calls_of(service):
    return [call[0] for call in service.calls]


def test_a_coflow_is_submitted_in_the_background_with_a_head_start(live_controller):
    answer = live_controller.client.submit_nowait(FLOWS, "ecmp")
    assert not answer.cancel()
    assert [answer.result(60)[key] for key in ("state", "algorithm", "head_start")] == ["active", "ecmp", True]
    with pytest.raises(InputError, match="size"):
        live_controller.client.submit_nowait([FLOWS[0] | {"size": "1 Gbps"}])


def test_a_block_that_does_not_wait_is_paced_from_the_answer_on():
    service = FakeService()
    service.solved.clear()
    with serving(service) as url, socket.socket() as sock, Client(url).coflow(FLOWS, wait=False) as coflow:
        coflow.pace(sock, 0)
        with pytest.raises(IndexError, match="no flow 1"):
            coflow.pace(sock, 1)
        assert (coflow.registration.done(), coflow.pace_bps(0), pace_of(sock)) == (False, None, None)
        service.solved.set()
        assert coflow.id == "7"
        eventually(lambda: pace_of(sock) == 8e6)
    assert coflow.status["state"] == "completed"


@pytest.mark.parametrize(("error", "call"), [(None, "complete"), (ZeroDivisionError, "cancel")])
def test_a_block_that_is_over_before_the_answer_still_ends_its_coflow(error, call):
    service = FakeService()
    service.solved.clear()
    with serving(service) as url:
        with pytest.raises(error) if error else nullcontext(), Client(url).coflow(FLOWS, wait=False):
            threading.Timer(0.2, service.solved.set).start()
            if error:
                raise error
        assert calls_of(service) == ["register", call]


def test_a_process_that_is_interrupted_while_it_waits_for_the_answer_leaves_no_coflow_live():
    service = FakeService()
    service.solved.clear()
    code = f"import corba, sys\nwith corba.Client(sys.argv[1]).coflow({FLOWS}, wait=False): pass"
    code = f"import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n{code}"
    command = [sys.executable, "-c", code]
    with serving(service) as url, subprocess.Popen([*command, url], stderr=subprocess.PIPE, text=True) as job:
        eventually(lambda: service.calls)
        time.sleep(0.2)
        job.send_signal(signal.SIGINT)
        assert any("KeyboardInterrupt" in line for line in job.stderr)
        service.solved.set()
    assert calls_of(service) == ["register", "complete"]


@pytest.mark.parametrize("error", [RefusedError, NoControllerError])
def test_a_registration_that_fails_is_told_and_does_not_break_the_block(error, caplog):
    service = FakeService()
    service.failures.append(RefusalError(400, "no host 10.0.0.2", "flows[0].dst"))
    with ExitStack() as server, socket.socket() as sock:
        url = server.enter_context(serving(service))
        if error is NoControllerError:
            server.close()
        with Client(url, retries=0).coflow(FLOWS, wait=False) as coflow:
            assert isinstance(coflow.registration.exception(30), error)
            coflow.pace(sock, 0)
            assert pace_of(sock) is None
    with pytest.raises(error) as raised:
        _ = coflow.status
    assert caplog.messages[-1] == f"could not register a coflow, so it goes as ordinary traffic: {raised.value}"
    assert set(calls_of(service)) <= {"register"}


def test_watching_rides_out_a_restart():
    service = FakeService()
    with serving(service) as url:
        statuses = Client(url).watch("7")
        assert next(statuses)["state"] == "active"
    service.status["state"] = "completed"
    with ThreadPoolExecutor() as pool:
        rest = pool.submit(list, statuses)
        time.sleep(0.4)
        with serving(service, int(url.rpartition(":")[2])):
            assert [status["state"] for status in rest.result()] == ["completed"]


def test_listing_follows_the_pages():
    with serving(FakeService()) as url:
        assert [coflow["id"] for coflow in Client(url).coflows()] == ["7", "6"]


def test_the_example_sends_its_coflow(live_controller):
    command = [sys.executable, Path(__file__).parents[3] / "examples" / "paced_sender.py"]
    environment = os.environ | {"CORBA_URL": live_controller.url}
    assert subprocess.check_output(command, env=environment, text=True).endswith(" is completed\n")
