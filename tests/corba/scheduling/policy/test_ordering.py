from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest

from corba.scheduling.kernels.filling import Loads
from corba.scheduling.policy.ordering import from_the_last, least_weighted_sum
from tests.corba.scheduling.policy.test_baselines import ranks
from tests.corba.scheduling.policy.test_policy import demand


def loads(busy_s):
    row, channel = np.nonzero(busy_s)
    first = np.searchsorted(row, np.arange(len(busy_s) + 1))
    return Loads(first, channel.astype(np.uint32), busy_s[row, channel], busy_s.max(1), busy_s.sum(1), busy_s.shape[1])


def weighted_sum_s(busy_s, weight, order):
    order = list(order)
    return (busy_s[order].cumsum(axis=0) * (busy_s[order] > 0)).max(axis=1) @ weight[order]


def test_the_orders_are_near_the_best_of_all_and_moving_coflows_helps():
    ratios = []
    for rng in map(np.random.default_rng, range(40)):
        busy_s, weight, age_s = (
            rng.lognormal(size=(5, 4)) * (rng.random((5, 4)) < 0.6),
            rng.uniform(1, 3, 5),
            np.zeros(5),
        )
        orders = [least_weighted_sum(loads(busy_s), weight, age_s, effort) for effort in (10**6, 0)]
        orders.append(from_the_last(loads(busy_s), weight, age_s))
        best_s = min(weighted_sum_s(busy_s, weight, order) for order in permutations(range(5)))
        ratios.append([weighted_sum_s(busy_s, weight, order) / best_s for order in orders])
    moved, unmoved, sincronia = np.array(ratios).T
    assert (moved <= unmoved).all()
    assert moved.mean() < min(1.01, unmoved.mean(), sincronia.mean())
    assert sincronia.max() <= 2  # as its authors prove


def test_a_wide_coflow_goes_behind_several_narrow_ones_that_are_each_a_little_longer():
    wide = demand((0, 1, 90), (2, 3, 90), (4, 5, 90))
    assert ranks("smallest-first", wide, *(demand((end, end + 1, 100)) for end in (0, 2, 4)))[0] == 3


def test_a_wide_coflow_goes_ahead_of_one_narrow_one_that_is_clearly_longer():
    assert ranks("smallest-first", demand((0, 1, 70), (2, 3, 70), (4, 5, 70)), demand((0, 1, 100))) == [0, 1]


@pytest.mark.parametrize("policy", ["smallest-first", "varys", "sincronia", "aalo"])
def test_of_equals_the_oldest_goes_first(policy):
    assert ranks(policy, *(replace(demand((0, 1, 100)), age_s=age_s) for age_s in (1, 3, 2))) == [2, 0, 1]
