import pytest

from corba.scheduling.policy import share
from corba.scheduling.policy.baselines import QUEUE_LIMITS_BITS
from corba.simulation import simulate
from tests.corba.scheduling.deadlines.test_promises import ask
from tests.corba.scheduling.policy.test_policy import STAR, demand, rates
from tests.corba.simulation.engine.test_events import coflow


def ranks(policy, *demands):
    return [given.rank for given in share(policy, STAR.arcs, STAR.available_bps, demands)]


def test_varys_holds_a_short_flow_to_its_coflows_pace_and_hands_on_what_is_left():
    first = demand((0, 1, 100), (2, 3, 10))
    assert rates("varys", first, demand((2, 4, 500))) == [[100, 10], [90]]
    assert rates("varys", first, demand((4, 5, 500))) == [[100, 100], [100]]


def test_varys_reserves_the_least_steady_rate_and_refuses_what_does_not_fit_beside_it():
    loose = demand((0, 1, 500), due_s=10)
    assert rates("varys", loose, demand((0, 2, 10))) == [[50], [50]]
    refusal = ask([loose], demand((0, 2, 100), due_s=1), "varys")
    assert (refusal.is_admitted, refusal.earliest_s) == (False, 2)
    assert ask([loose], demand((0, 2, 100), due_s=2), "varys").is_admitted


def test_sincronia_lowers_the_weights_of_those_that_share_the_fullest_port():
    # Port 0 is the fullest, and its longest goes last. That leaves `both` 0.2 of its weight, too little on port 2.
    longest, both, other = demand((0, 1, 50)), demand((0, 4, 40), (2, 3, 10)), demand((2, 5, 35))
    assert ranks("sincronia", longest, both, other) == [2, 1, 0]
    assert ranks("sincronia", demand((0, 1, 50)), demand((0, 4, 5), (2, 3, 10)), other) == [2, 0, 1]


def test_aalo_orders_by_queue_then_age_and_reads_no_size():
    first_bits = QUEUE_LIMITS_BITS[0]
    demoted = demand((0, 1, 1), sent_bits=first_bits, age_s=9)
    older, newer = demand((0, 2, 1e9), (0, 3, 1), sent_bits=first_bits * 0.9, age_s=5), demand((0, 4, 1))
    assert ranks("aalo", demoted, newer, older) == [2, 1, 0]
    assert rates("aalo", demoted, newer, older) == [[0], [0], [50, 50]]


def test_aalo_demotes_a_coflow_at_the_moment_when_it_has_sent_10_mib():
    coflows = [(0, coflow((1, 2, 50 * 2**20))), (1, coflow((1, 3, 2**20)))]
    outcomes = simulate(f"switch:ports=3,capacity={8 * 2**20}", coflows, "aalo", "ecmp")
    assert [outcome.cct_s for outcome in outcomes] == pytest.approx([51, 10])
