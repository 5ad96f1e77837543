"""Where the rounds of repeating jobs go in the order. By size alone, a job of short rounds would always be first."""

import numpy as np

from corba.scheduling.policy.batch import Demands, Numbers
from corba.scheduling.policy.filling import Loads

# A second of waiting counts a little less than one of sending, so that of two equals the sender keeps its turn.
_AGEING = 0.9


def taking_turns(order: Numbers, demands: Demands, loads: Loads) -> Numbers:
    """Sort the rounds by the time that they need less the time that they have lost, and merge them with the others.

    The others keep their order. A round goes behind each of them that shares a channel with a job and has a lower key.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        # One that is left a trickle never counts as waiting, but it loses time all the same.
        useful_s = loads.alone_s * demands.sent_bits / demands.by_coflow(demands.bits)
    lost_s = np.fmax(demands.waited_s, demands.age_s - useful_s)
    # Over the greatest weight, so that no job's key falls faster while it waits than another's does while it sends.
    key = loads.alone_s / demands.weight - _AGEING * lost_s / demands.weight[demands.repeats].max()
    owner = np.arange(len(demands)).repeat(np.diff(loads.first))
    is_rival = np.isin(loads.channel, loads.channel[demands.repeats[owner]])
    key[np.bincount(owner[is_rival], minlength=len(demands)) == 0] = np.inf
    last_first = order[~demands.repeats[order]][::-1]
    key[last_first] = np.minimum.accumulate(key[last_first])
    return order[np.argsort(key[order], kind="stable")]
