import socket
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from mininet_scripts.namespaces import network_of
from tests.controller.live import LiveController
from tests.testbed import eventually
from tests.timing import assert_time
from topology.generators import switch
from topology.reading import read_network

FLOW = {"src": "10.0.0.1", "dst": "10.0.0.2", "size": 5_000_000, "dst_port": 5001}


@pytest.mark.mininet
def test_real_tcp_in_a_block_pauses_for_a_smaller_coflow_and_resumes(emulate):
    bed = emulate(read_network("switch:ports=2,capacity=10Mbps"), lending=False)  # or a silent coflow pauses nobody
    with network_of(bed.net["h2"].pid):
        listener = socket.create_server((FLOW["dst"], FLOW["dst_port"]))
    with network_of(bed.net["h1"].pid):
        sender = socket.create_connection(listener.getsockname(), timeout=30)
    receiver, chunks = listener.accept()[0], []
    receiver.settimeout(30)

    def receive():
        while sum(chunks) < FLOW["size"]:
            chunks.append(len(receiver.recv(65536)))

    with bed.client.coflow([FLOW]) as coflow, ThreadPoolExecutor() as pool:
        coflow.pace(sender, 0)
        pool.submit(sender.sendall, bytes(FLOW["size"]))
        receiving = pool.submit(receive)
        eventually(lambda: sum(chunks) > 500_000)
        with bed.client.coflow([FLOW | {"size": 2_000_000, "dst_port": 5002}]):
            eventually(lambda: coflow.pace_bps(0) == 0)
            paused_at = sum(chunks)
            time.sleep(1.5)
            leaked = sum(chunks) - paused_at
        freed_s = time.monotonic()
        eventually(lambda: sum(chunks) > paused_at + leaked + 200_000)
        resumed_s = time.monotonic() - freed_s
        receiving.result()
    print(f"{leaked:,} bytes passed in 1.5 s of pause; the next 200 kB took {resumed_s:.2f} s")
    assert (sum(chunks), coflow.status["state"]) == (FLOW["size"], "completed")
    assert leaked < 100_000
    assert_time(resumed_s, below=2)  # TCP's timeout may have doubled to about the pause


def test_a_block_renews_a_coflow_that_repeats(tmp_path):
    flows = [{"src": "10.0.0.1", "dst": "10.0.0.2", "size": 1000}]
    with LiveController(tmp_path, switch(2, 1e9), algorithm="ecmp", idle_timeout_s=1) as live:
        with live.client.coflow({"flows": flows, "repeats": True}) as running:
            ownerless = live.client.submit({"flows": [flows[0] | {"dst_port": 9}], "repeats": True})
            live.client.renew(running.id, {"flows": [flows[0] | {"size": 2000}], "repeats": True})
            assert live.client.wait(ownerless["id"], 30)["state"] == "failed"
        assert (running.status["state"], running.status["bytes"]) == ("completed", 2000)
