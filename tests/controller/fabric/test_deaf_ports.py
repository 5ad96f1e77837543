"""Under `priorities`, the operator hears of the ports where marks do nothing."""

import pytest

from controller.ports.messages import FactsLearned, PortFacts, QueuesApplied
from tests.controller.rig import Rig, flow
from topology.generators import switch
from topology.links import Port

OVSDB = ("unix:db.sock",)
PORTS = [Port(1, number) for number in (1, 2, 3, 4)]


def start(facts, enforcement="priorities", **options):
    """`facts` are those of ports 1 to 4."""

    def prepare(rig):
        rig.facts = lambda port: facts[port.number - 1]

    rig = Rig(switch(4, 1e9), prepare=prepare, enforcement=enforcement, **options)
    rig.register(flow(1, 2), flow(3, 4), installs=False)  # so that it finds the hosts
    return rig


def warnings(rig):
    return [text.partition("; ")[0].partition(": ")[2] for text in rig.health()["warnings"] if "marks" in text]


def test_there_is_one_warning_for_each_cause_until_the_queues_are_set_up():
    rig = start([PortFacts(1e9, deaf=cause) for cause in ("one queue", "no filter", "one queue", None)])
    fabric = rig.core.fabric
    assert warnings(rig) == ["marks do nothing on ports 1, 3 (one queue)", "marks do nothing on port 2 (no filter)"]
    deaf = fabric.deaf
    assert deaf == {PORTS[0]: "one queue", PORTS[1]: "no filter", PORTS[2]: "one queue"}
    rig.core.take_report(FactsLearned({PORTS[3]: PortFacts(2e9)}), rig.now_s)
    assert fabric.deaf is deaf
    version = fabric.version
    rig.core.take_report(FactsLearned(dict.fromkeys(PORTS, PortFacts(1e9))), rig.now_s)
    assert (fabric.deaf, warnings(rig), fabric.version != version) == ({}, [], True)


def test_with_ovsdb_a_port_is_deaf_only_if_it_has_neither_our_queues_nor_the_operators():
    ours, bonded = PortFacts(1e9, no_queues=None, deaf="none"), PortFacts(1e9, no_queues="it is bonded", deaf="none")
    guessed = PortFacts(no_queues=None, speed_bps=10e9, is_virtual=True, deaf="none")
    theirs = PortFacts(1e9, no_queues="it has filters")
    rig = start([ours, bonded, guessed, theirs], ovsdb=OVSDB)
    fabric = rig.core.fabric
    assert list(fabric.deaf) == PORTS[1:3]
    assert "bonded" in fabric.deaf[PORTS[1]] and "guess" in fabric.deaf[PORTS[2]]
    for failed in {PORTS[0]: "tc refused", PORTS[3]: "tc refused"}, {}:
        version = fabric.version
        rig.core.take_report(QueuesApplied(1, failed), rig.now_s)
        assert fabric.version != version
        assert sorted(fabric.deaf) == PORTS[0 if failed else 1 : 3]


@pytest.mark.parametrize("enforcement", ["auto", "meters", "none"])
def test_no_port_is_deaf_where_nothing_depends_on_marks(enforcement):
    rig = start([PortFacts(1e9, deaf="one queue")] * 4, enforcement, ovsdb=OVSDB)
    assert (rig.core.fabric.deaf, warnings(rig)) == ({}, [])
