"""Which ranks send to which in each collective, and how much in all. A part of a buffer is rounded up to a byte."""

from collections.abc import Callable, Iterator
from itertools import permutations

from topology.limits import MAX_FLOWS, check_limit

Transfers = Iterator[tuple[int, int, int]]  # the sender's rank, the receiver's, and bytes


def ring_pass(ranks: int, size_bytes: int) -> Transfers:
    """Every rank passes all but one of the buffer's parts to the next."""
    sent_bytes = _part(size_bytes * (ranks - 1), ranks)
    return ((rank, (rank + 1) % ranks, sent_bytes) for rank in range(ranks))


def ring_all_reduce(ranks: int, size_bytes: int) -> Transfers:
    """A reduce-scatter, and then an all-gather."""
    return ring_pass(ranks, 2 * size_bytes)


def halving_doubling(ranks: int, size_bytes: int) -> Transfers:
    """Ranks 1 apart swap half the buffer, those 2 apart a quarter, and so on; then the same in reverse.

    That takes a power of two. So each spare rank hands its buffer to its neighbour, and gets the result back.
    """
    steps = ranks.bit_length() - 1
    spare = ranks - 2**steps
    for rank in range(2 * spare):
        yield rank, rank ^ 1, size_bytes
    active = [*range(1, 2 * spare, 2), *range(2 * spare, ranks)]
    for step in range(steps):
        for place, rank in enumerate(active):
            yield rank, active[place ^ 2**step], _part(size_bytes, 2**step)


def all_to_all(ranks: int, size_bytes: int) -> Transfers:
    """Every rank sends each of the others its part."""
    check_limit(ranks * (ranks - 1), MAX_FLOWS, f"flows: an all-to-all of {ranks:,} hosts has one for each pair")
    return ((src, dst, _part(size_bytes, ranks)) for src, dst in permutations(range(ranks), 2))


def chain(ranks: int, size_bytes: int) -> Transfers:
    """The buffer goes from rank 0 along the ring, and stops at the last."""
    return ((rank, rank + 1, size_bytes) for rank in range(ranks - 1))


def gloo_all_reduce(ranks: int, size_bytes: int) -> Transfers:
    """Its ring runs towards the lower ranks. PyTorch does a reduce-scatter over gloo as one of these."""
    return ((src, (src - 1) % ranks, sent_bytes) for src, _, sent_bytes in ring_all_reduce(ranks, size_bytes))


def binomial_tree(ranks: int, size_bytes: int) -> Transfers:
    """The ranks that have the buffer double at each step: 0 to 1, then 0 to 2 and 1 to 3, and so on."""
    return ((rank - 2 ** (rank.bit_length() - 1), rank, size_bytes) for rank in range(1, ranks))


def _part(size_bytes: int, parts: int) -> int:
    return -(-size_bytes // parts)


# By kind and method. A kind's first method is its default.
PATTERNS: dict[str, dict[str, Callable[[int, int], Transfers]]] = {
    "all-reduce": {"ring": ring_all_reduce, "halving-doubling": halving_doubling, "gloo": gloo_all_reduce},
    "all-gather": {"ring": ring_pass, "gloo": ring_pass},
    "reduce-scatter": {"ring": ring_pass, "gloo": gloo_all_reduce},
    "all-to-all": {"direct": all_to_all, "gloo": all_to_all},
    "broadcast": {"ring": chain, "gloo": binomial_tree},
}
