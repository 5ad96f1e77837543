import json
import os
import socket
import ssl
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial
from http.client import HTTPConnection, HTTPSConnection
from pathlib import Path

import pytest

from controller.api.server import MAX_PENDING_CHANGES, ApiServer
from tests.controller.api.certificates import issue_certificate
from tests.controller.api.fake_service import FLOWS, FakeService, serving
from topology.errors import InputError
from topology.limits import MAX_FILE_BYTES

ROOT = Path(__file__).parents[3]
RYU_MANAGER = Path(sys.executable).with_name("ryu-manager")


def ask(connection, method, path, body=None):
    connection.request(method, path, body and json.dumps(body))
    response = connection.getresponse()
    return response.status, json.loads(response.read() or "null")


@pytest.fixture(params=["native", "native-tls", "ryu", "ryu-tls"])
def connect(request, tmp_path):
    """Opens connections to serve_fake.py, which must then stop cleanly, having logged no fault."""
    if "ryu" in request.param and not RYU_MANAGER.exists():
        pytest.skip("needs ryu-manager, which scripts/setup installs")
    tls = issue_certificate(tmp_path) if "tls" in request.param else ()
    kind = partial(HTTPSConnection, context=ssl.create_default_context(cafile=tls[0])) if tls else HTTPConnection
    runner = [RYU_MANAGER] if "ryu" in request.param else [sys.executable, "-m"]
    environment = os.environ | {"PYTHONPATH": str(ROOT), "SERVE_FAKE_TLS": "\n".join(map(str, tls))}
    with ExitStack() as stack:
        log = stack.enter_context((tmp_path / "log").open("w"))
        command = [*runner, "tests.controller.api.serve_fake"]
        process = stack.enter_context(subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=log))
        stack.callback(process.kill)
        address = f"127.0.0.1:{int(process.stdout.readline())}"

        def connect():
            return stack.enter_context(closing(kind(address, timeout=60)))

        yield connect
        connect().request("GET", "/metrics")
        assert process.wait(30) == 0
    assert "Traceback" not in (tmp_path / "log").read_text()


def test_many_clients_are_served_through_a_long_solve(connect):
    probe = connect()
    with socket.create_connection((probe.host, probe.port)):  # says nothing, not even a handshake
        blocked = [connect() for _ in range(MAX_PENDING_CHANGES)]
        for connection in blocked:
            connection.request("POST", "/v1/coflows", json.dumps(FLOWS))
        while ask(probe, "GET", "/healthz")[1]["calls"] < len(blocked):
            time.sleep(0.02)
        assert ask(probe, "POST", "/v1/coflows", FLOWS)[0] == 503
        assert ask(probe, "GET", "/v1/coflows/7")[0] == 200
        ask(probe, "GET", "/metrics")
        for connection in blocked:
            assert connection.getresponse().status == 201
            connection.close()

    def keep_asking(client):
        connection, sockets = connect(), set()
        for width in (1, 2000, *[1] * 15):
            flows = [FLOWS[0] | {"size": 10**12 + client}] * width
            assert ask(connection, "POST", "/v1/plans", flows)[1]["flows"] == [10**12 + client] * width
            sockets.add(connection.sock)
        return len(sockets)

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(keep_asking, range(8))) == [1] * 8


def test_an_address_beyond_loopback_needs_a_token():
    with pytest.raises(InputError, match=r"api_listen: 0\.0\.0\.0 is not a loopback address.*api_token_file"):
        ApiServer(FakeService(), "0.0.0.0", 0)


def test_a_port_is_taken_until_its_server_stops():
    server = ApiServer(FakeService(), "127.0.0.1", 0)
    with pytest.raises(OSError, match="in use"):
        ApiServer(FakeService(), "127.0.0.1", server.port)
    server.stop()
    for _ in range(2):
        with serving(FakeService(), server.port), closing(HTTPConnection("127.0.0.1", server.port)) as connection:
            assert ask(connection, "GET", "/healthz")[0] == 200


def test_a_wrong_key_is_named(tmp_path):
    certificate, _ = issue_certificate(tmp_path)
    with pytest.raises(InputError, match=r"certificate\.pem and .*certificate\.pem: cannot be loaded"):
        ApiServer(FakeService(), "127.0.0.1", 0, tls=(certificate, certificate))


@pytest.mark.parametrize(("length", "status"), [(10 * MAX_FILE_BYTES, 413), ("many", 400)])
def test_what_never_reaches_the_app_is_refused_in_the_same_form(length, status):
    with serving(FakeService()) as url, closing(HTTPConnection(url.removeprefix("http://"))) as connection:
        connection.request("POST", "/v1/coflows", headers={"Content-Length": str(length)})
        response = connection.getresponse()
        assert response.headers["Content-Type"] == "application/problem+json"
        assert json.load(response)["status"] == response.status == status
