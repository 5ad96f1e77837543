"""Carrying an order in a few priority classes, of which 0 is served first.

There are more coflows than classes, but only rivals, which share a channel, need different ones.
"""

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.kernels.filling import Loads
from corba.scheduling.kernels.launching import kernel
from corba.scheduling.problem import Floats
from corba.scheduling.sharing.batch import Numbers

NO_CLASS = -1
UNMARKED = 255  # the class of unregistered traffic, which comes after all the others


def classes_of(loads: Loads, rank: Floats, count: int, held: Numbers | None = None) -> Numbers:
    """For each row of `loads`, a class after those of its rivals of lower rank, or the last if none is left.

    A change of class reorders packets. So, given the classes that are `held`, each coflow keeps its own while the order
    allows, and one with NO_CLASS takes the middle of its gap, which leaves room on both sides for the next.
    Rivals of equal rank are in no order: they may or may not get the same class.
    """
    last, ones, wished = count - 1, np.ones(len(rank)), np.zeros(len(rank))
    if held is not None:
        is_new, held = held == NO_CLASS, np.minimum(held, last)
        best = behind_rivals(loads, rank, np.maximum(held, 0.0), ones)
        worst = last - behind_rivals(loads, -rank, np.where(is_new, 0.0, last - held), ones)
        leaves_room = last - behind_rivals(loads, -rank, wished, ones)
        wished = np.minimum(np.where(is_new, (best + worst) // 2, held), leaves_room).clip(0)
    return np.minimum(behind_rivals(loads, rank, wished, ones), last).astype(np.intp)


def behind_rivals(loads: Loads, rank: Floats, least: Floats, step: Floats) -> Floats:
    """For each row, `step` more than the most that this gives a rival of lower rank, and at least `least`."""
    values, by_channel = least.copy(), np.full(loads.channels, -np.inf)
    _place_in_turn(loads, np.argsort(rank, kind="stable"), rank, step, by_channel, values)
    return values


def only_on(loads: Loads, is_counted: NDArray[np.bool_]) -> Loads:
    """The loads on some channels. Their times alone stay as they were."""
    is_kept = is_counted[loads.channel]
    first = np.append(0, is_kept.cumsum())[loads.first]
    return loads._replace(first=first, channel=loads.channel[is_kept], busy_s=loads.busy_s[is_kept])


@kernel
def _place_in_turn(
    loads: Loads, order: Numbers, rank: Floats, step: Floats, by_channel: Floats, values: Floats
) -> None:
    placed = 0
    for place, row in enumerate(order):
        while placed < place and rank[order[placed]] < rank[row]:  # those of equal rank are not ahead of it
            ahead, placed = order[placed], placed + 1
            for c in loads.channel[loads.first[ahead] : loads.first[ahead + 1]]:
                by_channel[c] = max(by_channel[c], values[ahead])
        for c in loads.channel[loads.first[row] : loads.first[row + 1]]:
            values[row] = max(values[row], by_channel[c] + step[row])
