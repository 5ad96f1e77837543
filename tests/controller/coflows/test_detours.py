"""Routes that are far longer than the way which ordinary traffic takes."""

from itertools import pairwise

import pytest

from tests.controller.fabric.test_fabric import greet
from tests.controller.rig import Rig, flow
from topology.reading import read_network

DETOUR = ["a", "b", "x", "y", "c", "p", "q", "r", "d"]


@pytest.mark.xfail(reason="ordinary forwarding hands its packets back to an earlier hop", strict=True)
def test_a_flow_does_not_loop_while_a_rule_of_its_detour_is_missing():
    capacities = dict.fromkeys(pairwise(["h1", *DETOUR, "h2"]), 1e9) | {("c", "a"): 1e6, ("b", "d"): 1e6}
    nodes = [{"id": name, "kind": "host"} for name in ("h1", "h2")] + [{"id": name} for name in DETOUR]
    edges = [{"source": near, "target": far, "capacity": bps} for (near, far), bps in capacities.items()]
    rig = Rig(read_network({"nodes": nodes, "edges": edges}))
    greet(rig)
    (sent,) = rig.register(flow(1, 2))["flows"]
    rig.fakes.switches["c"].delete_rules(lambda rule: "src" in rule.fields)
    assert rig.fakes.transfer(sent, 1000)[0] == 1000
