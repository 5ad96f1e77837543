"""The agents' connections to a real controller, under both libraries."""

import json
import socket
import ssl
import time
from contextlib import ExitStack, suppress
from http.client import HTTPConnection

import pytest

from controller.api.cheroot_server import MAX_CONNECTIONS
from controller.api.openapi import openapi_document
from corba.agent.link import read_orders
from corba.agent.protocol import MOST_COUNTS, PATH, PROTOCOL
from corba.client import Client, RefusedError
from corba.client.endpoint import Endpoint
from corba.errors import CorbaError
from tests.agents.simulated import HELLO, StatedController, address_of, allow_files
from tests.controller.api.certificates import issue_certificate
from tests.testbed import eventually

pytestmark = pytest.mark.process

HOSTS = MAX_CONNECTIONS + 10
COUNT = {"id": 1, "acked_bytes": 0, "backlog_bytes": 0, "earlier_bytes": 0, "is_whole": True}
COUNT |= {"connections": "open", "has_reopened": False, "quiet_s": 0}


@pytest.fixture(scope="module", params=["os-ken", "ryu"])
def live(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("controller")
    (token := folder / "token").write_text("open-sesame")
    with StatedController(folder, HOSTS, request.param, api_token_file=token) as controller:
        yield controller
    assert not controller.faults(), controller.log()


def line(document):
    return json.dumps(document).encode() + b"\n"


def dial(endpoint, number=0):
    sock, _ = endpoint.dial(PATH.format(id=address_of(number)), PROTOCOL)
    return sock


def lines_until_closed(sock):
    found = []
    with sock, sock.makefile("rb") as lines, suppress(ConnectionResetError):
        found.extend(map(json.loads, lines))
    return found


def complete_a_flow(client, endpoint):
    with dial(endpoint) as sock, sock.makefile("rb") as lines:
        sock.sendall(line(HELLO))
        assert read_orders(next(lines)).dscp == (31, 27, 23, 19, 15, 11, 7)
        coflow = client.submit([{"src": address_of(0), "dst": address_of(1), "size": 10**6, "dst_port": 5001}])
        orders = read_orders(next(lines))
        ((flow_id, flow),) = orders.flows.items()
        assert (flow.match, flow.is_new) == ((address_of(1), "tcp", None, 5001), True)
        count = COUNT | {"id": flow_id, "acked_bytes": 10**6, "a later key": 1}
        sock.sendall(line(HELLO | {"revision": orders.revision, "flows": [count]}))
        eventually(lambda: client.status(coflow["id"])["state"] == "completed", 2)


def test_an_agent_is_given_its_flows_and_ends_them_and_no_openflow_port_is_open(live):
    complete_a_flow(live.client, live.endpoint)
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", live.openflow_port))


@pytest.mark.parametrize("backend", ["os-ken", "ryu"])
def test_it_works_over_tls(tmp_path, backend):
    chain, key = issue_certificate(tmp_path)
    with StatedController(tmp_path, 2, backend, api_tls_cert=chain, api_tls_key=key) as live:
        complete_a_flow(live.client, live.endpoint)
        with dial(live.endpoint) as sock:
            assert isinstance(sock, ssl.SSLSocket)
        with pytest.raises(CorbaError, match="cannot trust"):
            dial(Endpoint(live.url, None, None, 5, 0))
    assert not live.faults(), live.log()


@pytest.mark.parametrize(
    ("token", "address", "version", "status"),
    [
        ("wrong", address_of(0), PROTOCOL, 401),
        ("open-sesame", address_of(0), "corba-agent/2", 426),
        ("open-sesame", "10.250.0.1", PROTOCOL, 404),
        ("open-sesame", "h1", PROTOCOL, 404),
    ],
)
def test_a_request_to_be_an_agent_can_be_refused(live, token, address, version, status):
    with pytest.raises(RefusedError) as refused:
        Endpoint(live.url, token, None, 5, 0).dial(PATH.format(id=address), version)
    assert refused.value.status == status


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"\xff\x00 not JSON\n", "report: Invalid JSON"),
        (b"[" * 10_000 + b"\n", "report: Invalid JSON"),
        (line(HELLO | {"flows": [COUNT | {"acked_bytes": -1}]}), "report.flows[0].acked_bytes"),
        (line(HELLO | {"flows": [COUNT | {"quiet_s": float("nan")}]}), "report.flows[0].quiet_s"),
        (line(HELLO | {"flows": [COUNT] * (MOST_COUNTS + 1)}), "report.flows"),
        (b" " * 70_000, "over the limit of 65,536 bytes"),
        (line(HELLO) * 300, "over 40 reports a second"),
    ],
    ids=["binary", "deep", "negative", "nan", "many", "huge", "frequent"],
)
def test_a_bad_report_is_refused_with_its_cause_and_harms_nothing(live, data, words):
    sock = dial(live.endpoint, 2)
    sock.sendall(data)
    assert words in lines_until_closed(sock)[-1]["refusal"]
    health = live.client.health()
    assert (health["status"], words in health["warnings"][0]) == ("ok", True)
    complete_a_flow(live.client, live.endpoint)


def test_agents_do_not_use_up_the_connections_of_clients(live):
    allow_files()
    with ExitStack() as sockets:
        agents, beat_s = [], time.monotonic()
        for number in range(HOSTS):
            agents.append(sockets.enter_context(dial(live.endpoint, number)))
            is_due = time.monotonic() - beat_s > 1 or number == HOSTS - 1
            for sock in agents if is_due else agents[-1:]:
                sock.sendall(line(HELLO | {"revision": 1}))
            beat_s = time.monotonic() if is_due else beat_s
        eventually(lambda: live.client.health()["agents"] == HOSTS, 4)
        client = HTTPConnection(live.url.removeprefix("http://"), timeout=2)
        client.request("GET", "/healthz")
        assert client.getresponse().headers["Connection"] != "close"
        client.close()
    eventually(lambda: Client(live.url, "open-sesame").health()["agents"] == 0)


def test_the_protocol_is_in_the_openapi_document():
    document = openapi_document(needs_token=True)
    upgraded = document["paths"][PATH]["get"]["responses"]["101"]
    assert PROTOCOL in upgraded["description"]
    assert set(document["components"]["schemas"]["FlowCount"]["required"]) == COUNT.keys()


@pytest.mark.parametrize(
    "change",
    [{"dst": "10.0.0.1 }; flush ruleset"}, {"dst_port": "80"}, {"dscp": 64}, {"protocol": "sctp"}, {"id": None}],
)
def test_the_agent_takes_nothing_from_the_controller_but_addresses_and_numbers(change):
    order = {"id": 1, "dst": "10.0.0.1", "protocol": "tcp", "src_port": None, "dst_port": 80, "dscp": 7, "is_new": True}
    assert read_orders(line({"revision": 1, "flows": [order]})).flows[1].dscp == 7
    with pytest.raises(CorbaError, match="orders cannot be read"):
        read_orders(line({"revision": 1, "flows": [order | change]}))
