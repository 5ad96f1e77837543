"""How the rounds of repeating jobs take turns. By size alone, a job of short rounds would always be first."""

from dataclasses import replace

import numpy as np

from corba.scheduling.kernels.filling import Loads
from corba.scheduling.problem import Floats
from corba.scheduling.sharing.allocator import Allocator
from corba.scheduling.sharing.batch import TOGETHER, Demands, Numbers

# A second of waiting counts a little less than one of sending, so that of two equals the sender keeps its turn.
_AGEING = 0.9
# A round that has lost this many times its own time, or this many seconds, goes first: no long rival freezes a job.
_PATIENCE = 3.0
_SLICE_S = 3.0  # in which a long coflow and a job that never pauses share their time
# Jobs take turns unless that could take this many times as long as sharing their channels.
_WASTEFUL = 1.1
_NEXT_TO_NOTHING = 1e-6


def taking_turns(order: Numbers, demands: Demands, loads: Loads) -> Numbers:
    """Sort the rounds by the time that they need less the time that they have lost, and merge them with the others.

    The others keep their order. A round goes behind each of them that shares a channel with a job and has a lower key,
    or has lost more whole slices of time than it has had.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        # One that is left a trickle never counts as waiting, but it loses time all the same.
        useful_s = loads.alone_s * demands.sent_bits / demands.by_coflow(demands.bits)
    lost_s = np.fmax(demands.waited_s, demands.age_s - useful_s)
    # Over the greatest weight, so that no job's key falls faster while it waits than another's does while it sends.
    heaviest = demands.weight[demands.repeats].max()
    aged_s = np.where(demands.repeats, lost_s, np.minimum(lost_s, _SLICE_S))
    key = loads.alone_s / demands.weight - _AGEING * aged_s / heaviest
    with np.errstate(invalid="ignore"):
        is_owed = lost_s * demands.weight / heaviest // _SLICE_S > useful_s // _SLICE_S
    key[is_owed & ~demands.repeats] = -np.inf
    owner = np.arange(len(demands)).repeat(np.diff(loads.first))
    is_rival = np.isin(loads.channel, loads.channel[demands.repeats[owner]])
    key[np.bincount(owner[is_rival], minlength=len(demands)) == 0] = np.inf
    last_first = order[~demands.repeats[order]][::-1]
    key[last_first] = np.minimum.accumulate(key[last_first])
    is_patient = ~demands.repeats | (lost_s <= _PATIENCE * np.maximum(loads.alone_s, 1.0))
    return order[np.lexsort((key[order], is_patient[order]))]


def with_overdue_rounds_first(demands: Demands, alone_s: Floats) -> Demands:
    """For a policy that goes by size: a round that has waited too long seems to have next to nothing left."""
    is_overdue = demands.repeats & (demands.waited_s > _PATIENCE * np.maximum(alone_s, 1.0))
    return replace(demands, bits=np.where(demands.by_flow(is_overdue), demands.bits * _NEXT_TO_NOTHING, demands.bits))


def paced_in_a_crowd_s(allocator: Allocator, demands: Demands, within_s: Floats) -> Floats:
    """`within_s`, with the time at its fair share for each job whose rivals are in its way on different channels.

    A ring stops when any one of its links is taken, so in turns such jobs would run one at a time and leave most links
    idle. A fair share is by flow, as TCP's is, so that no job loses by having registered.
    """
    jobs = np.flatnonzero(demands.repeats & (within_s > 0) & (within_s < np.inf))
    loads, within_s = allocator.loads(demands, jobs), within_s.copy()
    # By job and channel: the part that it takes at full speed. Only the channels that cannot carry them all matter.
    part = loads.table() / loads.alone_s[:, None]
    part = part[:, part.sum(axis=0) > TOGETHER]

    def at_its_worst(by_channel: Floats) -> Floats:
        return np.where(part > 0, by_channel, 0.0).max(axis=1, initial=0.0)

    in_turns = (part @ part.T > 0) @ part.max(axis=1, initial=0.0)
    is_crowded = in_turns > _WASTEFUL * at_its_worst(part.sum(axis=0))
    largest_bits = np.maximum.reduceat(np.append(demands.bits, 0.0), demands.first[:-1])[jobs]
    speed = demands.weight[jobs] * loads.alone_s / largest_bits
    within_s[jobs[is_crowded]] = (loads.alone_s * at_its_worst(speed @ part) / speed)[is_crowded]
    return within_s
