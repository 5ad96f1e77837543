"""What a controller gives its solver: coflows' claims, and the bandwidth that there is for them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.deadlines.margin import Margin
from corba.scheduling.optba import channel_load
from corba.scheduling.options import Options
from corba.scheduling.policy import share_batch
from corba.scheduling.problem import Floats
from corba.scheduling.sharing.allocator import Allocator
from corba.scheduling.sharing.batch import Demands, Numbers, Shares
from topology.arcs import Arcs

Flags = NDArray[np.bool_]

_DRIFT = 1e-6  # of a channel: what rounding may leave of rates that have been added and taken off again


@dataclass(frozen=True, eq=False)
class Claims:
    """Demands, oldest first, with what each holds now and how it behaves."""

    demands: Demands
    # By flow.
    rate_bps: Floats
    limit_bps: Floats  # the rate, and any loan; it may be infinite
    wanted_bps: Floats  # the most that it is expected to use
    is_tcp: Flags
    is_open: Flags  # it takes in every connection between its hosts, so it must not be left to wait in a queue
    # By coflow.
    is_new: Flags  # it has never had rates
    is_steady: Flags  # none of its flows has been silent lately
    is_dormant: Flags  # it gets only what the others leave
    is_firm: Flags  # its deadline holds against any other
    held_s: Floats  # the forecast of how long it must still wait for other coflows, or 0
    awaited: dict[int, list[int]]  # those coflows, by their positions here
    priority_class: Numbers  # the one that it has, or NO_CLASS
    is_plain: Flags  # it is sent once, at once, and knows its sizes
    bad_luck: Floats  # how many times as long it may take alone, if the network's own hashing routes it


class Lending(NamedTuple):
    """By channel: what its flows' limits may add up to, and whether it has queues, which lend by themselves."""

    capacity_bps: Floats
    is_queued: Flags


@dataclass(frozen=True, eq=False)
class Classes:
    """How many priority classes there are, and what they do on each channel."""

    count: int
    is_ordered: Flags  # it leaves a switch, or a host whose agent orders
    is_unfit: Flags  # nothing would keep a promise there
    sure_bps: Floats  # what unregistered traffic cannot take
    is_unmarked: Flags  # it leaves a host whose flows nothing marks


@dataclass(frozen=True, eq=False)
class Job:
    """Rates that stand may add up to `tolerated_bps`; new ones fit in `available_bps`."""

    arcs: Arcs
    available_bps: Floats
    tolerated_bps: Floats
    booked_bps: Floats  # the rates of all live coflows, in the job or not
    claims: Claims
    policy: str
    options: Options
    margin: Margin
    lending: Lending | None = None
    noise_s: float = 0.0  # a smaller gain may be only an error of measurement
    classes: Classes | None = None  # if they enforce every coflow
    brief_s: float = 0.0  # or else a coflow that is over within this time has a class in place of rates

    @cached_property
    def reserved_bps(self) -> Floats:
        """By channel: the rates of the flows that are not in the job, which stay as they are."""
        others_bps = self.booked_bps - self.load_bps(self.claims.rate_bps)
        return np.where(others_bps > self.available_bps * _DRIFT, others_bps, 0.0)

    @cached_property
    def allocator(self) -> Allocator:
        return Allocator.of(self.arcs, self.available_bps, self.options, self.left_by(self.reserved_bps))

    def load_bps(self, rate_bps: Floats) -> Floats:
        """By channel, for a rate of each claimed flow."""
        return channel_load(self.arcs, self.claims.demands.routes, rate_bps)

    def left_by(self, load_bps: Floats) -> Floats:
        free_bps = self.available_bps - load_bps
        return np.where(free_bps > self.available_bps * _DRIFT, free_bps, 0.0)

    def share(self, demands: Demands) -> Shares:
        """Run the policy on what the flows outside the job leave."""
        free_bps = self.allocator.unpromised_bps
        return share_batch(self.policy, self.arcs, self.available_bps, demands, self.options, self.margin, free_bps)
