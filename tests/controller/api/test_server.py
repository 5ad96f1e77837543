import gc
import json
import os
import signal
import socket
import ssl
import struct
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial
from http.client import HTTPConnection, HTTPResponse, HTTPSConnection
from pathlib import Path

import pytest

from controller.api import cheroot_server
from controller.api.cheroot_server import IDLE_TIMEOUT_S, MAX_LASTING_CONNECTIONS
from controller.api.routes import OTHER, PLANNING
from controller.api.server import ApiServer
from corba.client import Client, RefusedError
from tests.controller.api.certificates import issue_certificate
from tests.controller.api.fake_service import FLOWS, FakeService, serving
from tests.testbed import eventually
from topology.errors import InputError
from topology.limits import MAX_FILE_BYTES

ROOT = Path(__file__).parents[3]
RYU_MANAGER = Path(sys.executable).with_name("ryu-manager")
NEVER_REFUSED = [
    ("POST", "/v1/coflows/7/complete"),
    ("DELETE", "/v1/coflows/7"),
    ("POST", "/v1/coflows/7/renew"),
    ("GET", "/healthz"),
]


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

        def connect():  # which gives up before the server drops a silent client that it may be waiting for
            return stack.enter_context(closing(kind(address, timeout=IDLE_TIMEOUT_S - 5)))

        connect.process = process
        yield connect
        connect().request("GET", "/metrics")
        assert process.wait(30) == 0
    assert "Traceback" not in (tmp_path / "log").read_text()


def test_many_clients_are_served_through_a_long_solve(connect):
    probe = connect()
    with ExitStack() as stack:
        for opening in [b"", b"\x16\x03\x01"] * 12:  # nothing, or a part of a handshake
            stack.enter_context(socket.create_connection((probe.host, probe.port))).sendall(opening)
        for _ in range(12):  # a part of a large body
            connect().request("POST", "/v1/plans", b"[", {"Content-Length": str(MAX_FILE_BYTES)})
        for opening in b"", b"GET / HTTP/1.1\r\n\r\n", b"\xff\n" * 9:  # and these leave with a reset
            with socket.create_connection((probe.host, probe.port)) as stranger:
                stranger.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                stranger.sendall(opening)
        blocked = [connect() for _ in range(PLANNING.size)]
        for connection in blocked:
            connection.request("POST", "/v1/coflows", json.dumps(FLOWS))
        while ask(probe, "GET", "/healthz")[1]["calls"] < len(blocked):
            time.sleep(0.02)
        for path in "/v1/coflows", "/v1/plans":
            probe.request("POST", path, json.dumps(FLOWS))
            busy = probe.getresponse()
            assert (busy.status, busy.headers["Retry-After"], json.load(busy)["retry_after_s"]) == (503, "1", 1)
        assert [ask(probe, *request)[0] for request in NEVER_REFUSED] == [200] * 4
        assert ask(probe, "PUT", "/v1/coflows/7", FLOWS)[0] == 200
        assert ask(probe, "GET", "/v1/coflows/7")[0] == 200
        ask(probe, "GET", "/metrics")
        for connection in blocked:
            assert connection.getresponse().status == 201
            connection.close()
        probe.request("POST", "/v1/plans", json.dumps(FLOWS) + " " * 2**21)
        assert probe.getresponse().status == 200

    def keep_asking(client):
        connection, sockets = connect(), set()
        for width in (1, 2000, *[1] * 15):
            flows = [FLOWS[0] | {"size": 10**12 + client}] * width
            assert ask(connection, "POST", "/v1/plans", flows)[1]["flows"] == [10**12 + client] * width
            sockets.add(connection.sock)
        return len(sockets)

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(keep_asking, range(8))) == [1] * 8


def test_clients_that_keep_their_connections_shut_nobody_out(connect):
    lasting = [connect() for _ in range(MAX_LASTING_CONNECTIONS)]
    for connection in lasting:
        assert (ask(connection, "GET", "/healthz")[0], bool(connection.sock)) == (200, True)
    late = connect()
    assert [(ask(late, *request)[0], late.sock) for request in NEVER_REFUSED] == [(200, None)] * 4
    assert ask(lasting[0], "GET", "/healthz")[0] == 200
    ask(late, "GET", "/metrics")


@pytest.mark.parametrize("connect", ["ryu"], indirect=True)
def test_a_crowd_is_let_in_at_once_and_not_one_for_each_run_of_the_other_green_threads(connect):
    """The event loop is one of them, and under load each of its runs is long."""
    ask(connect(), "GET", "/v1/topology")
    crowd = [connect() for _ in range(100)]
    connect.process.send_signal(signal.SIGSTOP)
    for connection in crowd:
        connection.request("GET", "/v1/topology")
    connect.process.send_signal(signal.SIGCONT)
    runs = [json.load(connection.getresponse())["runs"] for connection in crowd]
    assert max(runs) - min(runs) < len(crowd) / 2
    ask(connect(), "GET", "/metrics")


def test_a_crowd_of_readers_is_refused_and_leaves_room_for_the_rest():
    service = FakeService()
    service.solved.clear()
    service.topology = lambda: service.calls.append("topology") or {"solved": service.solved.wait()}
    with serving(service) as url, ExitStack() as stack:
        stack.callback(service.solved.set)
        address = url.removeprefix("http://")
        probe, *crowd = (
            stack.enter_context(closing(HTTPConnection(address, timeout=25))) for _ in range(OTHER.size + 1)
        )
        for connection in crowd:
            connection.request("GET", "/v1/topology")
        eventually(lambda: len(service.calls) == len(crowd))
        assert [ask(probe, "GET", path)[0] for path in ("/v1/coflows/7", "/dashboard/fabric")] == [503, 503]
        assert [ask(probe, *request)[0] for request in NEVER_REFUSED] == [200] * 4
        service.solved.set()
        assert {connection.getresponse().status for connection in crowd} == {200}
        assert ask(probe, "GET", "/v1/coflows/7")[0] == 200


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


@pytest.fixture(scope="module")
def port():
    with serving(FakeService()) as url:
        yield int(url.rpartition(":")[2])


def exchange(client, data):
    client.sendall(data)
    response = HTTPResponse(client)
    response.begin()
    return response, json.load(response)


POST = b"POST /v1/plans HTTP/1.1\r\n"
CHUNKED = POST + b"Transfer-Encoding: chunked\r\n\r\n"
HEALTH = b"GET /healthz HTTP/1.1\r\n\r\n"


@pytest.mark.parametrize(
    ("data", "status"),
    [
        (POST + b"Content-Length: %d\r\n\r\n" % (10 * MAX_FILE_BYTES), 413),
        (POST + b"Content-Length: many\r\n\r\n", 400),
        (POST + b"Content-Length: -1\r\n\r\n", 400),
        (CHUNKED + b"%x\r\n" % (10 * MAX_FILE_BYTES), 413),
        (CHUNKED + b"-1\r\n", 400),
        (CHUNKED + b"1\r\n[]\r\n", 400),
        pytest.param(CHUNKED + b"0" * 5000, 400, id="a chunk's head that never ends"),
        (POST + b" indented: first\r\n\r\n", 400),
        (b"GET http://[ HTTP/1.1\r\n\r\n", 400),
        (b"hello\r\n", 400),
    ],
)
def test_what_never_reaches_the_app_is_refused_in_the_same_form(port, caplog, data, status):
    with socket.create_connection(("127.0.0.1", port), 10) as client:
        response, problem = exchange(client, data)
        assert response.headers["Content-Type"] == "application/problem+json"
        assert problem["status"] == response.status == status
        assert client.recv(1) == b""
    assert not caplog.records


def test_a_body_that_is_cut_short_is_not_taken_for_a_whole_one(port):
    body = json.dumps(FLOWS).encode()
    with socket.create_connection(("127.0.0.1", port), 10) as client:
        client.sendall(POST + b"Content-Length: %d\r\n\r\n%s" % (len(body) + 7, body))
        client.shutdown(socket.SHUT_WR)
        assert b"ends 7 bytes before its declared length" in client.makefile("rb").read()


@pytest.mark.parametrize("chunked", [False, True])
def test_a_client_that_sends_all_of_a_body_over_the_limit_reads_413(port, chunked):
    body = b" " * (MAX_FILE_BYTES + 1)
    with closing(HTTPConnection("127.0.0.1", port)) as connection:
        connection.request("POST", "/v1/plans", iter([body]) if chunked else body)
        assert "split the coflow" in json.load(response := connection.getresponse())["detail"]
        assert response.status == 413


def test_a_connection_outlasts_chunked_bodies_read_or_not(port):
    body = json.dumps(FLOWS).encode()
    chunks = b"5;note=x\r\n%s\r\n%x\r\n%s\r\n0\r\nTrailer: x\r\n\r\n" % (body[:5], len(body) - 5, body[5:])
    with socket.create_connection(("127.0.0.1", port), 10) as client:
        assert exchange(client, CHUNKED.replace(b"plans", b"nothing") + chunks)[0].status == 404
        assert exchange(client, CHUNKED + chunks)[1]["flows"] == [1000]
        assert exchange(client, HEALTH)[0].status == 200


@pytest.mark.parametrize("target", [b"//v1/coflows/7", b"///v1/coflows/7", b"http://localhost/v1/coflows/7"])
def test_a_path_may_follow_a_base_url_or_its_last_slash(port, target):
    with socket.create_connection(("127.0.0.1", port), 10) as client:
        assert exchange(client, b"GET %s HTTP/1.1\r\n\r\n" % target)[1]["id"] == "7"
        assert (
            exchange(client, b"GET %s HTTP/1.1\r\n\r\n" % target.replace(b"v1/coflows/7", b"healthz"))[0].status == 200
        )


def test_a_header_with_underscores_cannot_stand_for_a_browsers_own(port):
    with socket.create_connection(("127.0.0.1", port), 10) as client:
        assert exchange(client, POST + b"Sec-Fetch-Site: cross-site\r\nSec_Fetch_Site: none\r\n\r\n")[0].status == 403


def test_a_client_past_the_limit_waits_until_an_idle_one_is_closed(monkeypatch):
    monkeypatch.setattr(cheroot_server, "MAX_CONNECTIONS", 1)
    monkeypatch.setattr(cheroot_server, "IDLE_TIMEOUT_S", 0.3)
    with serving(FakeService()) as url:
        address = "127.0.0.1", int(url.rpartition(":")[2])
        with socket.create_connection(address, 10) as idle, socket.create_connection(address, 10) as late:
            assert exchange(late, HEALTH)[0].status == 200
            idle.settimeout(0.1)
            assert idle.recv(1) == b""


@pytest.mark.parametrize("opening", [b"", POST, POST + b"Content-Length: 9\r\n\r\n"])
def test_silent_clients_past_the_lasting_ones_soon_give_way(monkeypatch, opening):
    limits = {"MAX_LASTING_CONNECTIONS": 1, "MAX_CONNECTIONS": 3, "IDLE_TIMEOUT_S": 600, "BRIEF_TIMEOUT_S": 0.3}
    for name, value in limits.items():
        monkeypatch.setattr(cheroot_server, name, value)
    with serving(FakeService()) as url, ExitStack() as stack:
        address = "127.0.0.1", int(url.rpartition(":")[2])
        lasting, *silent = (stack.enter_context(socket.create_connection(address, 10)) for _ in range(5))
        for client in silent:
            client.sendall(opening)
        assert Client(url).complete("7")["state"] == "completed"
        assert exchange(lasting, HEALTH)[0].status == 200


def test_a_stop_does_not_wait_for_a_request_that_never_ends():
    service = FakeService()
    service.solved.clear()
    with serving(service) as url:
        connection = HTTPConnection(url.removeprefix("http://"), timeout=10)
        connection.request("POST", "/v1/coflows", json.dumps(FLOWS))
        while not service.calls:
            time.sleep(0.01)
    with closing(connection), pytest.raises(ConnectionError):
        connection.getresponse()
    service.solved.set()


def test_a_full_temporary_folder_is_named_to_the_client_and_to_the_controller(monkeypatch):
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: open("/dev/full", "w+b"))  # noqa: SIM115
    with serving(service := FakeService()) as url:
        with pytest.raises(RefusedError, match=r"temporary folder.*No space left") as refusal:
            Client(url, retries=0).plan(FLOWS * 20_000)
        assert (refusal.value.status, service.alarms) == (503, [str(refusal.value)])
        assert Client(url).plan(FLOWS)["flows"] == [1000]


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize(("answer_bytes", "is_noticed"), [(30 * 10**6, True), (40_000, False)])
def test_a_client_that_stops_reading_is_closed(monkeypatch, answer_bytes, is_noticed):
    """A small answer waits in the kernel, which must let go of it too."""
    monkeypatch.setattr(cheroot_server, "IDLE_TIMEOUT_S", 0.3)
    service = FakeService()
    service.metrics = lambda: bytes(answer_bytes)
    with serving(service) as url, socket.socket() as client:
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        client.connect(("127.0.0.1", int(url.rpartition(":")[2])))
        client.sendall(b"GET /metrics HTTP/1.1\r\n\r\n")
        ends = f"0100007F:{client.getpeername()[1]:04X} 0100007F:{client.getsockname()[1]:04X}"
        assert ends in Path("/proc/net/tcp").read_text()
        eventually(lambda: ends not in Path("/proc/net/tcp").read_text(), 10)
        eventually(lambda: any("read nothing" in text for text in service.alarms) == is_noticed)
    gc.collect()  # Python 3.13 prints a traceback for a file that fails to flush as it is collected
