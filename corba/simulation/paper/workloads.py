"""The paper's random traffic: coflows, and the noise flows that they compete with."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from corba.scheduling.algorithms import Options, route
from corba.scheduling.kernels.launching import kernel
from corba.scheduling.problem import Floats, Problem
from corba.simulation.engine.arrivals import Arrival
from topology.model import Network

FLOW_BITS = (700e9, 1000e9)
NOISE_DURATION_S = (1.0, 150.0)
# Noise is drawn this many flows at a time, so that it does not depend on when a scheduler looks at it.
NOISE_BATCH = 20_000


def random_coflow(network: Network, flows: int, rng: Generator, arrival_s: float = 0.0) -> Arrival:
    """Flows of 700 to 1,000 Gb between random hosts."""
    src, dst = _random_pairs(network, flows, rng)
    return Arrival(f"at {arrival_s:g} s", arrival_s, src, dst, rng.uniform(*FLOW_BITS, flows))


def poisson_coflows(network: Network, flows: int, per_s: float, duration_s: float, rng: Generator) -> list[Arrival]:
    """Random coflows that arrive as a Poisson process; at least one, so that there is a CCT to report."""
    times_s = np.sort(rng.uniform(0, duration_s, max(rng.poisson(per_s * duration_s), 1)))
    return [random_coflow(network, flows, rng, arrival_s) for arrival_s in times_s.tolist()]


def left_by_noise(network: Network, count: int, share: float, rng: Generator) -> Floats:
    """What `count` noise flows leave of each channel, when each takes up to `share` of what is left on its path."""
    left_bps = network.available_bps.copy()
    channels = _random_paths(network, count, rng)
    _start_and_stop(np.arange(count), channels, rng.uniform(0, share, count), np.zeros(count), left_bps)
    return left_bps


class PoissonNoise:
    """Noise flows that come and go. Each takes up to `share` of what coflows and other noise leave on its path."""

    def __init__(self, network: Network, per_s: float, share: float, rng: Generator) -> None:
        self._network, self._per_s, self._share, self._rng = network, per_s, share, rng
        self._left_bps = network.available_bps.copy()
        self._now_s = self._drawn_until_s = 0.0
        self._start_s, self._stop_s, self._fraction, self._rate_bps = np.zeros((4, 0))
        self._channels = np.zeros((0, 0), np.int32)

    def available_at(self, time_s: float, reserved_bps: Floats) -> Floats:
        free_bps = self._left_bps - reserved_bps
        while self._now_s < time_s:
            if self._now_s == self._drawn_until_s:
                self._draw()
            self._run(min(time_s, self._drawn_until_s), free_bps)
        self._left_bps = np.clip(free_bps + reserved_bps, 0, self._network.available_bps)
        return self._left_bps

    def _run(self, until_s: float, free_bps: Floats) -> None:
        starting = np.flatnonzero((self._now_s < self._start_s) & (self._start_s <= until_s))
        stopping = np.flatnonzero((self._now_s < self._stop_s) & (self._stop_s <= until_s))
        order = np.argsort(np.append(self._start_s[starting], self._stop_s[stopping]), kind="stable")
        _start_and_stop(np.append(starting, ~stopping)[order], self._channels, self._fraction, self._rate_bps, free_bps)
        self._now_s = until_s

    def _draw(self) -> None:
        """Forget the flows that have stopped, and add the next batch."""
        rng, live = self._rng, self._stop_s > self._now_s
        start_s = self._now_s + np.cumsum(rng.exponential(1 / self._per_s, NOISE_BATCH))
        self._drawn_until_s = start_s[-1]
        self._start_s = np.append(self._start_s[live], start_s)
        self._stop_s = np.append(self._stop_s[live], start_s + rng.uniform(*NOISE_DURATION_S, NOISE_BATCH))
        self._fraction = np.append(self._fraction[live], rng.uniform(0, self._share, NOISE_BATCH))
        self._rate_bps = np.append(self._rate_bps[live], np.zeros(NOISE_BATCH))
        old, new = self._channels[live], _random_paths(self._network, NOISE_BATCH, rng)
        self._channels = np.full((len(self._start_s), max(old.shape[1], new.shape[1])), -1, np.int32)
        self._channels[: len(old), : old.shape[1]] = old
        self._channels[len(old) :, : new.shape[1]] = new


def _random_pairs(network: Network, count: int, rng: Generator) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    hosts = np.array(network.hosts, np.int32)
    src = rng.integers(len(hosts), size=count)
    return hosts[src], hosts[(src + rng.integers(1, len(hosts), count)) % len(hosts)]


def _random_paths(network: Network, count: int, rng: Generator) -> NDArray[np.int32]:
    """The channels of random shortest paths between random hosts, one path a row, padded with -1."""
    problem = Problem(network.arcs, network.capacity_bps, *_random_pairs(network, count, rng), np.ones(count))
    routes = route(problem, "ecmp", Options(seed=int(rng.integers(2**31)))).routes
    hops = routes.hops
    channels = np.full((count, hops.max()), -1, np.int32)
    channels[np.arange(hops.max()) < hops[:, None]] = network.arcs.channel[routes.arcs]
    return channels


@kernel
def _start_and_stop(
    events: NDArray[np.int64], channels: NDArray[np.int32], fraction: Floats, rate_bps: Floats, free_bps: Floats
) -> None:
    """Play events in order: `flow` starts a noise flow, and `~flow` stops it."""
    for event in events:
        flow = event if event >= 0 else ~event
        if event >= 0:
            room_bps = np.inf
            for channel in channels[flow]:
                if channel >= 0:
                    room_bps = min(room_bps, free_bps[channel])
            rate_bps[flow] = fraction[flow] * max(room_bps, 0.0)
        for channel in channels[flow]:
            if channel >= 0:
                free_bps[channel] += -rate_bps[flow] if event >= 0 else rate_bps[flow]
