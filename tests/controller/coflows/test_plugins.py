"""Users' own policies and algorithms in the controller."""

import shutil
import signal

import pytest

from corba.client import RefusedError
from tests.controller.live import LiveController
from tests.controller.rig import Rig, flow
from tests.corba.scheduling.plugins.test_plugins import FAULTY, MINE
from topology.errors import InputError
from topology.generators import leaf_spine, switch

NETWORK = leaf_spine(2, 2, 2, 1e9)


def states(rig, *coflows):
    rig.run(0.3)
    return [rig.status(coflow)["state"] for coflow in coflows]


@pytest.mark.parametrize("enforcement", ["meters", "priorities"])
def test_least_attained_service_puts_a_new_coflow_first_however_large(enforcement):
    own = {"policy": f"{MINE}:least_attained_service", "algorithm": f"{MINE}:shortest"}
    rig = Rig(NETWORK, enforcement=enforcement, **own)
    small = rig.register(flow(1, 3, 10**9))
    rig.send([small], 1)
    large = rig.register(flow(1, 4, 10**11))
    assert (states(rig, small, large), large["algorithm"]) == (["waiting", "active"], own["algorithm"])
    rig.send([large], 3)
    assert rig.status(small)["flows"][0]["rate_bps"] > 0
    assert rig.health()["warnings"] == []


def test_a_policys_own_rates_are_enforced():
    rig = Rig(NETWORK, policy=f"{MINE}:equal_shares")
    coflows = [rig.register(flow(1, dst, size)) for dst, size in ((3, 10**9), (4, 10**11))]
    rig.run(0.3)
    assert [rig.status(each)["flows"][0]["rate_bps"] for each in coflows] == pytest.approx([0.485e9] * 2)


@pytest.mark.parametrize(
    ("kind", "name", "words"),
    [
        ("policy", "drops_one", "out of its order"),
        ("policy", "overloads", "its rates there add up to 1.94 Gbps, and it has 970 Mbps"),
        ("policy", "raises", "raised ZeroDivisionError"),
        ("policy", "absent", "was not found"),
        ("algorithm", "leaps", "leaps from 10.0.0.1 to 10.0.0.3"),
    ],
)
def test_one_that_fails_is_reported_and_the_default_takes_over(kind, name, words):
    rig = Rig(NETWORK, **{kind: f"{FAULTY}:{name}"})
    large, small = rig.register(flow(1, 3, 10**11)), rig.register(flow(1, 4, 10**9))
    assert states(rig, large, small) == ["waiting", "active"]
    default = {"policy": "smallest-first", "algorithm": "corba-plus"}[kind]
    assert all(each in rig.fault() for each in (f"the {kind} {FAULTY}:{name}", words, f"{default} has taken over"))


def test_rest_takes_only_what_the_operator_has_named(tmp_path):
    (file := tmp_path / "planted.py").write_text("open(__file__ + '.ran', 'w').close()\nroute = print\n")
    with LiveController(tmp_path, switch(3, 1e9), other_algorithms=f"{MINE}:shortest") as live:
        assert live.client.submit([flow(1, 2)], f"{MINE}:shortest")["algorithm"] == f"{MINE}:shortest"
        for name in f"{file}:route", "planted:route":
            for ask in live.client.submit, live.client.plan:
                with pytest.raises((RefusedError, InputError), match="no algorithm"):
                    ask([flow(1, 3)], name)
    assert not list(tmp_path.glob("*.ran"))


def test_no_hang_or_crash_costs_a_coflow_and_a_reload_takes_the_mended_file(tmp_path):
    def write(body):
        (tmp_path / "mine.py").write_text(f"from faulty import *\n\ndef order(coflows):\n    return {body}\n")

    shutil.copy(FAULTY, tmp_path)
    write("spins()")
    with LiveController(tmp_path, switch(3, 1e9), "ryu", policy="mine:order", plugin_limit_s=0.5) as live:
        for words, mended in [
            ("did not return within 0.5 s", "keeps_the_interpreter()"),
            ("was in use when the solver failed", "ends_the_process()"),
            ("was in use when the solver failed", "coflows"),
        ]:
            coflow = live.client.submit([flow(1, 2)])
            assert coflow["flows"][0]["rate_bps"] > 0
            assert f"the policy mine:order {words}" in str(live.client.health()["warnings"])
            live.client.cancel(coflow["id"])
            write(mended)
            live.process.send_signal(signal.SIGHUP)
            live.wait_for(lambda health: "mine:order" not in str(health["warnings"]), 20)
        large, small = (
            live.client.submit([flow(1, 2, size, dst_port=port)]) for port, size in enumerate([10**11, 10**6], 1)
        )
        assert (large["state"], small["state"]) == ("active", "waiting")
        assert "mine:order" not in str(live.client.health()["warnings"])
