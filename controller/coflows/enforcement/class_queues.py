"""The queues that serve the classes on a port. They follow from its link's rate alone, so they are made once."""

from collections.abc import Sequence

from controller.ports.messages import CLASS_QUEUE_IDS, Queue
from corba.linux.classes import class_shares

_BEFORE_ALL = 1e9  # taken from a class's number, it gives a rank below any coflow's


def class_queues(dscp: Sequence[int], link_bps: float) -> dict[int, Queue]:
    """By queue id. All borrow in the order of their classes, and before any flow's own queue.

    >>> [queue.rate_bps for queue in class_queues([31, 27, 23], 1e6).values()]
    [10000, 10000, 50000]
    """
    queues = {}
    for number, (value, share) in enumerate(zip(dscp, class_shares(len(dscp)), strict=True)):
        queues[CLASS_QUEUE_IDS[number]] = Queue(round(link_bps * share), value, number - _BEFORE_ALL)
    return queues
