"""What a local interface's driver says of its speed. Open vSwitch 3.1 passes on only a few speeds, and not 25G."""

import array
import fcntl
import socket
import struct

_SIOCETHTOOL = 0x8946
_GET_SETTINGS, _GET_DRIVER = 1, 3
_ANSWER_BYTES = 256
_SPEED = struct.Struct("12xH14xH")  # in Mbit/s: the low half and the high
_UNKNOWN_MBPS = (0, 0xFFFF, 0xFFFFFFFF)
_VIRTUAL_DRIVERS = (b"veth", b"tun", b"openvswitch")


def read_speed(name: str) -> tuple[float | None, bool]:
    """The interface's speed in bit/s if it has one, and whether it is virtual."""
    low, high = _SPEED.unpack_from(_ask(name, _GET_SETTINGS))
    mbps, driver = high << 16 | low, _ask(name, _GET_DRIVER)[4:36].partition(b"\0")[0]
    return None if mbps in _UNKNOWN_MBPS else mbps * 1e6, driver in _VIRTUAL_DRIVERS


def _ask(name: str, command: int) -> bytes:
    """The driver's answer, or zeros if it has none."""
    answer = array.array("B", struct.pack("I", command).ljust(_ANSWER_BYTES, b"\0"))
    try:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
            fcntl.ioctl(sock, _SIOCETHTOOL, struct.pack("16sP16x", name.encode(), answer.buffer_info()[0]))
    except OSError:
        return bytes(_ANSWER_BYTES)
    return answer.tobytes()
