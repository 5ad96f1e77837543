"""What a paused flow keeps of a link that is slower than the usual trickle."""

import pytest

from controller.coflows import tuning
from tests.controller.rig import Rig, flow
from topology.generators import leaf_spine, switch

OVSDB = ("unix:none",)


def paused_on(network, **options):
    rig = Rig(network, prepare=Rig.allow_queues, ovsdb=OVSDB, **options)
    first = rig.register(flow(1, 2, 10**9))
    [sent] = rig.register(flow(3, 4, 10**6, dst_port=5001), after=[first["id"]])["flows"]
    rig.run(1)
    return rig, sent


@pytest.mark.parametrize("lending", [True, False])
@pytest.mark.parametrize("enforcement", ["auto", "meters", "queues"])
@pytest.mark.parametrize("rates_bps", [(50e3, 1e9), (1e9, 50e3)], ids=["its own link", "a trunk"])
def test_a_paused_flow_keeps_a_twentieth_of_its_slowest_link(rates_bps, enforcement, lending):
    rig, sent = paused_on(leaf_spine(2, 1, 3, *rates_bps), enforcement=enforcement, lending=lending)
    queues = [queue for port in rig.queues.values() for queue in port.queues.values() if not queue.is_class]
    own = {queue.rate_bps for queue in queues if queue.match.dst_port == 5001}
    assert own == ({2500} if enforcement in ("auto", "queues") else set())
    if enforcement != "queues":
        assert rig.meter_of(sent)[0] == 3000  # in whole kbit/s
    rig.assert_desired_follows_from_the_ledger()


def test_under_priorities_the_rival_of_a_promise_is_held_below_their_slow_link():
    rig = Rig(switch(3, 50e3), enforcement="priorities")
    promised = rig.register(flow(1, 2, 10**6), deadline_s=270)
    [rival] = rig.register(flow(1, 3, 10**7, protocol="udp"))["flows"]
    assert rig.meter_of(rival)[0] + rig.status(promised)["flows"][0]["rate_bps"] <= 53e3


def test_a_slow_link_elsewhere_leaves_a_flow_its_usual_trickle():
    rig = Rig(leaf_spine(2, 1, 3, 1e9, 50e3), enforcement="meters")
    first = rig.register(flow(1, 2, 10**9))
    [sent] = rig.register(flow(4, 5), after=[first["id"]])["flows"]
    assert rig.meter_of(sent)[0] == pytest.approx(tuning.TRICKLE_BPS, abs=1000)


def test_a_port_too_slow_for_its_queues_is_warned_of_while_it_has_them():
    rig = Rig(leaf_spine(2, 1, 3, 1e9, 50e3), prepare=Rig.allow_queues, ovsdb=OVSDB)
    coflow = rig.register(*(flow(1, 4, dst_port=port) for port in (1, 2, 3)))
    assert sum("is too slow for its 5 queues" in warning for warning in rig.health()["warnings"]) == 2
    rig.end(coflow, "cancelled")
    rig.run(1)
    assert rig.health()["warnings"] == []
