"""A network's shape as arrays.

An arc is one direction of a link. A channel is one capacity that traffic draws on: each arc has its own,
except that the two arcs of a link that is not duplex share one.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Arcs(NamedTuple):
    """Arcs sorted by tail: node n's are `first[n]` up to `first[n + 1]`. Compiled kernels take the tuple as it is."""

    first: NDArray[np.int32]
    tail: NDArray[np.int32]
    head: NDArray[np.int32]
    link: NDArray[np.int32]
    channel: NDArray[np.int32]
    link_of_channel: NDArray[np.int32]
    forwards: NDArray[np.bool_]  # by node


def build_arcs(
    forwards: NDArray[np.bool_], source: NDArray[np.int32], target: NDArray[np.int32], *, directed: bool, duplex: bool
) -> Arcs:
    """Turn a list of links into arcs. In a directed network, channel i is link i."""
    link = np.arange(len(source), dtype=np.int32)
    tail, head, channel, link_of_channel = source, target, link, link
    if not directed:
        tail, head = np.concatenate([source, target]), np.concatenate([target, source])
        link = channel = np.concatenate([link, link])
        if duplex:
            channel, link_of_channel = np.arange(len(link), dtype=np.int32), link
    order = np.lexsort((link, tail))
    order = order[tail[order] != head[order]]  # no route uses a self-loop
    first = np.searchsorted(tail[order], np.arange(len(forwards) + 1)).astype(np.int32)
    return Arcs(first, tail[order], head[order], link[order], channel[order], link_of_channel, forwards)
