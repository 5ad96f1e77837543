import json
import select
import socket

import pytest

from controller.ports.ovsdb import SILENCE_S, Connection


@pytest.fixture
def pair():
    """A connection that has asked for the tables at time 0, and the server's end of it."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        connection = Connection(f"tcp:127.0.0.1:{listener.getsockname()[1]}")
        connection.poll(0)
        with listener.accept()[0] as server:
            connection.poll(0)
            assert json.loads(server.recv(1 << 16))["method"] == "monitor"
            yield connection, server
        connection.close()


def deliver(connection, server, data):
    server.sendall(data)
    select.select([connection.socket], [], [], 10)
    return connection.poll(0)


def test_a_message_may_be_cut_anywhere_even_inside_a_character(pair):
    connection, server = pair
    row = {"name": "pört}", "interfaces": ["uuid", "4c"], "qos": ["set", []]}
    reply = json.dumps({"id": "monitor", "result": {"Port": {"9e": {"new": row}}}}, ensure_ascii=False).encode()
    server.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    changes = [change for byte in reply for change in deliver(connection, server, bytes([byte]))]
    assert changes == [("Port", {"name": "pört}", "interfaces": ["4c"], "qos": []})]


def test_a_pause_of_our_own_is_not_blamed_on_the_server(pair):
    connection, server = pair
    deliver(connection, server, b'{"id": "monitor", "result": {}}')
    connection.poll(100 * SILENCE_S)
    assert connection.live
    assert json.loads(server.recv(1 << 16))["method"] == "echo"
    connection.poll(102 * SILENCE_S)
    assert "timed out" in connection.away
