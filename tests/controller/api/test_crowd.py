"""The real controller, with more clients than it lets wait."""

import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle

import pytest

from corba.client import Client
from tests.controller.api.test_server import RYU_MANAGER
from tests.controller.live import LiveController
from topology.generators import switch

CLIENTS = 400
PATIENCE_S = 240


@pytest.mark.parametrize("backend", ["os-ken", "ryu"])
def test_every_client_of_a_crowd_registers_once_and_none_is_refused_its_end(tmp_path, backend):
    if backend == "ryu" and not RYU_MANAGER.exists():
        pytest.skip("needs ryu-manager, which scripts/setup installs")
    together = threading.Barrier(CLIENTS)

    def register(port):
        together.wait()
        flow = {"src": "10.0.0.1", "dst": "10.0.0.2", "size": 10**8, "dst_port": port}
        return Client(live.url, timeout_s=PATIENCE_S).submit([flow])["id"]

    def end(call, coflow_id):
        together.wait()
        return call(Client(live.url, timeout_s=PATIENCE_S, retries=0), coflow_id)["state"]

    with LiveController(tmp_path, switch(2, 1e9), backend, algorithm="ecmp", idle_timeout_s=PATIENCE_S) as live:
        with ThreadPoolExecutor(CLIENTS) as pool:
            ids = list(pool.map(register, range(1, CLIENTS + 1)))
            states = list(pool.map(end, cycle([Client.cancel, Client.complete]), ids))
        assert states == ["cancelled", "completed"] * (CLIENTS // 2)
        assert (len(list(live.client.coflows())), live.faults()) == (CLIENTS, [])
