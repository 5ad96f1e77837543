import json
import subprocess
import sys

import pytest

from tests.controller.live import LiveController


def corba(*arguments, stdin=None):
    return subprocess.check_output([sys.executable, "-m", "corba", *map(str, arguments)], input=stdin)


def test_the_live_topology_is_a_network_that_plan_takes(tmp_path):
    (tmp_path / "coflow.csv").write_text("src,dst,size\n10.0.0.1,10.0.0.32,250 MB")
    with LiveController(tmp_path) as controller:
        topology = corba("topology", "--json", "--url", controller.url)
    plan = json.loads(corba("plan", "-", tmp_path / "coflow.csv", "--json", stdin=topology))
    [flow], edges = plan["flows"], json.loads(topology)["edges"]
    assert [edges[link]["target"] for link in flow["links"]] == flow["path"][1:]
    assert [len(switch) for switch in flow["path"][1:-1]] == [16] * 5
    assert plan["cct_s"] == pytest.approx(2e9 / min(edges[link]["available"] for link in flow["links"]))
