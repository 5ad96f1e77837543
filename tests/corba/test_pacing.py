import socket
import struct
import sys
import threading
import time

import pytest

from corba.pacing import PAUSED_PACE_BPS, pace, socket_pace_bps
from tests.testbed import eventually

TCP_CC_INFO = 26

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux paces sockets")


def pace_of(sock):
    """What the kernel holds, in bit/s; None for no limit."""
    raw = sock.getsockopt(socket.SOL_SOCKET, 47, 8)
    return None if set(raw) == {255} else 8 * struct.unpack("L", raw)[0]


@pytest.mark.parametrize(
    ("asked_bps", "held_bps"),
    [(8e6, 8e6), (400e9, 400e9), (0, PAUSED_PACE_BPS), (0.5, 8), (None, None), (float("inf"), None)],
)
def test_the_kernel_gets_the_pace_in_bytes_and_never_0(asked_bps, held_bps):
    with socket.socket() as sock:
        pace(sock, 1e3)
        pace(sock, asked_bps)
        assert pace_of(sock) == held_bps


@pytest.mark.parametrize("pace_bps", [-1, float("nan")])
def test_what_is_no_rate_is_refused(pace_bps):
    with socket.socket() as sock, pytest.raises(ValueError, match="pace_bps"):
        pace(sock, pace_bps)


def test_a_paused_socket_holds_its_bytes_back_until_it_resumes():
    with socket.create_server(("127.0.0.1", 0)) as listener, socket.socket() as sender:
        sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1448)
        pace(sender, 0)
        sender.connect(listener.getsockname())
        with listener.accept()[0] as receiver, receiver.makefile("rb") as stream:
            threading.Thread(target=sender.sendall, args=[bytes(300_000)], daemon=True).start()
            time.sleep(0.3)
            assert len(receiver.recv(300_000, socket.MSG_PEEK)) < 50_000
            pace(sender, 1e9)
            assert len(stream.read(300_000)) == 300_000


@pytest.mark.parametrize(
    ("first_bps", "then_bps", "forgets"), [(0, 1e6, True), (0, 1e9, True), (0, None, True), (1e6, 1e9, False)]
)
def test_bbr_forgets_the_rate_that_it_learned_when_a_pause_ends(first_bps, then_bps, forgets):
    def learned_rate():
        return struct.unpack("Q", sender.getsockopt(socket.IPPROTO_TCP, TCP_CC_INFO, 8))[0]

    with socket.create_server(("127.0.0.1", 0)) as listener, socket.socket() as sender:
        try:
            sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"bbr")
        except OSError:
            pytest.skip("needs BBR")
        sender.connect(listener.getsockname())
        sender.sendall(b"x")
        eventually(learned_rate)
        for _ in range(2):
            pace(sender, socket_pace_bps({"pace_bps": first_bps, "enforced_by": ["meter"]}))
        assert learned_rate()
        pace(sender, then_bps)
        assert sender.getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, 4) == b"bbr\0"
        assert (not learned_rate(), pace_of(sender)) == (forgets, then_bps)


def test_another_system_warns_and_sends_unpaced(monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    with socket.socket() as sock, pytest.warns(RuntimeWarning, match="only Linux"):
        pace(sock, 8e6)


def test_only_a_flow_that_no_switch_holds_is_paused_at_its_socket():
    assert socket_pace_bps({"pace_bps": 5e4, "enforced_by": ["meter"]}) == 5e4
    assert socket_pace_bps({"pace_bps": 0, "enforced_by": []}) == 0
    assert 65536 * 8 / socket_pace_bps({"pace_bps": 0, "enforced_by": ["meter"]}) < 0.3
