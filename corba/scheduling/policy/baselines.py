"""The field's baselines. Their authors schedule the ports of one switch; here every channel counts as a port."""

from dataclasses import replace

import numpy as np

from corba.scheduling.policy.ordering import from_the_last
from corba.scheduling.sharing.allocator import Allocator
from corba.scheduling.sharing.batch import TOGETHER, Demands, Shares

# What a coflow has sent when it leaves each of Aalo's ten queues: 10 MiB, ten times that, and so on.
QUEUE_LIMITS_BITS = np.append(8 * 10 * 2.0**20 * 10.0 ** np.arange(9), np.inf)


def sincronia(allocator: Allocator, demands: Demands) -> Shares:
    """Order from the last place up, by weight for load on the fullest channel. Each then takes all that it can use."""
    demands = allocator.all_routed(demands)
    order = from_the_last(allocator.loads(demands, np.arange(len(demands))), demands.weight, demands.age_s)
    return Shares(demands, allocator.take(demands, order, allocator.unpromised_bps.copy()), np.argsort(order))


def aalo(allocator: Allocator, demands: Demands) -> Shares:
    """Queues by what a coflow has sent, the oldest first in each. A coflow's flows share max-min; no size is read."""
    demands = allocator.all_routed(demands)
    queue = np.searchsorted(QUEUE_LIMITS_BITS, demands.sent_bits * TOGETHER, "right")
    order = np.lexsort((-demands.age_s, queue))
    rate_bps = allocator.take(replace(demands, bits=np.ones(len(demands.bits))), order, allocator.unpromised_bps.copy())
    with np.errstate(divide="ignore"):
        demoted_s = ((QUEUE_LIMITS_BITS[queue] - demands.sent_bits) / demands.by_coflow(rate_bps)).min(initial=np.inf)
    return Shares(demands, rate_bps, np.argsort(order), float(demoted_s))
