"""Packing a few whole flows onto the channels of a cut, by exhaustive search."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.kernels.launching import brief_kernel, subroutine

_ROUNDING = 1e-10
_STRIDE = 1.02


class Packing(NamedTuple):
    """Flows, largest first, and channels, narrowest first. A set of flows is an integer with a bit for each."""

    bits: NDArray[np.float64]
    available_bps: NDArray[np.float64]
    channel_of: NDArray[np.int64]  # by flow, in the last packing that was found
    # By depth in the search:
    choice: NDArray[np.int64]  # the flow that is added to the open channel; one past the last closes the channel
    left: NDArray[np.int64]  # the set of flows that have no channel
    room_bits: NDArray[np.float64]  # in the open channel
    spare_bits: NDArray[np.float64]  # how much room the channels may still leave empty

    @classmethod
    def of(cls, bits: NDArray[np.float64], available_bps: NDArray[np.float64]) -> "Packing":
        depth = len(bits) + len(available_bps) + 1
        choice, left = np.empty((2, depth), np.int64)
        return cls(bits, available_bps, np.empty(len(bits), np.int64), choice, left, np.empty(depth), np.empty(depth))


@brief_kernel
def pack(packing: Packing, known_s: float, tries: int) -> tuple[float, float, int]:
    """Seek the quickest packing, or any that meets `known_s`, for as long as the tries last.

    Returns a bound of at least `known_s`, the time of the packing in `channel_of` or infinity, and the tries left.
    The deadline rises in strides until a packing meets it, and is then set just below each packing that is found.
    """
    deadline_s, best_s = known_s * (1 + _ROUNDING), np.inf
    while best_s > known_s * (1 + 2 * _ROUNDING) and tries > 0:
        depth, tries = _search(packing, deadline_s, tries)
        if depth >= 0:
            best_s = _record(packing, depth)
            deadline_s = best_s * (1 - _ROUNDING)
        elif tries > 0:
            known_s, deadline_s = deadline_s, deadline_s * _STRIDE
    return known_s, best_s, tries


@subroutine
def _search(packing: Packing, deadline_s: float, tries: int) -> tuple[int, int]:
    """Fill one channel after another, depth first. Returns the depth where all flows fit or -1, and the tries left."""
    bits, available_bps, choice, left = packing.bits, packing.available_bps, packing.choice, packing.left
    room_bits, spare_bits, count = packing.room_bits, packing.spare_bits, len(packing.bits)
    depth, channel, choice[0], left[0] = 0, 0, -1, (1 << count) - 1
    room_bits[0], spare_bits[0] = deadline_s * available_bps[0], 0.0
    for other in range(len(available_bps)):
        spare_bits[0] += deadline_s * available_bps[other] * (1 + _ROUNDING / 100)
    for flow in range(count):
        spare_bits[0] -= bits[flow]
    while left[depth]:
        tries -= 1
        flow = choice[depth] + 1
        while flow < count and (bits[flow] > room_bits[depth] or not left[depth] >> flow & 1):
            flow += 1
        is_empty = depth == 0 or choice[depth - 1] == count
        if is_empty and choice[depth] >= 0 and available_bps[channel] == available_bps[-1]:
            flow = count + 1  # the channels left are alike, so the largest flow may as well take this one
        choice[depth] = flow
        if flow < count:
            choice[depth + 1], left[depth + 1] = flow, left[depth] ^ (1 << flow)
            room_bits[depth + 1], spare_bits[depth + 1] = room_bits[depth] - bits[flow], spare_bits[depth]
            depth += 1
        elif flow == count and channel + 1 < len(available_bps) and _is_well_filled(packing, depth):
            channel += 1
            choice[depth + 1], left[depth + 1] = -1, left[depth]
            room_bits[depth + 1] = deadline_s * available_bps[channel]
            spare_bits[depth + 1] = spare_bits[depth] - room_bits[depth]
            depth += 1
        elif depth == 0 or tries <= 0:
            return -1, tries
        else:
            depth, channel = depth - 1, channel - is_empty
    return depth, tries


@subroutine
def _is_well_filled(packing: Packing, depth: int) -> bool:
    """Whether the open channel's room can be spared, and no flow left could join it or replace a smaller one."""
    bits, left, room_bits = packing.bits, packing.left[depth], packing.room_bits[depth]
    if room_bits > packing.spare_bits[depth]:
        return False
    flow, own_bits = len(bits), 0.0
    while True:
        larger = flow - 1
        while larger >= 0 and not left >> larger & 1:
            larger -= 1
        if larger >= 0 and bits[larger] - own_bits <= room_bits:
            return False
        depth -= 1
        if depth < 0 or packing.choice[depth] == len(bits):
            return True
        flow, own_bits = packing.choice[depth], bits[packing.choice[depth]]


@subroutine
def _record(packing: Packing, depth: int) -> float:
    """Copy the choices to `channel_of`, and return their time."""
    channel, load_bits, packed_s = 0, 0.0, 0.0
    for flow in packing.choice[:depth]:
        if flow == len(packing.bits):
            channel, load_bits = channel + 1, 0.0
        else:
            packing.channel_of[flow] = channel
            load_bits += packing.bits[flow]
            packed_s = max(packed_s, load_bits / packing.available_bps[channel])
    return packed_s
