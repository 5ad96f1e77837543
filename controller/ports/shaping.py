"""How a port's link is divided among its queues."""

from collections.abc import Mapping
from dataclasses import dataclass

from controller.ports.messages import Queue

BEST_EFFORT_QUEUE = 0
BEST_EFFORT_SHARE = 0.05  # room for LLDP, and for the ACKs of a full link in the other direction
BURST_S = 0.02  # lets a flow make up for a late timer
FASTEST_LINK_BPS = 8 * 0xFFFFFFFF  # Open vSwitch 3.1 keeps bytes a second in 32 bits


@dataclass(frozen=True)
class Shape:
    """A linux-htb QoS: its link's rate, the other_config of our queues, and the UUIDs of the operator's."""

    link_bps: int
    ours: Mapping[int, dict[str, str]]
    operators: Mapping[int, str]


def divide(link_bps: int, queues: Mapping[int, Queue], operators: Mapping[int, str], promised_bps: int) -> Shape:
    """Guarantee each flow its rate, beside best effort and the `promised_bps` of the operator's queues.

    HTB honours guarantees even past the link's rate, so they are scaled to fit. Flows borrow the rest first.

    >>> shape = divide(1000, {1000: Queue(1000, None)}, {}, 0)
    >>> [(config["min-rate"], config["max-rate"]) for config in shape.ours.values()]
    [('50', '1000'), ('950', '1000')]
    """
    ours = {}
    if BEST_EFFORT_QUEUE not in operators:
        share_bps = round(link_bps * BEST_EFFORT_SHARE)
        ours[BEST_EFFORT_QUEUE] = _config(share_bps, link_bps, priority=1)
        promised_bps += share_bps
    asked_bps = max(sum(queue.rate_bps for queue in queues.values()), 1)
    scale = min(max(link_bps - promised_bps, 0) / asked_bps, 1)
    for queue_id, queue in queues.items():
        ours[queue_id] = _config(round(queue.rate_bps * scale), queue.rate_bps, priority=0)
    return Shape(link_bps, ours, operators)


def _config(min_bps: int, max_bps: int, priority: int) -> dict[str, str]:
    return {
        "min-rate": str(min_bps),
        "max-rate": str(max(max_bps, 1)),  # 0 would mean no limit
        "burst": str(round(min_bps * BURST_S)),
        "priority": str(priority),
    }
