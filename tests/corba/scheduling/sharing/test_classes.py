from itertools import permutations

import numpy as np
import pytest

from corba.scheduling.kernels.filling import Loads
from corba.scheduling.sharing.classes import NO_CLASS, behind_rivals, classes_of, only_on

CHANNELS = 10


def loads_on(*rows):
    """A coflow for each list of channels. It needs channel c for c + 1 seconds."""
    first = np.cumsum([0, *map(len, rows)])
    channel = np.array([c for row in rows for c in row], np.uint32)
    return Loads(first, channel, channel + 1.0, np.ones(len(rows)), np.ones(len(rows)), CHANNELS)


def classes(rows, count, held=None, rank=None):
    """The rows are in the order, unless `rank` gives another."""
    rank = np.array(range(len(rows)) if rank is None else rank, float)
    return classes_of(loads_on(*rows), rank, count, None if held is None else np.array(held, np.intp)).tolist()


def crowds(seed):
    """Rows, their ranks, a number of classes, and classes held under some other order or number."""
    rng = np.random.default_rng(seed)
    for _ in range(50):
        rows = [rng.permutation(CHANNELS)[: rng.integers(4)].tolist() for _ in range(rng.integers(1, 14))]
        yield rows, rng.permutation(len(rows)), int(rng.integers(1, 9)), rng.integers(NO_CLASS, 9, size=len(rows))


def rivals(rows, rank):
    """Each pair that shares a channel, the one ahead first."""
    return [(a, b) for a, b in permutations(range(len(rows)), 2) if rank[a] < rank[b] and {*rows[a]} & {*rows[b]}]


def longest_chains(rows, rank):
    """For each row, the most rivals that stand one before another ahead of it."""
    ahead = [0] * len(rows)
    for a, b in sorted(rivals(rows, rank), key=lambda pair: rank[pair[1]]):
        ahead[b] = max(ahead[b], ahead[a] + 1)
    return ahead


def test_rivals_take_the_classes_in_order_and_the_rest_share_the_last():
    assert classes([[0]] * 5, 3) == [0, 1, 2, 2, 2]
    assert classes([[0]] * 3, 8, rank=[7.5, -1, np.inf]) == [1, 0, 2]


def test_coflows_that_share_no_channel_share_a_class():
    assert classes([[0], [1], [2], [0, 1], [2], []], 8) == [0, 0, 0, 1, 1, 0]


def test_rivals_of_equal_rank_are_not_put_behind_each_other():
    assert classes([[0]] * 4, 8, rank=[0, 1, 1, 2]) == [0, 1, 1, 2]


def test_no_coflows_get_no_classes():
    assert classes([], 8) == classes([], 8, held=[]) == []


@pytest.mark.parametrize("seed", range(4))
def test_a_coflow_gets_the_best_class_that_the_order_allows(seed):
    for rows, rank, count, _ in crowds(seed):
        assert classes(rows, count, rank=rank) == [min(ahead, count - 1) for ahead in longest_chains(rows, rank)]


@pytest.mark.parametrize("seed", range(4))
def test_whatever_is_held_rivals_keep_the_order_until_the_classes_run_out(seed):
    for rows, rank, count, held in crowds(seed):
        given, ahead = classes(rows, count, held, rank), longest_chains(rows, rank)
        assert set(given) <= set(range(count))
        for a, b in rivals(rows, rank):
            assert given[a] < given[b] if ahead[a] < count - 1 else given[a] == given[b] == count - 1


@pytest.mark.parametrize("seed", range(4))
def test_nothing_moves_while_the_order_stands(seed):
    for rows, rank, count, held in crowds(seed):
        given = classes(rows, count, held, rank)
        assert classes(rows, count, given, rank) == given


@pytest.mark.parametrize("seed", range(4))
def test_an_end_moves_nobody_if_the_classes_were_enough(seed):
    for rows, rank, count, held in crowds(seed):
        count += max(longest_chains(rows, rank))
        given = classes(rows, count, held, rank)
        assert classes(rows[1:], count, given[1:], rank[1:]) == given[1:]


@pytest.mark.parametrize(
    ("held", "expected"),
    [
        pytest.param([NO_CLASS], [3], id="alone"),
        pytest.param([NO_CLASS, NO_CLASS], [3, 4], id="two at once"),
        pytest.param([NO_CLASS, 3], [1, 3], id="ahead"),
        pytest.param([3, NO_CLASS], [3, 5], id="behind"),
        pytest.param([1, NO_CLASS, 5], [1, 3, 5], id="between"),
    ],
)
def test_a_newcomer_takes_the_middle_of_its_gap_and_moves_nobody(held, expected):
    assert classes([[0]] * len(held), 8, held) == expected


@pytest.mark.parametrize(
    ("held", "expected"),
    [
        pytest.param([NO_CLASS, 0, 1, 5], [0, 1, 2, 5], id="a newcomer ahead of the first class"),
        pytest.param([2, 6, 7, NO_CLASS], [2, 5, 6, 7], id="a newcomer behind the last class"),
        pytest.param([1, 3, NO_CLASS, 4, 7], [1, 3, 4, 5, 7], id="a newcomer with no gap"),
        pytest.param([0, 3, 2, 6], [0, 3, 4, 6], id="two change places"),
        pytest.param([5, 7, 7], [5, 6, 7], id="a class has come free"),
        pytest.param([1, 9, 12], [1, 6, 7], id="there are fewer classes than there were"),
    ],
)
def test_only_those_in_the_way_move(held, expected):
    assert classes([[0]] * len(held), 8, held) == expected


def test_each_coflow_can_be_put_its_own_step_behind_its_rivals():
    loads, least, step = loads_on([0], [0, 1], [1], [2]), np.array([2.0, 0, 9, 1]), np.array([5.0, 0.5, 3, 4])
    assert behind_rivals(loads, np.arange(4.0), least, step).tolist() == [2, 2.5, 9, 1]
    assert least.tolist() == [2, 0, 9, 1]


def test_coflows_are_not_rivals_on_a_channel_that_is_not_counted():
    loads = only_on(loads_on([0, 1], [], [0], [2, 0, 1]), np.arange(CHANNELS) > 0)
    assert loads.table()[:, :3].tolist() == [[0, 2, 0], [0, 0, 0], [0, 0, 0], [0, 2, 3]]
    assert classes_of(loads, np.arange(4.0), 8).tolist() == [0, 0, 0, 1]
