import json
import subprocess
import sys

import pytest

from corba.coflow import Coflow, Flow
from corba.planning import plan_coflow
from corba.reading import read_coflow
from corba.scheduling.algorithms import ALGORITHMS
from corba.scheduling.problem import NoRouteError
from tests.corba.cases import REACHED_S, SHAPES, case_of
from tests.corba.plan_check import check_plan, split_optimum_s
from topology.errors import InputError
from topology.generators import switch
from topology.model import Link, Network, Node
from topology.reading import read_network

GB = 10**9


def test_a_plan_gives_routes_rates_and_its_bottleneck():
    flows = Flow("h1", "h3", GB, id="a"), Flow("h1", "h1", GB), Flow("h1", "h2", 0), Flow("h2", "h3", 3 * GB)
    plan = plan_coflow(switch(3, 8e9), Coflow(flows))
    assert (plan.cct_s, plan.lower_bound_s, plan.gap, plan.bottleneck_links) == (4, 4, 0, (2,))
    assert (plan.allocated_bps, plan.mean_hops) == (8e9, 2)
    assert [(flow.path, flow.links, flow.rate_bps, flow.finish_s) for flow in plan.flows] == [
        (("h1", "s1", "h3"), (0, 2), 2e9, 4),
        (("h1",), (), 0, 0),
        ((), (), 0, 0),
        (("h2", "s1", "h3"), (1, 2), 6e9, 4),
    ]
    document = json.loads(json.dumps(plan.to_json()))
    assert "relaxed_cct_s" not in document
    assert [flow.get("id") for flow in document["flows"]] == ["a", None, None, None]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_coflow_with_nothing_to_send_is_done_at_once(algorithm):
    plan = plan_coflow(switch(2), Coflow((Flow("h1", "h2", 0),)), algorithm)
    assert (plan.cct_s, plan.lower_bound_s, plan.gap, plan.mean_hops, plan.bottleneck_links) == (0, 0, 0, 0, ())


@pytest.mark.parametrize("links", [(), (Link(0, 1, 1e9, 0),)])
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_flow_without_a_route_is_named_as_its_user_numbers_it(algorithm, links):
    with pytest.raises(NoRouteError, match=r'flows\[1\]: no route from "a" to "b"') as raised:
        plan_coflow(Network((Node("a"), Node("b")), links), Coflow((Flow("a", "a", 1), Flow("a", "b", 1))), algorithm)
    assert raised.value.flow == 1


def test_an_unknown_end_is_named():
    with pytest.raises(InputError, match=r'flows\[0\].dst: no node "h9"'):
        plan_coflow(switch(2), Coflow((Flow("h1", "h9", 1),)))


@pytest.mark.parametrize("name", SHAPES)
def test_plans_pass_an_independent_check_and_the_default_matches_a_hidden_routing(name):
    network, coflow = case_of(name)
    plans = {each: plan_coflow(read_network(network), read_coflow(coflow), each) for each in ALGORITHMS}
    for plan in plans.values():
        check_plan(network, coflow, plan.to_json())
    assert max(plan.lower_bound_s for plan in plans.values()) <= min(REACHED_S, plans["corba-plus"].cct_s * (1 + 1e-6))
    assert plans["corba"].relaxed_cct_s == pytest.approx(split_optimum_s(network, coflow), rel=1e-5)
    assert plans["corba-plus"].cct_s <= 1.01 * REACHED_S < plans["ecmp"].cct_s


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_plans_of_the_shared_cases_pass_an_independent_check(shared, algorithm):
    for case, expected in json.loads((shared / "cases/expected.json").read_text()).items():
        network, coflow = (shared / f"cases/{case}.{part}.json" for part in ("network", "coflow"))
        plan = plan_coflow(read_network(network), read_coflow(coflow), algorithm)
        check = [sys.executable, shared / "check_plan.py", network, coflow]
        subprocess.run(check, input=json.dumps(plan.to_json()), text=True, check=True)
        assert (
            expected["proven_bound_s"] * (1 - 1e-6) <= plan.lower_bound_s <= expected["best_known_cct_s"] * (1 + 1e-6)
        )
        if algorithm == "corba":
            assert plan.relaxed_cct_s == pytest.approx(expected["relaxed_cct_s"], rel=1e-5)
        if algorithm == "corba-plus":
            assert plan.cct_s <= 1.01 * expected["best_known_cct_s"]
