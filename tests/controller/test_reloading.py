"""SIGHUP, under both managers."""

import os
import signal
from contextlib import closing
from dataclasses import fields, replace

import pytest

from controller.config import Config
from controller.reloading import RELOADED
from corba.agent.protocol import PATH, PROTOCOL
from corba.client import Client, RefusedError
from corba.client.endpoint import Endpoint
from tests.controller.live import COMMANDS, LiveController
from tests.controller.rig import Rig, flow
from tests.test_docs import ROOT
from topology.generators import leaf_spine, switch
from topology.reading import read_network


def capacity_to(client, host):
    return next(edge["capacity"] for edge in client.topology()["edges"] if edge["target"] == host)


@pytest.mark.process
@pytest.mark.parametrize("backend", COMMANDS)
def test_sighup_takes_new_tokens_capacities_and_settings_and_a_bad_file_changes_nothing(tmp_path, backend):
    token, tokens, capacities, conf = (tmp_path / name for name in ("token", "tokens", "links.csv", "corba.conf"))
    token.write_text("single")
    tokens.write_text("ann submit old\nhosts agent kept\nhosts agent withdrawn")
    capacities.write_text("source,target,capacity\n1,10.0.0.2,100 Mbps")
    files = {"api_token_file": token, "api_tokens": tokens, "capacities": capacities}
    with LiveController(tmp_path, switch(3, 1e9), backend, algorithm="ecmp", **files) as live:
        old, new, settings = Client(live.url, "old"), Client(live.url, "new"), conf.read_text()
        coflow = old.submit([flow(1, 2, 10**10)])
        kept, withdrawn = (
            Endpoint(live.url, word, None, 5, 0).dial(PATH.format(id=f"10.0.0.{n}"), PROTOCOL)[0]
            for n, word in enumerate(["kept", "withdrawn"], 1)
        )

        def reload_until(condition):
            live.process.send_signal(signal.SIGHUP)
            live.wait_for(lambda health: condition(" ".join(health["warnings"])), 20)

        tokens.write_text("ann submit new\nhosts agent kept")
        capacities.write_text("source,target,capacity\n1,10.0.0.2,200 Mbps")
        with closing(kept), closing(withdrawn):
            conf.write_text(settings + "\nheadroom = much")
            reload_until(lambda said: "nothing was reloaded" in said and "[corba] headroom" in said)
            assert capacity_to(old, "10.0.0.2") == 100e6

            conf.write_text(settings + "\nheadroom = 0.5\nalgorithm = corba-fast\nmtu = 9000\nlending = off")
            reload_until(lambda said: "only at a restart: lending, mtu" in said and "nothing was" not in said)
            assert b"its token has been withdrawn" in withdrawn.recv(1000)
            assert "the agent of 10.0.0.1 was refused" not in live.log()
        with pytest.raises(RefusedError, match="set CORBA_TOKEN"):
            old.status(coflow["id"])
        assert capacity_to(new, "10.0.0.2") == 200e6
        live.wait_for(lambda _: 95e6 < new.status(coflow["id"])["flows"][0]["rate_bps"] <= 100e6, 20)
        assert new.submit([flow(1, 3)])["algorithm"] == "corba-fast"
        assert new.cancel(coflow["id"])["state"] == "cancelled"

        conf.write_text(settings)
        reload_until(lambda said: "restart" not in said)
        assert [line for line in live.faults() if "nothing was reloaded" not in line] == []


def test_without_openflow_the_network_file_is_read_again():
    def network(bps):
        edges = [{"source": "r", "target": f"10.0.0.{n}", "capacity": bps} for n in (1, 2)]
        return read_network(
            {"nodes": [{"id": "r"}, *({"id": e["target"], "kind": "host"} for e in edges)], "edges": edges}
        )

    rig = Rig(leaf_spine(1, 1, 2, 1e9), network_file=network(1e9), enforcement="priorities", algorithm="ecmp")
    coflow = rig.register(flow(1, 2, 10**11))
    rig.core.fabric.restate(replace(rig.config, network=network(1e8)))
    rig.run(1)
    [sent] = rig.status(coflow)["flows"]
    assert (sent["rate_bps"], len(sent["links"])) == (pytest.approx(0.97e8), 2)


def test_the_manual_names_just_the_keys_that_are_reloaded():
    section = (ROOT / "docs/operating.md").read_text().partition("These take effect at once:")[2].partition("\n\n")[0]
    assert {field.name for field in fields(Config) if f"`{field.name}`" in section} == set(RELOADED)


@pytest.mark.process
def test_a_signal_that_the_kernel_gives_to_another_thread_is_not_lost(tmp_path):
    with LiveController(tmp_path, switch(2, 1e9), algorithm="ecmp") as live:
        threads = sorted(map(int, os.listdir(f"/proc/{live.process.pid}/task")))
        os.kill(next(thread for thread in threads if thread != live.process.pid), signal.SIGHUP)
        live.wait_for(lambda _: "reloaded the configuration" in live.log(), 10)
