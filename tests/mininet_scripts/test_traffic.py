import socket
import sys
import time

import pytest

from corba.coflow import Flow
from corba.errors import CorbaError
from mininet_scripts.traffic import Blast, Delays, Transfer
from topology.errors import InputError

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's loopback addresses and pacing")


def plain(_address, kind):
    return socket.socket(socket.AF_INET, kind)


class Corrupting(socket.socket):
    def send(self, data):
        return super().send(bytes(data[:-1]) + bytes([data[-1] ^ 1]))


@pytest.fixture
def port():
    with socket.create_server(("127.0.0.2", 0)) as probe:
        return probe.getsockname()[1]


def flows(port, *sizes):
    return [Flow("127.0.0.1", "127.0.0.2", size, dst_port=port) for size in sizes]


def test_flows_to_one_port_each_get_their_own_bytes(port):
    transfer = Transfer(flows(port, 3_000_000, 1, 0, 70_000), plain)
    transfer.start()
    assert transfer.wait(30) == max(transfer.finish_s) > 0
    assert transfer.received_bytes == [3_000_000, 1, 0, 70_000]


def test_flows_with_nothing_to_send_across_are_done_at_once(port):
    transfer = Transfer([*flows(port, 0), Flow("127.0.0.1", "127.0.0.1", 5, dst_port=port)], plain)
    transfer.start()
    assert transfer.wait(30) == 0


def test_one_wrong_bit_fails_the_transfer(port):
    transfer = Transfer(flows(port, 1000), lambda _address, kind: Corrupting(socket.AF_INET, kind))
    transfer.start()
    with pytest.raises(CorbaError, match="is not what was sent"):
        transfer.wait(30)


def test_a_sender_follows_a_change_of_pace(port):
    transfer = Transfer(flows(port, 20_000_000), plain)
    transfer.pace([2e6])
    transfer.start()
    assert not transfer.ends_within(0.5)
    transfer.pace([1e10])
    assert transfer.wait(30) < 30  # at the first pace it would take 80 s


def test_a_stopped_transfer_says_so_and_frees_its_port(port):
    transfer = Transfer(flows(port, 10**10), plain)
    transfer.pace([1e6])
    transfer.start()
    with pytest.raises(CorbaError, match="of its 10,000,000,000 bytes have arrived"):
        transfer.wait(0.1)
    transfer.stop()
    with pytest.raises(CorbaError, match="stopped"):
        transfer.wait()
    socket.create_server(("127.0.0.2", port)).close()


def test_a_late_sender_holds_up_no_other(port):
    transfer = Transfer(flows(port, 1000, 1000), plain, [Delays(late_s=600), Delays()])
    transfer.start()
    while transfer.finish_s[1] is None:
        time.sleep(0.01)
    assert transfer.received_bytes == [0, 1000]
    transfer.stop()


def test_a_stall_begins_when_half_has_arrived_and_not_when_it_was_written(port):
    sent = []

    class Watched(socket.socket):
        def send(self, data):
            sent.append((time.monotonic(), super().send(data)))
            return sent[-1][1]

    transfer = Transfer(flows(port, 1000), lambda _address, kind: Watched(socket.AF_INET, kind), [Delays(stall_s=0.1)])
    sender = transfer._senders[0]
    sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 1)  # keeps what is written in the buffer for 200 ms
    transfer.start()
    transfer.wait(30)
    (first_s, first_bytes), (second_s, second_bytes) = sent
    assert (first_bytes, second_bytes) == (500, 500)
    assert second_s - first_s > 0.25


def test_a_flow_of_one_byte_can_stall(port):
    transfer = Transfer(flows(port, 1), plain, [Delays(stall_s=0.05)])
    transfer.start()
    assert transfer.wait(30) >= 0.05


def test_senders_use_the_congestion_control_asked_for_or_say_that_there_is_none(port):
    opened = []

    def noted(address, kind):
        opened.append(plain(address, kind))
        return opened[-1]

    transfer = Transfer(flows(port, 1), noted, congestion_control="reno")
    assert opened[-1].getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, 16).rstrip(b"\0") == b"reno"
    transfer.stop()
    with pytest.raises(CorbaError, match='congestion control "rhino"'):
        Transfer(flows(port, 1), plain, congestion_control="rhino")


def test_a_port_in_use_is_named(port):
    with socket.create_server(("127.0.0.2", port)), pytest.raises(CorbaError, match=f"port {port} of 127.0.0.2"):
        Transfer(flows(port, 1), plain)


def test_a_blast_needs_a_rate():
    with pytest.raises(InputError, match="above 0"):
        Blast("127.0.0.1", "127.0.0.2", 0, plain)
