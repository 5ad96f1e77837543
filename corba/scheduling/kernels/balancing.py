"""Shifting split flows among the paths that they have, towards the cheapest."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.kernels.launching import kernel, subroutine

_SWEEPS = 12
_WORTH_A_SHIFT = 1.001


class Spread(NamedTuple):
    """Flow i has the paths `first_path[i]` up to the next flow's. Path p's channels start at `first_hop[p]`."""

    first_path: NDArray[np.int64]
    first_hop: NDArray[np.int64]
    channel: NDArray[np.int32]
    bits: NDArray[np.float64]  # by path


@kernel
def balance(spread: Spread, price: NDArray[np.float64], growth: NDArray[np.float64], sign: NDArray[np.int8]) -> None:
    """Even out the prices of each flow's paths. A channel's price grows by `growth`, compounded, for each bit.

    `sign` is scratch space by channel, which starts and ends at zero.
    """
    for _ in range(_SWEEPS):
        for flow in range(len(spread.first_path) - 1):
            start, end = spread.first_path[flow], spread.first_path[flow + 1]
            if end - start < 2:
                continue
            cheapest, least = start, np.inf
            for path in range(start, end):
                cost = 0.0
                for hop in range(spread.first_hop[path], spread.first_hop[path + 1]):
                    cost += price[spread.channel[hop]]
                if cost < least:
                    cheapest, least = path, cost
            for path in range(start, end):
                if path != cheapest and spread.bits[path] > 0:
                    _shift(spread, price, growth, sign, path, cheapest)


@subroutine
def _shift(
    spread: Spread,
    price: NDArray[np.float64],
    growth: NDArray[np.float64],
    sign: NDArray[np.int8],
    dear: int,
    cheap: int,
) -> None:
    """Take a step of Newton's method towards equal prices, on the channels that the two paths do not share."""
    first_hop = spread.first_hop
    for path, way in ((dear, -1), (cheap, 1)):
        for hop in range(first_hop[path], first_hop[path + 1]):
            sign[spread.channel[hop]] += way
    saved = paid = fall = rise = 0.0
    for path in (dear, cheap):
        for hop in range(first_hop[path], first_hop[path + 1]):
            channel = spread.channel[hop]
            if sign[channel] < 0:
                saved += price[channel]
                fall += price[channel] * growth[channel]
            elif sign[channel] > 0:
                paid += price[channel]
                rise = max(rise, growth[channel])  # not the mean, or a narrow channel's price could leap
    bits = 0.0
    if saved > paid * _WORTH_A_SHIFT:
        bits = min(spread.bits[dear], np.log(saved / paid) / (fall / saved + rise))
    spread.bits[dear] -= bits
    spread.bits[cheap] += bits
    for path in (dear, cheap):
        for hop in range(first_hop[path], first_hop[path + 1]):
            channel = spread.channel[hop]
            if bits and sign[channel]:
                price[channel] *= np.exp(sign[channel] * growth[channel] * bits)
            sign[channel] = 0
