"""The real controller, with more clients than it lets wait."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from corba.client import Client
from tests.controller.api.test_server import RYU_MANAGER
from tests.controller.live import LiveController
from topology.generators import switch

CLIENTS = 400


@pytest.mark.parametrize("backend", ["os-ken", "ryu"])
def test_every_client_of_a_crowd_registers_once_and_none_is_refused_its_end(tmp_path, backend):
    if backend == "ryu" and not RYU_MANAGER.exists():
        pytest.skip("needs ryu-manager, which scripts/setup installs")
    together = threading.Barrier(CLIENTS)

    def job(number):
        together.wait(120)
        coflow = live.client.submit([{"src": "10.0.0.1", "dst": "10.0.0.2", "size": 10**8, "dst_port": number + 1}])
        together.wait(120)
        one_try = Client(live.url, retries=0)
        return (one_try.complete if number % 2 else one_try.cancel)(coflow["id"])["state"]

    with LiveController(tmp_path, switch(2, 1e9), backend, algorithm="ecmp") as live:
        with ThreadPoolExecutor(CLIENTS) as pool:
            assert list(pool.map(job, range(CLIENTS))) == ["cancelled", "completed"] * (CLIENTS // 2)
        assert (len(list(live.client.coflows())), live.faults()) == (CLIENTS, [])
