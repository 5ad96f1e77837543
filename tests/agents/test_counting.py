"""The agent's counts, from real sockets on loopback."""

import socket
import struct
import time

import pytest

from corba.agent.counting import Counter
from corba.agent.protocol import Match
from corba.linux.sock_diag import SockDiag
from tests.testbed import eventually

pytestmark = pytest.mark.skipif(not hasattr(socket, "AF_NETLINK"), reason="needs Linux")

SRC, DST = "127.0.0.2", "127.0.0.3"


class Host:
    def __init__(self):
        self.counter = Counter(SRC, SockDiag())
        self.listener = socket.create_server((DST, 0))
        self.port = self.listener.getsockname()[1]

    def follow(self, flow_id, *, src_port=None, any_port=False, ended=()):
        match = Match(DST, "tcp", src_port, None if any_port else self.port)
        return self.counter.change({flow_id: (match, True)}, ended, time.monotonic())

    def connect(self, family=socket.AF_INET):
        prefix, sender = "::ffff:" * (family == socket.AF_INET6), socket.socket(family)
        sender.bind((prefix + SRC, 0))
        sender.connect((prefix + DST, self.port))
        return sender, self.listener.accept()[0]

    def expect(self, flow_id, **wanted):
        deadline_s = time.monotonic() + 5
        while True:
            self.counter.read(now_s := time.monotonic())
            count = self.counter.tallies[flow_id].count(flow_id, now_s)
            if count.items() >= wanted.items():
                return count
            assert now_s < deadline_s, count
            time.sleep(0.01)


@pytest.fixture
def host():
    with (made := Host()).listener:
        yield made


def deliver(sender, receiver, size):
    for start in range(0, size, 30_000):
        sender.sendall(piece := bytes(min(30_000, size - start)))
        receiver.recv(len(piece), socket.MSG_WAITALL)


@pytest.mark.parametrize("family", [socket.AF_INET, socket.AF_INET6])
def test_payload_is_counted_to_the_byte_on_connections_that_last_and_that_nobody_saw_open(host, family):
    host.follow(1)
    host.expect(1, connections="none", acked_bytes=0)
    sender, receiver = host.connect(family)
    with sender, receiver:
        deliver(sender, receiver, 123_456)
        host.expect(1, connections="open", acked_bytes=123_456, backlog_bytes=0)
    host.expect(1, connections="closed", acked_bytes=123_456, has_reopened=False, is_whole=True)
    for _ in range(50):
        sender, receiver = host.connect(family)
        with sender, receiver:
            deliver(sender, receiver, 1000)
    host.expect(1, connections="closed", acked_bytes=173_456, has_reopened=True, is_whole=True)


def test_bytes_go_to_the_most_specific_flow_and_only_from_when_it_began(host):
    (first, first_end), (second, second_end) = host.connect(), host.connect()
    with first, first_end, second, second_end:
        deliver(first, first_end, 5000)
        eventually(lambda: struct.unpack_from("Q", first.getsockopt(6, socket.TCP_INFO, 128), 120)[0] > 5000)
        host.follow(1)
        host.follow(2, src_port=second.getsockname()[1])
        deliver(first, first_end, 100)
        deliver(second, second_end, 20)
        host.expect(1, acked_bytes=100, earlier_bytes=5000)
        host.expect(2, acked_bytes=20, earlier_bytes=0)
        assert host.follow(3, ended=[1])[1].acked_bytes == 100
        deliver(first, first_end, 3)
        host.expect(3, acked_bytes=3, earlier_bytes=5100)


@pytest.mark.parametrize("closes", [True, False])
def test_what_a_receiver_does_not_read_is_backlog_and_a_reset_is_no_end(host, closes):
    host.follow(1)
    sender, receiver = host.connect()
    with sender:
        sender.setblocking(False)
        written = sender.send(bytes(10**8))
        count = host.expect(1, connections="open")
        assert count["backlog_bytes"] > 0
        assert count["acked_bytes"] + count["backlog_bytes"] == pytest.approx(written, abs=1)
        receiver.close()
        if closes:
            sender.close()
        assert host.expect(1, connections="reset", backlog_bytes=0)["acked_bytes"] < written


def test_a_connection_that_has_ended_counts_though_its_program_keeps_the_socket(host):
    host.follow(1)
    sender, receiver = host.connect()
    with sender:
        with receiver:
            deliver(sender, receiver, 1000)
            host.expect(1, acked_bytes=1000)
            deliver(sender, receiver, 500)
            sender.shutdown(socket.SHUT_WR)
        assert sender.recv(1) == b""
        host.expect(1, connections="closed", is_whole=False)
    host.expect(1, connections="closed", acked_bytes=1500, is_whole=True)


def test_a_socket_that_ended_before_the_flow_began_is_not_its_own(host):
    sender, receiver = host.connect()
    with receiver:
        deliver(sender, receiver, 1000)
        sender.shutdown(socket.SHUT_WR)
    assert sender.recv(1) == b""
    time.sleep(0.5)
    host.follow(1)
    sender.close()
    time.sleep(0.1)
    host.expect(1, connections="none", acked_bytes=0)
