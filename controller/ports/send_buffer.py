"""The one socket through which the userspace datapath sends.

Its buffer is charged for each packet that waits in any port's queue, and by default holds about 90. Once it is full,
every port drops packets whatever their priority, so queues that borrow must then be very short.
"""

import socket
import struct
from contextlib import suppress

from corba.linux.netlink import HEADER_BYTES, ask_for_all, unpack_attributes

_AMPLE_BYTES = 4 << 20
_SOCK_DIAG, _BY_FAMILY = 4, 20
_REQUEST = struct.Struct("B7xI8x")  # the family, and what to show
_SOCKET = struct.Struct("xBH12x")  # its type, and the protocol that it receives
_SHOW_MEMORY, _MEMORY = 0x10, 6
_SEND_BUFFER = struct.Struct("12xI")


def is_send_buffer_scarce() -> bool:
    """True unless the kernel shows an ample buffer on a raw packet socket that only sends, as Open vSwitch's does."""
    with suppress(OSError), socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _SOCK_DIAG) as diagnosis:
        for message in ask_for_all(diagnosis, _BY_FAMILY, _REQUEST.pack(socket.AF_PACKET, _SHOW_MEMORY)):
            memory = unpack_attributes(message, HEADER_BYTES + _SOCKET.size)[_MEMORY]
            only_sends = _SOCKET.unpack_from(message, HEADER_BYTES) == (socket.SOCK_RAW, 0)
            if only_sends and _SEND_BUFFER.unpack_from(memory)[0] >= _AMPLE_BYTES:
                return False
    return True
