"""Switches that accept meters and ignore them, and counters that only seem to show that."""

import pytest

from tests.controller.rig import Rig, flow
from topology.generators import leaf_spine


@pytest.mark.parametrize("dst", [2, 4], ids=["one switch", "three"])
def test_a_switch_that_lets_a_flow_have_twice_its_limit_is_named_and_the_coflow_completes(dst):
    rig = Rig(leaf_spine(2, 1, 3, 100e6), lending=False)
    coflow = rig.register(*(flow(1, dst, 200_000_000, dst_port=port) for port in (1, 2)))
    for sent in coflow["flows"]:
        for _ in range(200):
            rig.fakes.transfer(sent, 1_000_000)
            rig.run(0.075)
        if sent["dst_port"] == 1:
            assert rig.status(coflow)["flows"][1]["enforced_by"] == []
    [warning] = rig.health()["warnings"]
    assert f"switch {coflow['flows'][0]['path'][1]}: it accepts meters and ignores them" in warning
    rig.run(10)
    assert rig.status(coflow)["state"] == "completed"


def test_counters_that_stand_still_and_then_leap_convict_no_switch():
    rig = Rig(leaf_spine(2, 1, 3, 100e6), lending=False)
    coflow = rig.register(*(flow(1, 4, 10**10, dst_port=port) for port in (1, 2)))
    rig.send([coflow], 4)
    for switch in rig.fakes.switches.values():
        frozen = {id(rule): (rule.packets, rule.bytes) for rule in switch.rules.values()}
        switch.shown = lambda rule, frozen=frozen: frozen.get(id(rule), (0, 0))
    rig.send([coflow], 4.7)
    for switch in rig.fakes.switches.values():
        switch.shown = lambda rule: (rule.packets, rule.bytes)
    rig.send([coflow], 10)
    assert rig.health()["warnings"] == []


@pytest.mark.parametrize("dst", [2, 4], ids=["one switch", "three"])
def test_a_meter_that_someone_deletes_convicts_no_switch(dst):
    rig = Rig(leaf_spine(2, 1, 3, 100e6), lending=False)
    coflow = rig.register(*(flow(1, dst, 10**10, dst_port=port) for port in (1, 2)))
    first = rig.fakes.hosts["10.0.0.1"].switch
    for _ in range(3):
        rig.send([coflow], 8)
        first.delete_rules(lambda rule: rule.meter and "src" in rule.fields)
        first.meters = {number: meter for number, meter in first.meters.items() if not meter[0] & 1}
    rig.send([coflow], 4)
    assert rig.health()["warnings"] == []
