"""A real controller on loopback that has a large network from a file, and agents that are only sockets."""

import json
import os
import resource
import selectors
import socket
import threading
import time
from contextlib import suppress
from ipaddress import IPv4Address

from corba.agent import protocol
from corba.client import Client
from corba.client.endpoint import Endpoint
from tests.controller.live import LiveController
from topology.generators import switch

HELLO = {"revision": 0, "marks": True, "orders": True, "note": None, "flows": []}
_RACK = 40


def address_of(number):
    return str(IPv4Address("10.0.0.1") + number)


def allow_files():
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


class StatedController(LiveController):
    """Racks of 40 hosts of 10 Gbit/s, under four spines."""

    def __init__(self, folder, hosts, backend="os-ken", **options):
        links = [f"{address_of(number)},leaf{number // _RACK},10 Gbps" for number in range(hosts)]
        links += [f"leaf{leaf},spine{spine},100 Gbps" for leaf in range(-(-hosts // _RACK)) for spine in range(4)]
        (network := folder / "network.csv").write_text("\n".join(["source,target,capacity", *links]))
        super().__init__(folder, switch(2), backend, network_file=network, **options)
        token = options["api_token_file"].read_text() if "api_token_file" in options else None
        self.url = self.url.replace("http", "https") if (chain := options.get("api_tls_cert")) else self.url
        self.client, self.endpoint = Client(self.url, token, ca_file=chain), Endpoint(self.url, token, chain, 10, 0)

    def __enter__(self):
        try:
            self.start()
            self.wait_for(lambda health: health["settled"])
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        self._loop.close()


class Simulated:
    """Agents that are only sockets. Each confirms its orders, and reports that all its flows are sending."""

    def __init__(self, live: StatedController) -> None:
        self.lost = 0
        self._live = live
        self._selector = selectors.DefaultSelector()
        threading.Thread(target=self._run, daemon=True).start()

    def add(self, number: int) -> None:
        sock, _ = self._live.endpoint.dial(protocol.PATH.format(id=address_of(number)), protocol.PROTOCOL)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        state = {"revision": 0, "period_s": 0.0, "flows": set(), "due_s": 0.0, "unread": b""}
        self._selector.register(sock, selectors.EVENT_READ, state)

    def _run(self) -> None:
        started_s = swept_s = time.monotonic()
        while True:
            due = [key for key, _ in self._selector.select(0.02) if self._read(key)]
            if (now_s := time.monotonic()) - swept_s > 0.05:
                swept_s = now_s
                with suppress(RuntimeError):  # one was added meanwhile
                    due += [key for key in self._selector.get_map().values() if key.data["due_s"] <= now_s]
            for _, descriptor, _, state in due:
                count = {"acked_bytes": round((now_s - started_s) * 1e7), "backlog_bytes": 10**6, "earlier_bytes": 0}
                count |= {"is_whole": True, "connections": "open", "has_reopened": False, "quiet_s": 0}
                flows = [{"id": key, **count} for key in state["flows"]]
                with suppress(OSError):
                    os.write(
                        descriptor, json.dumps(HELLO | {"revision": state["revision"], "flows": flows}).encode() + b"\n"
                    )
                state["due_s"] = now_s + (min(state["period_s"], protocol.BEAT_S) if flows else protocol.IDLE_BEAT_S)

    def _read(self, key: selectors.SelectorKey) -> bool:
        state, data, before = key.data, b"", key.data["revision"]
        with suppress(OSError):
            data = os.read(key.fd, 1 << 16)
        if not data:
            self.lost += 1
            self._selector.unregister(key.fileobj)
        *lines, state["unread"] = (state["unread"] + data).split(b"\n")
        for orders in map(json.loads, lines):
            state["flows"] = (state["flows"] | {flow["id"] for flow in orders.get("flows", ())}) - {
                *orders.get("ended", ())
            }
            state["revision"], state["period_s"] = orders["revision"], orders.get("period_s", 0)
        return state["revision"] != before
