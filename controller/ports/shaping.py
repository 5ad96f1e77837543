"""How a port's link is divided among its queues."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from operator import attrgetter

from controller.ports.messages import BEST_EFFORT_SHARE, PortQueues, Queue

BEST_EFFORT_QUEUE = 0
BURST_S = 0.02  # lets a flow make up for a late timer
CEILING_BURST_S = 0.002
BEST_EFFORT_PRIORITY = 7  # the last of HTB's eight
_LONGEST_BURST_S = 60  # HTB counts no further
_all_but_rank = attrgetter("rate_bps", "match", "ceiling_bps")


@dataclass(frozen=True)
class Shape:
    """A linux-htb QoS: its link's rate, the other_config of our queues, and the UUIDs of the operator's."""

    link_bps: int
    ours: Mapping[int, dict[str, str]]
    operators: Mapping[int, str]


def divide(
    link_bps: int,
    queues: Mapping[int, Queue],
    operators: Mapping[int, str],
    promised_bps: int,
    best_effort_share: float = BEST_EFFORT_SHARE,
) -> Shape:
    """Guarantee each flow its rate, beside best effort and the `promised_bps` of the operator's queues.

    HTB honours guarantees even past the link's rate, so they are scaled to fit. It serves every guarantee before it
    lends anything, and then lends by priority: to the flows in their order, and last to best effort.

    >>> shape = divide(1000, {1000: Queue(1000, None)}, {}, 0)
    >>> [(config["min-rate"], config["max-rate"]) for config in shape.ours.values()]
    [('50', '1000'), ('950', '1000')]
    """
    room_bps = max(link_bps - promised_bps, 0)
    asked_bps = sum(queue.rate_bps for queue in queues.values())
    priorities = _priorities(queues)
    ours = {}
    if BEST_EFFORT_QUEUE not in operators:
        borrowers = sum(not queues[queue_id].is_class for queue_id in priorities)
        share_bps = round(max(_fair_bps(link_bps, room_bps - asked_bps, borrowers), link_bps * best_effort_share))
        ours[BEST_EFFORT_QUEUE] = _config(share_bps, link_bps, BEST_EFFORT_PRIORITY, BURST_S)
        room_bps = max(room_bps - share_bps, 0)
    scale = _scale(room_bps, asked_bps)
    for queue_id, queue in queues.items():
        max_bps = queue.rate_bps if queue.rank is None else queue.ceiling_bps or link_bps
        ours[queue_id] = _config(round(queue.rate_bps * scale), max_bps, priorities.get(queue_id, 0), CEILING_BURST_S)
    return Shape(link_bps, ours, operators)


def are_alike(first: PortQueues, second: PortQueues) -> bool:
    """Whether they differ at most in ranks that give each queue the same priority."""
    if first is second:
        return True
    if replace(first, queues={}) != replace(second, queues={}):
        return False
    pairs = ((queue, second.queues[queue_id]) for queue_id, queue in first.queues.items())
    return (
        first.queues.keys() == second.queues.keys()
        and all(_all_but_rank(one) == _all_but_rank(other) for one, other in pairs)
        and _priorities(first.queues) == _priorities(second.queues)
    )


def _priorities(queues: Mapping[int, Queue]) -> dict[int, int]:
    """HTB's priority for each queue that borrows, by queue id."""
    ranks = {queue_id: queue.rank for queue_id, queue in queues.items() if queue.rank is not None}
    places = {rank: place for place, rank in enumerate(sorted(set(ranks.values()))[: BEST_EFFORT_PRIORITY - 1])}
    return {queue_id: places.get(rank, BEST_EFFORT_PRIORITY - 1) for queue_id, rank in ranks.items()}


def _scale(room_bps: int, asked_bps: int) -> float:
    """In whole percents where it can be, so that one more small flow seldom changes every queue of a full port."""
    if asked_bps <= room_bps:
        return 1.0
    percent = 100 * room_bps // asked_bps
    return percent / 100 if percent >= 10 else room_bps / asked_bps


def _fair_bps(link_bps: int, unpromised_bps: int, borrowers: int) -> float:
    """Beside borrowers, which would leave it nothing, best effort keeps what one more TCP connection would get."""
    return min(link_bps / (borrowers + 1), unpromised_bps) if borrowers else 0


def _config(min_bps: int, max_bps: int, priority: int, ceiling_burst_s: float) -> dict[str, str]:
    # One burst serves both rates. What it holds passes ahead of all borrowers, so the ceiling's part is kept short.
    burst_bits = max(min_bps * BURST_S, min(max_bps * ceiling_burst_s, min_bps * _LONGEST_BURST_S))
    return {
        "min-rate": str(min_bps),
        "max-rate": str(max(max_bps, 1)),  # 0 would mean no limit
        "burst": str(round(burst_bits)),
        "priority": str(priority),
    }
