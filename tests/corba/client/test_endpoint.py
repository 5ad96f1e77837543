import pickle
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from controller.api import problems
from controller.api.service import BusyError, RefusalError
from corba import Client, InputError, NoControllerError, RefusedError
from tests.controller.api.certificates import issue_certificate
from tests.controller.api.fake_service import FLOWS, TOKEN, FakeService, serving


@pytest.mark.parametrize(
    ("given", "url"),
    [("host:9", "http://host:9"), ("https://host/corba/", "https://host/corba"), ("[::1]:9", "http://[::1]:9")],
)
def test_the_url_comes_from_the_argument_or_the_environment(monkeypatch, given, url):
    assert Client().url == "http://127.0.0.1:8080"
    assert Client(given).url == url
    monkeypatch.setenv("CORBA_URL", given)
    assert (Client().url, Client("other:1").url) == (url, "http://other:1")


@pytest.mark.parametrize("url", ["ftp://host", "http://", "host:port", "a b:1", "http://[::1", "a..b", "me:pw@host"])
def test_what_is_no_url_is_refused_without_showing_a_password(url):
    with pytest.raises(InputError, match=r"^url: ") as raised:
        Client(url)
    assert "pw" not in str(raised.value)


def test_the_token_comes_from_an_argument_a_file_or_the_environment(tmp_path, monkeypatch):
    (file := tmp_path / "token").write_bytes(f"\ufeff{TOKEN}\r\n".encode())
    with serving(FakeService(), token=TOKEN) as url:
        for call in (Client(url).health, Client(url).topology, Client(url, "wrong").health):
            with pytest.raises(RefusedError, match="token") as raised:
                call()
            assert raised.value.status == 401
        clients = [Client(url, TOKEN), Client(url, token_file=file)]
        monkeypatch.setenv("CORBA_TOKEN_FILE", str(file))
        clients.append(Client(url))
        monkeypatch.setenv("CORBA_TOKEN_FILE", "missing")
        with pytest.raises(InputError, match="missing: cannot read"):
            Client(url)
        monkeypatch.setenv("CORBA_TOKEN", TOKEN)
        clients.append(pickle.loads(pickle.dumps(Client(url))))
        assert [client.health()["version"] for client in clients] == ["1"] * 4


def test_a_token_cannot_carry_a_header():
    with pytest.raises(InputError, match="one word"):
        Client(token="a\r\nOrigin: b")


def test_tls_is_checked_against_the_ca_file(tmp_path):
    tls = issue_certificate(tmp_path)
    with serving(FakeService(), tls=tls) as url:
        assert Client(url, ca_file=tls[0]).status("7")["id"] == "7"
        with pytest.raises(NoControllerError, match=r"cannot trust .*CORBA_CA_FILE"):
            Client(url).health()
        with pytest.raises(NoControllerError, match="write https://"):
            Client(url.replace("https", "http"), retries=0).health()
        with pytest.raises(InputError, match=r"key\.pem: cannot be read"):
            Client(url, ca_file=tls[1]).health()


def test_proxy_settings_are_ignored(monkeypatch):
    with serving(FakeService()) as gone:
        pass
    for name in ("http_proxy", "HTTP_PROXY", "all_proxy"):
        monkeypatch.setenv(name, gone)
    monkeypatch.setenv("no_proxy", "")
    with serving(FakeService()) as url:
        assert Client(url).health()["status"] == "ok"


def test_a_retry_repeats_its_idempotency_key_and_a_new_call_does_not():
    service = FakeService()
    service.failures = [RefusalError(503, "busy")] * 2
    with serving(service) as url:
        Client(url).submit(FLOWS)
        Client(url).submit(FLOWS)
    first, *retries, other = (call[-1] for call in service.calls)
    assert retries == [first, first] and other != first


def test_a_busy_controller_is_waited_for_until_the_timeout_and_a_degraded_one_is_not(monkeypatch):
    monkeypatch.setattr(problems, "_RETRY_AFTER_S", 0.01)
    with serving(service := FakeService()) as url:
        service.failures = [BusyError("busy")] * 5
        assert Client(url, retries=1).submit(FLOWS)["id"] == "7"
        for failure, retries in (BusyError("busy"), 0), (RefusalError(503, "degraded"), 1):
            service.failures = [failure] * (retries + 1)
            with pytest.raises(RefusedError, match=failure.cause):
                Client(url, retries=retries).submit(FLOWS)
        monkeypatch.setattr(problems, "_RETRY_AFTER_S", 61)
        service.failures = [BusyError("busy")]
        with pytest.raises(RefusedError, match="busy") as raised:
            Client(url, timeout_s=60).submit(FLOWS)
    assert pickle.loads(pickle.dumps(raised.value)).retry_after_s == 61


def test_a_refusal_is_not_retried_and_names_the_field():
    service = FakeService()
    service.failures = [RefusalError(409, "clashes", "flows[0]")]
    with serving(service) as url, pytest.raises(RefusedError, match=r"^flows\[0\]: clashes$") as raised:
        Client(url).submit(FLOWS)
    copy = pickle.loads(pickle.dumps(raised.value))
    assert (copy.status, copy.field, len(service.calls)) == (409, "flows[0]", 1)


def test_a_silent_controller_times_out():
    service = FakeService()
    service.solved.clear()
    with serving(service) as url:
        with pytest.raises(NoControllerError, match=f"no answer in time from a controller at {url}"):
            Client(url, timeout_s=0.2).plan(FLOWS)
        service.solved.set()


def test_another_server_is_not_taken_for_a_controller():
    with HTTPServer(("127.0.0.1", 0), BaseHTTPRequestHandler) as other:
        threading.Thread(target=other.handle_request).start()
        with pytest.raises(NoControllerError, match="something else answers there"):
            Client(f"127.0.0.1:{other.server_port}").health()
