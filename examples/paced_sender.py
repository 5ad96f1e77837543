"""Send a coflow at the paces that the controller gives. It needs a controller, and hosts 10.0.0.1 and 10.0.0.9.

So that it runs anywhere, both flows go to a receiver on loopback. A job would connect to each flow's dst and dst_port.
"""

import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import corba

FLOWS = [
    corba.Flow("10.0.0.1", "10.0.0.9", 3_000_000, dst_port=5001),
    corba.Flow("10.0.0.1", "10.0.0.9", 1_000_000, dst_port=5002),
]


def receive(listener: socket.socket) -> None:
    with listener.accept()[0] as connection:
        while connection.recv(65536):
            pass


def send(position: int) -> str:
    with socket.create_server(("127.0.0.1", 0)) as listener, socket.create_connection(listener.getsockname()) as sock:
        threading.Thread(target=receive, args=[listener]).start()
        coflow.pace(sock, position)
        started_s, pace_bps = time.monotonic(), coflow.pace_bps(position)
        sock.sendall(bytes(FLOWS[position].size_bytes))
        sock.shutdown(socket.SHUT_WR)
        sock.recv(1)  # the receiver closes once it has every byte
    return f"flow {position}: paced to {pace_bps or 0:,.0f} bit/s, sent in {time.monotonic() - started_s:.3f} s"


with corba.Client().coflow(FLOWS) as coflow, ThreadPoolExecutor() as senders:
    print(*senders.map(send, range(len(FLOWS))), sep="\n")
print(f"coflow {coflow.id} is {coflow.status['state']}")
