"""What needs neither root nor a switch."""

import socket
from contextlib import contextmanager
from queue import SimpleQueue

import pytest

from controller.openflow.match import FlowMatch
from controller.ports import ovsdb
from controller.ports.keeper import PortKeeper
from controller.ports.messages import Interface, PortFacts, PortQueues, Queue, QueuesApplied
from topology.links import Port

PORT = Port(1, 1)
INTERFACE = Interface("corba-absent", "02:00:00:00:00:01")


@contextmanager
def running_keeper(*addresses):
    reports = SimpleQueue()
    keeper = PortKeeper(addresses, reports.put)
    keeper.start()
    yield keeper, lambda: reports.get(timeout=30)
    keeper.stop()


@pytest.mark.parametrize("linux", [True, False])
def test_every_one_of_many_remote_ports_is_reported_once(linux, monkeypatch, caplog):
    if not linux:
        monkeypatch.delattr(socket, "AF_NETLINK", raising=False)
    ports = {Port(dpid, number): INTERFACE for dpid in range(100) for number in range(50)}
    with running_keeper() as (keeper, next_report):
        keeper.watch(ports)
        heard = []
        while len(heard) < len(ports):
            heard += next_report().facts.items()
        assert heard == [(port, PortFacts()) for port in ports]
        keeper.watch(ports)
        keeper.want(7, {PORT: PortQueues(1e9, {1000: Queue(1000, FlowMatch("10.0.0.1", "10.0.0.2", "udp", 1, 2))})})
        assert next_report() == QueuesApplied(7, {PORT: "no OVSDB server is configured"})
    assert not caplog.records


@pytest.mark.parametrize(
    ("answer", "why"),
    [
        (b"", "timed out"),
        (b"HTTP/1.1 400 Bad Request\r\n", "Protocol error"),
        (b"\xff\xfe", "can't decode"),
        (b'{"id": "monitor", "result": null, "error": "unknown database"}', "no Open_vSwitch database"),
    ],
)
def test_a_server_that_is_not_ovsdb_is_a_warning(answer, why, monkeypatch, caplog):
    monkeypatch.setattr(ovsdb, "SILENCE_S", 30 if answer else 0.2)
    server = socket.create_server(("127.0.0.1", 0))
    with server, running_keeper(f"tcp:127.0.0.1:{server.getsockname()[1]}") as (keeper, next_report):
        keeper.watch({PORT: INTERFACE})
        with server.accept()[0] as client:
            client.sendall(answer)
            assert why in next_report().facts[PORT].no_queues
    assert [record.levelname for record in caplog.records] == ["WARNING"]
