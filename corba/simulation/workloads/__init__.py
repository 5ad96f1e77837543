"""Random coflows that offer a stated load to a network."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, product
from random import Random

import numpy as np

from corba.scheduling.algorithms import DEFAULT_ALGORITHM, DEFAULT_OPTIONS, route
from corba.scheduling.optba import channel_load
from corba.scheduling.problem import NoRouteError, Problem
from corba.simulation.engine.arrivals import Arrival
from corba.simulation.traces.replay import endpoints
from corba.simulation.workloads.distributions import Draw
from topology.errors import InputError
from topology.limits import MAX_FLOWS, check_limit
from topology.model import Network
from topology.units import MAX_SIZE_BYTES

COLUMNS = "coflow", "arrival_s", "src", "dst", "size"


@dataclass(frozen=True)
class Recipe:
    """Each distribution is drawn from once for each coflow."""

    coflows: int
    load: float  # infinite if all arrive at once
    width: Draw
    size_bytes: Draw  # the mean of its flows
    skew: Draw  # its largest flow over its smallest
    weight: Draw | None = None
    deadlines: float | None = None  # each gets 1 to 1 + this many times its time alone

    def __post_init__(self) -> None:
        if not self.load >= 1e-6:
            raise InputError("--load", f"{self.load} is out of range; give a part of the hosts' links, such as 0.8")
        if self.deadlines is not None and not 0 <= self.deadlines <= 1e6:
            raise InputError("--deadlines", f"{self.deadlines} is out of range; give a number from 0 to 1000000")


def generate(network: Network, recipe: Recipe, seed: int) -> list[Arrival]:
    """Shuffles between random hosts, at random times. From the first arrival to the last, the load is as stated.

    Each aspect has its own stream of numbers, so adding weights or changing the load leaves the flows as they were.
    """
    ends = endpoints(network)
    if len(ends) < 2:
        raise InputError("network", "a workload needs two hosts or more")
    check_limit(recipe.coflows, MAX_FLOWS, "flows", "--coflows")
    streams = (Random(f"{seed} {aspect}") for aspect in ("widths", "hosts", "sizes", "skews", "times", "terms", "due"))
    widths, hosts, sizes, skews, times, terms, due = streams
    counts = [int(recipe.width(widths)) for _ in range(recipe.coflows)]
    check_limit(sum(counts), MAX_FLOWS, "flows", "--coflows and --width")
    ratios = [recipe.skew(skews) for _ in counts]
    if max(ratios) < 1:
        raise InputError("--skew", "it is a coflow's largest flow over its smallest; give 1 or more")
    coflows = []
    for number, (count, ratio) in enumerate(zip(counts, ratios, strict=True), 1):
        src, dst = np.array(_pairs(ends, count, hosts), np.int32).T
        sizes_bytes = _skewed(recipe.size_bytes(sizes), count, min(max(ratio, 1.0), 1e12), skews)
        weight = min(max(recipe.weight(terms), 1e-6), 1e6) if recipe.weight else 1.0
        coflows.append(Arrival(f"c{number}", 0.0, src, dst, 8.0 * np.array(sizes_bytes), weight))
    span_s = sum(coflow.bits.sum() for coflow in coflows) / (recipe.load * sending_bps(network))
    parts = [0.0, *sorted(times.random() for _ in coflows[2:]), 1.0]
    coflows = [replace(coflow, arrival_s=part * span_s) for coflow, part in zip(coflows, parts, strict=False)]
    if recipe.deadlines is None:
        return coflows
    alone_s = (
        each.alone_s(network.arcs, network.available_bps, DEFAULT_ALGORITHM, DEFAULT_OPTIONS) for each in coflows
    )
    stretch = (1 + due.random() * recipe.deadlines for _ in coflows)
    return [replace(coflow, deadline_s=s * x) for coflow, s, x in zip(coflows, alone_s, stretch, strict=True)]


def sending_bps(network: Network) -> float:
    """What all the hosts can send together, which is a load of 1. A link that both ways share counts half."""
    arcs = network.arcs
    total_bps = network.available_bps[arcs.channel[np.isin(arcs.tail, endpoints(network))]].sum()
    if not total_bps:
        raise InputError("network", "no host has a link with bandwidth available")
    return float(total_bps if network.duplex or network.directed else total_bps / 2)


def inner_load(network: Network, coflows: Sequence[Arrival]) -> float:
    """The mean load on the links between switches, on shortest paths, if the hosts' links have a load of 1."""
    arcs, available_bps = network.arcs, network.available_bps
    is_inner = np.zeros(len(available_bps), np.bool_)
    is_inner[arcs.channel] = arcs.forwards[arcs.tail] & arcs.forwards[arcs.head]
    src, dst, bits = (np.concatenate([getattr(each, name) for each in coflows]) for name in ("src", "dst", "bits"))
    try:
        routes = route(Problem(arcs, available_bps, src, dst, bits), "ecmp").routes
    except NoRouteError as error:
        names = [network.nodes[ends[error.flow]].id for ends in (src, dst)]
        raise InputError(
            "network", "it has no route from {} to {}, and any two hosts may be drawn".format(*names)
        ) from None
    inner_bits = channel_load(arcs, routes, bits)[is_inner].sum()
    return float(inner_bits and inner_bits / available_bps[is_inner].sum() / (bits.sum() / sending_bps(network)))


def table_rows(network: Network, coflows: Sequence[Arrival]) -> Iterator[dict[str, object]]:
    """Never with three decimals, which a reader might take for thousands."""
    ids = network.node_ids
    for coflow in coflows:
        terms = {"coflow": coflow.name, "arrival_s": f"{coflow.arrival_s:.9f}", "weight": f"{coflow.weight:.6f}"}
        terms["deadline_s"] = f"{math.ceil((coflow.deadline_s or 0) * 1e9) / 1e9:.9f}"
        for src, dst, bits in zip(coflow.src.tolist(), coflow.dst.tolist(), coflow.bits.tolist(), strict=True):
            yield terms | {"src": ids[src], "dst": ids[dst], "size": round(bits / 8)}


def _pairs(ends: Sequence[int], count: int, random: Random) -> list[tuple[int, int]]:
    """About as many senders as receivers, each sending to each. With too few hosts, a pair gets several flows."""
    senders = min(round(math.sqrt(count)), len(ends) // 2)
    chosen = random.sample(ends, min(senders + math.ceil(count / senders), len(ends)))
    pairs = list(product(chosen[:senders], chosen[senders:]))
    return list(islice(pairs * math.ceil(count / len(pairs)), count))


def _skewed(mean_bytes: float, count: int, skew: float, random: Random) -> list[int]:
    parts = [skew ** (number / max(count - 1, 1)) for number in range(count)]
    random.shuffle(parts)
    part_bytes = mean_bytes * count / sum(parts)
    return [min(max(round(part * part_bytes), 1), MAX_SIZE_BYTES) for part in parts]
