"""What a registered job does to other traffic, on real Open vSwitch. Run it as root.

python -m benchmarks.bystanders [ENFORCEMENT ...] [--runs 3] [--tcp cubic]

Three senders fill a host's link. A fourth host pings that host and makes small requests of it, first alone and then
beside a bulk copy of its own. The figures in brackets are ratios to the same with the senders unregistered.
"""

import argparse
import multiprocessing
import re
import socket
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from statistics import fmean, median
from typing import TYPE_CHECKING

from corba.coflow import Flow
from mininet_scripts.layout import Layout
from mininet_scripts.namespaces import enter_namespaces
from topology.generators import switch

if TYPE_CHECKING:
    from mininet_scripts.emulation import Emulation

_LAYOUT = Layout(switch(5, 10e6))
*_SENDERS, _BYSTANDER, _TARGET = _LAYOUT.hosts
_ENDLESS_BYTES, _REQUEST_BYTES = 10**9, 1000
_WARM_S, _SPAN_S = 2.0, 6.0

Samples = dict[str, list[float]]


def _echo(listener: socket.socket) -> None:
    def answer(connection: socket.socket) -> None:
        with connection, suppress(OSError):
            connection.sendall(connection.recv(_REQUEST_BYTES, socket.MSG_WAITALL))

    with suppress(OSError):
        while True:
            threading.Thread(target=answer, args=[listener.accept()[0]], daemon=True).start()


def _watch(emulation: "Emulation", server: tuple[str, int]) -> tuple[list[float], list[float]]:
    """The milliseconds of pings, and of requests that each open a connection."""
    ping = emulation.net[_BYSTANDER].popen(["ping", "-i", "0.05", "-w", f"{_SPAN_S:.0f}", server[0]], text=True)
    requests_ms, until_s = [], time.monotonic() + _SPAN_S
    while time.monotonic() < until_s:
        with emulation.open_socket(_BYSTANDER) as client:
            started_s = time.monotonic()
            client.connect(server)
            client.sendall(bytes(_REQUEST_BYTES))
            client.recv(_REQUEST_BYTES, socket.MSG_WAITALL)
            requests_ms.append(1000 * (time.monotonic() - started_s))
        time.sleep(0.05)
    return [*map(float, re.findall(r"time=([\d.]+)", ping.communicate()[0]))], requests_ms


def measure(enforcement: str | None, tcp: str) -> Samples:
    """With no `enforcement`, the senders do not register. It needs namespaces of its own."""
    from mininet_scripts.emulation import Emulation

    with Emulation(_LAYOUT, options={"enforcement": enforcement or "meters"}) as emulation:
        listener = emulation.open_socket(_TARGET)
        listener.bind((_LAYOUT.address(_TARGET), 80))
        listener.listen()
        threading.Thread(target=_echo, args=[listener], daemon=True).start()
        flows = [Flow(sender, _TARGET, _ENDLESS_BYTES) for sender in _SENDERS]
        emulation.send(flows, register=bool(enforcement), paced=False, congestion_control=tcp)
        time.sleep(_WARM_S)
        samples = dict(zip(["ping, ms", "request, ms"], _watch(emulation, listener.getsockname()), strict=True))
        copy = emulation.send([Flow(_BYSTANDER, _TARGET, _ENDLESS_BYTES)], register=False, congestion_control=tcp)
        started_s = time.monotonic()
        samples["ping beside the copy"], samples["request beside it"] = _watch(emulation, listener.getsockname())
        return samples | {"copy, Mbit/s": [8e-6 * copy.received_bytes[0] / (time.monotonic() - started_s)]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ways", nargs="*", metavar="ENFORCEMENT", default=["auto", "meters", "priorities"])
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--tcp", default="cubic")
    options = parser.parse_args()
    pooled: dict[str | None, Samples] = {}
    for enforcement in None, *options.ways:
        samples = pooled[enforcement] = {}
        for _ in range(options.runs):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), enter_namespaces) as process:
                for name, values in process.submit(measure, enforcement, options.tcp).result().items():
                    samples.setdefault(name, []).extend(values)
        print(enforcement or "unregistered")
        for name, values in samples.items():
            figures = (f"{of(values):.1f} ({of(values) / of(pooled[None][name]):.2f})" for of in (median, fmean))
            print("  {}: median {}, mean {}".format(name, *figures), flush=True)


if __name__ == "__main__":
    main()
