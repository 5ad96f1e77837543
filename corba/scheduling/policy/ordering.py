"""Orders that look at which channels the coflows share, in compiled kernels. A coflow that cannot end goes last."""

from typing import NamedTuple

import numpy as np

from corba.scheduling.kernels.filling import CRUMB, Loads
from corba.scheduling.kernels.launching import kernel, subroutine
from corba.scheduling.problem import Floats
from corba.scheduling.sharing.batch import Numbers
from corba.scheduling.sharing.hysteresis import LEAST_GAIN

# How much the sum of a coflow's times on its channels counts beside the longest: a wide one is in more others' way.
_BREADTH = 0.25
_MOST_ROUNDS = 5


class _Stakes(NamedTuple):
    """By coflow."""

    weight: Floats
    first_place: Numbers
    toll: Floats  # for each coflow that started behind it and is now ahead


def least_weighted_sum(loads: Loads, weight: Floats, age_s: Floats, effort: int) -> Numbers:
    """An order with a low weighted sum of CCTs, found by reading about `effort` entries of `loads`.

    It starts with the smallest for its weight. Then one coflow at a time moves to its best place, while that lowers
    the sum. For that, a coflow ends when each of its channels has carried it and all that goes before it. It passes
    a smaller one only to gain a real part of that one's weighted time, so that noise shuffles little.
    """
    order = np.lexsort((-age_s, loads.alone_s ** (1 - _BREADTH) * loads.total_s**_BREADTH / weight))
    ending = order[: np.count_nonzero(loads.alone_s < np.inf)]
    moves = min(_MOST_ROUNDS * len(ending), effort // max(len(loads.channel), 1))
    _improve(
        loads,
        _Stakes(weight, np.argsort(order), LEAST_GAIN * weight * loads.alone_s),
        moves,
        np.zeros((2, loads.channels)),
        ending,
    )
    return order


def from_the_last(loads: Loads, weight: Floats, age_s: Floats) -> Numbers:
    """Sincronia's Bottleneck-Select-Scale-Iterate.

    The last place goes to the coflow with the least weight for its load on the fullest channel. The others' weights
    fall by as much for each second that they need there, and so on up. Of equals, the oldest goes first.
    """
    order = np.lexsort((-age_s, loads.alone_s == np.inf))
    ending = order[: np.count_nonzero(loads.alone_s < np.inf)]
    _place_from_the_last(loads, weight.copy(), np.zeros(loads.channels), np.zeros(len(order)), ending)
    return order


@kernel
def _improve(loads: Loads, stakes: _Stakes, moves: int, scratch: Floats, order: Numbers) -> None:
    place, unmoved = 0, 0
    while unmoved < len(order) and moves > 0:
        best = _best_place(loads, stakes, scratch[0], scratch[1], order, place)
        _move(order, place, best)
        unmoved = unmoved + 1 if best == place else 0
        place, moves = (place + 1) % len(order), moves - 1


@subroutine
def _best_place(loads: Loads, stakes: _Stakes, ahead_s: Floats, own_s: Floats, order: Numbers, place: int) -> int:
    """Let the others pass the coflow at `place` one by one, from the front. `ahead_s` and `own_s` stay zero."""
    mover, (weight, first_place, toll) = order[place], stakes
    for entry in range(loads.first[mover], loads.first[mover + 1]):
        own_s[loads.channel[entry]] = loads.busy_s[entry]
    end_s, spared, best = loads.alone_s[mover], 0.0, 0
    least = present = weight[mover] * end_s
    for at in range(1, len(order)):
        other, before_s, behind_s = order[at - 1 if at <= place else at], 0.0, 0.0
        for entry in range(loads.first[other], loads.first[other + 1]):
            c = loads.channel[entry]
            ahead_s[c] += loads.busy_s[entry]
            before_s, behind_s = max(before_s, ahead_s[c]), max(behind_s, ahead_s[c] + own_s[c])
            if own_s[c]:
                end_s = max(end_s, ahead_s[c] + own_s[c])
        spared += weight[other] * (behind_s - before_s)
        spared += toll[other] if first_place[other] < first_place[mover] else -toll[mover]
        cost = weight[mover] * end_s - spared
        if cost < least:
            best, least = at, cost
        if at == place:
            present = cost
    for c in loads.channel:
        ahead_s[c] = own_s[c] = 0.0
    return best if present - least > CRUMB * toll[mover] else place


@kernel
def _place_from_the_last(loads: Loads, weight: Floats, total_s: Floats, there_s: Floats, order: Numbers) -> None:
    for coflow in order:
        _add_row(loads, coflow, 1.0, total_s)
    for last in range(len(order) - 1, 0, -1):
        fullest, chosen, least = np.argmax(total_s), last, np.inf
        for place, coflow in enumerate(order[: last + 1]):
            there_s[coflow] = 0.0
            for entry in range(loads.first[coflow], loads.first[coflow + 1]):
                if loads.channel[entry] == fullest:
                    there_s[coflow] = loads.busy_s[entry]
            if weight[coflow] / there_s[coflow] <= least:
                chosen, least = place, weight[coflow] / there_s[coflow]
        _move(order, chosen, last)
        _add_row(loads, order[last], -1.0, total_s)
        for coflow in order[:last]:
            if there_s[coflow]:  # a weight of 0 would tie with others however long they are
                weight[coflow] = max(weight[coflow] - least * there_s[coflow], weight[coflow] * CRUMB)


@subroutine
def _add_row(loads: Loads, row: int, times: float, total_s: Floats) -> None:
    for entry in range(loads.first[row], loads.first[row + 1]):
        total_s[loads.channel[entry]] += times * loads.busy_s[entry]


@subroutine
def _move(order: Numbers, start: int, end: int) -> None:
    mover, step = order[start], 1 if end > start else -1
    for at in range(start, end, step):
        order[at] = order[at + step]
    order[end] = mover
