"""Makes a real switch accept meters and ignore them, by standing between it and the controller."""

import socket
import struct
import threading
from contextlib import suppress

from mininet_scripts.building import OPENFLOW_PORT

METER_MOD, MULTIPART_REPLY, METER_CONFIG = 29, 19, 10
LAXITY = 1000  # the switch holds each rate times this, and seems to hold the rate


def ignore_meters(bed, bridge):
    listener = socket.create_server(("127.0.0.1", 0))

    def serve():
        with listener, listener.accept()[0] as switch, socket.create_connection(("127.0.0.1", OPENFLOW_PORT)) as far:
            threading.Thread(target=_pass_on, args=[far, switch], daemon=True).start()
            _pass_on(switch, far)

    threading.Thread(target=serve, daemon=True).start()
    bed.ovs.vsctl("set-controller", bridge, f"tcp:127.0.0.1:{listener.getsockname()[1]}")


def _pass_on(source, sink):
    with suppress(OSError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while head := source.recv(8, socket.MSG_WAITALL):
            rest = int.from_bytes(head[2:4]) - 8
            message = bytearray(head + (source.recv(rest, socket.MSG_WAITALL) if rest else b""))
            if message[1] == METER_MOD and len(message) > 16:
                _scale(message, 20, LAXITY)
            elif message[1] == MULTIPART_REPLY and int.from_bytes(message[8:10]) == METER_CONFIG:
                for start in range(16, len(message), 24):  # each of ours has one band
                    _scale(message, start + 12, 1 / LAXITY)
            sink.sendall(message)


def _scale(message, offset, factor):
    struct.pack_into("!I", message, offset, round(struct.unpack_from("!I", message, offset)[0] * factor))
