import numpy as np
import pytest

from corba.scheduling.policy.beliefs import bits_left

MB, UNKNOWN = 8e6, np.nan


def left(declared, sent, ended=()):
    return bits_left(np.array(declared, float), np.array(sent, float), np.isin(np.arange(len(sent)), ended))


def test_exactly_the_flows_that_have_not_ended_have_something_left():
    rng = np.random.default_rng(0)
    for count in rng.integers(0, 6, 500):
        declared, sent = rng.choice([UNKNOWN, 0, 1, MB, 8e15], count), rng.choice([0, 1, MB, 8e15], count)
        ended = rng.random(count) < 0.4
        found = bits_left(declared, sent, ended)
        assert np.isfinite(found).all() and (found[ended] == 0).all() and (found[~ended] > 0).all()


def test_a_flow_within_its_size_has_the_rest_left():
    assert left([10 * MB, 1000], [9 * MB, 0]).tolist() == [MB, 1000]


@pytest.mark.parametrize("size", [1e4, MB, 1e12])
def test_a_small_overrun_stays_near_the_front_at_any_scale(size):
    assert 0.01 * size < left([size], [size])[0] <= left([size], [1.1 * size])[0] < 0.2 * size


def test_a_job_that_declares_a_kilobyte_and_sends_a_gigabyte_is_taken_for_large():
    assert left([8e3], [8e9])[0] > 7e9
    assert left([8e3] * 10, [8e9] + [0] * 9, ended=[0]).sum() > 4e9


@pytest.mark.parametrize("size", [1e4, MB, 1e12])
def test_an_unknown_size_is_guessed_from_the_flows_that_ended_or_were_declared(size):
    assert left([UNKNOWN] * 3, [size, 0, 0], ended=[0, 1])[2] == size
    assert left([size, UNKNOWN], [0, 0]).tolist() == [size, size]


def test_with_nothing_to_go_by_a_flow_has_as_much_left_as_it_has_sent():
    assert left([UNKNOWN] * 2, [50 * MB] * 2).tolist() == [50 * MB] * 2


def test_new_coflows_of_unknown_size_keep_their_order_while_they_start():
    assert left([UNKNOWN], [0.9 * MB]) == pytest.approx(left([UNKNOWN], [0]))


@pytest.mark.parametrize("declared", [[MB, 3 * MB, MB], [UNKNOWN] * 3, [MB, UNKNOWN, UNKNOWN]])
@pytest.mark.parametrize("ended", [[], [2]])
def test_beliefs_do_not_jump_as_flows_send(declared, ended):
    step = MB / 20
    found = [left(declared, [sent, sent / 2, MB], ended) for sent in np.arange(200) * step]
    assert np.abs(np.diff(found, axis=0)).max() < 1.5 * step
