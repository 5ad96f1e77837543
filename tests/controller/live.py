"""The real controller in a process of its own, with fake switches that reach it over TCP on loopback."""

import asyncio
import os
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import Future
from contextlib import suppress
from itertools import count, islice
from pathlib import Path

import pytest

from corba.client import Client
from corba.errors import CorbaError
from tests.controller.fake_network import FakeNetwork
from topology.generators import fat_tree

COMMANDS = {"os-ken": ["corba-controller"], "ryu": ["ryu-manager", "controller.app"]}
_TURNS = count(os.getpid())


def free_port():
    """One that nothing takes before its user does: it is below the ephemeral ports, and in this worker's own range."""
    first = 20_000 + 1000 * int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
    for turn in islice(_TURNS, 1000):
        with suppress(OSError), socket.create_server(("127.0.0.1", first + turn % 1000)):
            return first + turn % 1000
    raise OSError(f"no port is free from {first} on")


class _Wire(asyncio.Protocol):
    def __init__(self, switch):
        self.switch = switch

    def connection_made(self, transport):
        self.switch.connect(transport.write)

    def data_received(self, data):
        self.switch.take_bytes(data)

    def connection_lost(self, _error):
        self.switch.write = None


class LiveController:
    """Use it in a `with`. The fakes belong to another thread, so reach them through `call`."""

    def __init__(self, folder, network=None, backend="os-ken", ryu_options=None, switch_tls=None, **options):
        self.fakes = FakeNetwork(network or fat_tree(4, 2, 1e9))
        self.folder, self.backend, self.switch_tls = Path(folder), backend, switch_tls
        self.openflow_port = free_port()
        options = {"api_listen": f"127.0.0.1:{free_port()}", "database": self.folder / "corba.sqlite3"} | options
        options = {"network" if key == "network_file" else key: value for key, value in options.items()}
        self.url = f"http://{options['api_listen']}"
        token = Path(options["api_token_file"]).read_text().strip() if "api_token_file" in options else None
        self.client = Client(self.url, token)
        port_key = "ofp_ssl_listen_port" if switch_tls else "ofp_tcp_listen_port"
        ryu_options = {"ofp_listen_host": "127.0.0.1", port_key: self.openflow_port} | (ryu_options or {})
        sections = {"DEFAULT": ryu_options, "corba": options}
        lines = [
            line for name, keys in sections.items() for line in [f"[{name}]", *(f"{k} = {v}" for k, v in keys.items())]
        ]
        (self.folder / "corba.conf").write_text("\n".join(lines))
        self._loop = asyncio.new_event_loop()
        self._transports = {}

    def __enter__(self):
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        try:
            self.start()
            self.wait_for(lambda health: health["settled"])
            started_s = time.monotonic()
            self.connect()
            whole = True, len(self.fakes.switches), 2 * len(self.fakes.trunks)
            self.wait_for(lambda health: (health["settled"], health["switches"], health["links"]) == whole)
            self.links_s = time.monotonic() - started_s  # how long discovery took
            self.call(lambda: [host.ask(host.ip) for host in self.fakes.hosts.values()])
            self.wait_for(lambda health: health["settled"] and health["hosts"] == len(self.fakes.hosts))
            self.hosts_s = time.monotonic() - started_s - self.links_s
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        self.call(lambda: [transport.abort() for transport in self._transports.values()])
        self._loop.call_soon_threadsafe(self._loop.stop)

    def start(self):
        program, *arguments = COMMANDS[self.backend]
        command = [Path(sys.executable).with_name(program), "--config-file", self.folder / "corba.conf", *arguments]
        with open(self.folder / "controller.log", "a") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log, cwd=self.folder)
        self.wait_for(lambda _: True)

    def connect(self, *switches):
        """Connect these fake switches, or else all."""

        async def connect_all():
            for switch in switches or self.fakes.switches.values():
                transport, _ = await self._loop.create_connection(
                    lambda switch=switch: _Wire(switch), "127.0.0.1", self.openflow_port, ssl=self.switch_tls
                )
                self._transports[switch] = transport

        asyncio.run_coroutine_threadsafe(connect_all(), self._loop).result()

    def disconnect(self, switch):
        self.call(self._transports.pop(switch).abort)

    def wait_for(self, condition, timeout_s=180):
        deadline_s, health = time.monotonic() + timeout_s, None
        while time.monotonic() < deadline_s and self.process.poll() is None:
            try:
                if condition(health := self.client.health()):
                    return
            except CorbaError:
                pass
            time.sleep(0.05)
        raise AssertionError(f"the controller got no further than {health}:\n{self.log()[-3000:]}")

    def call(self, function, *arguments):
        """Run a function on the fakes' thread."""
        done = Future()

        def run():
            try:
                done.set_result(function(*arguments))
            except BaseException as error:
                done.set_exception(error)

        self._loop.call_soon_threadsafe(run)
        return done.result()

    def deliver(self, coflow, fraction=1.0):
        """Send that much of each flow of a coflow's document, so that the switches count it."""
        for flow in coflow["flows"]:
            self.call(self.fakes.transfer, flow, round(flow["bytes"] * fraction))

    def log(self):
        return (self.folder / "controller.log").read_text()

    def faults(self):
        return [line for line in self.log().splitlines() if " ERROR " in line or "Traceback" in line]


@pytest.fixture(scope="session")
def shared_controller(tmp_path_factory):
    with LiveController(tmp_path_factory.mktemp("controller")) as live:
        yield live


@pytest.fixture
def live_controller(shared_controller):
    """A k = 4 fat-tree of 1 Gb/s links, with hosts 10.0.0.1 to 10.0.0.32 and no live coflow."""
    yield shared_controller
    for coflow in shared_controller.client.coflows():
        if coflow["state"] in ("waiting", "active"):
            shared_controller.client.cancel(coflow["id"])
    assert not shared_controller.faults(), shared_controller.log()
