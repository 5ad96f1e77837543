"""One host's part of a job, which knows nothing of CoRBA. It prints when its last byte had arrived.

Its argument is JSON: the congestion control, and each flow's address, port, bytes, delay and stall. A line starts it.
"""

import fcntl
import json
import socket
import sys
import termios
import time
from concurrent.futures import ThreadPoolExecutor

_PIECE = bytes(1 << 16)


def send(tcp: str, address: str, port: int, size_bytes: int, late_s: float, stall_s: float) -> None:
    time.sleep(late_s)
    with socket.socket() as sock:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, tcp.encode())
        sock.connect((address, port))
        write(sock, size_bytes // 2)
        while stall_s and any(fcntl.ioctl(sock, termios.TIOCOUTQ, bytes(4))):  # or its buffer would go on sending
            time.sleep(0.02)
        time.sleep(stall_s)
        write(sock, size_bytes - size_bytes // 2)
        sock.shutdown(socket.SHUT_WR)
        if int(sock.recv(20)) != size_bytes:
            raise ConnectionError("the receiver got another number of bytes")


def write(sock: socket.socket, size_bytes: int) -> None:
    for start in range(0, size_bytes, len(_PIECE)):
        sock.sendall(_PIECE[: size_bytes - start])


if __name__ == "__main__":
    tcp, flows = json.loads(sys.argv[1])
    print("ready", flush=True)
    input()
    with ThreadPoolExecutor(len(flows)) as threads:
        list(threads.map(lambda flow: send(tcp, *flow), flows))
    print(time.monotonic())
