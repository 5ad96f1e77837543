"""The judge of plans must itself be able to fail."""

import pytest

from tests.corba.plan_check import check_plan, split_optimum_s

LINKS = [("a", "s", 8), ("s", "b", 16), ("s", "b", 0), ("s", "c", 32), ("c", "b", 32)]
NETWORK = {
    "directed": False,
    "graph": {"duplex": True},
    "nodes": [{"id": node, "kind": "switch" if node == "s" else "host"} for node in "abcs"],
    "edges": [{"source": source, "target": target, "available": bps} for source, target, bps in LINKS],
}
COFLOW = {"flows": [{"src": "a", "dst": "b", "size": 4}, {"src": "b", "dst": "a", "size": 2}]}
OUT = {"src": "a", "dst": "b", "bytes": 4, "path": [*"asb"], "links": [0, 1], "rate_bps": 8, "finish_s": 4}
BACK = {"src": "b", "dst": "a", "bytes": 2, "path": [*"bsa"], "links": [1, 0], "rate_bps": 8, "finish_s": 2}
PLAN = {"cct_s": 4, "lower_bound_s": 4, "bottleneck_links": [0], "flows": [OUT, BACK]}


def first_flow(**changes):
    return {"flows": [OUT | changes, BACK]}


@pytest.mark.parametrize(
    ("damage", "fault"),
    [
        ({"flows": [OUT]}, "not the flows"),
        (first_flow(bytes=3), "not the flows"),
        (first_flow(path=[*"asc"], links=[0, 3]), "other ends"),
        (first_flow(links=[0]), "one link for each hop"),
        (first_flow(links=[0, 3]), "no usable link"),
        (first_flow(links=[0, 2]), "no usable link"),
        (first_flow(path=[*"asasb"], links=[0, 0, 0, 1]), "a loop"),
        (first_flow(path=[*"ascb"], links=[0, 3, 4]), "a host forwards"),
        (first_flow(rate_bps=8.0001), "overloaded"),
        (first_flow(rate_bps=7.9999), "not OptBA's rate"),
        (first_flow(finish_s=3.9999), "a false finish"),
        ({"cct_s": 3.9999}, "a false CCT"),
        ({"lower_bound_s": 4.0001}, "a false bound"),
        ({"bottleneck_links": [0, 1]}, "false bottlenecks"),
    ],
)
def test_a_sound_plan_passes_and_a_broken_one_does_not(damage, fault):
    check_plan(NETWORK, COFLOW, PLAN)
    with pytest.raises(AssertionError, match=fault):
        check_plan(NETWORK, COFLOW, PLAN | damage)


@pytest.mark.parametrize(
    ("kind", "fault"), [({"graph": {"duplex": False}}, "overloaded"), ({"directed": True}, "no usable link")]
)
def test_a_plan_for_duplex_links_does_not_pass_on_others(kind, fault):
    with pytest.raises(AssertionError, match=fault):
        check_plan(NETWORK | kind, COFLOW, PLAN)


@pytest.mark.parametrize(("duplex", "optimum_s"), [(True, 4), (False, 6)])
def test_the_split_optimum_knows_whether_directions_share_a_link(duplex, optimum_s):
    assert split_optimum_s(NETWORK | {"graph": {"duplex": duplex}}, COFLOW) == pytest.approx(optimum_s)
