"""Loops that route flows one at a time around the load of the others."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.kernels.compiling import kernel, subroutine
from corba.scheduling.kernels.graph import Graph
from corba.scheduling.kernels.hashing import mix
from corba.scheduling.kernels.moves import is_late
from corba.scheduling.kernels.search import Channels, cheapest_path
from corba.scheduling.kernels.table import Flows, Table, add_load, store

_CROWDING_TOLL = 0.02  # of a full channel: small beside a hop, so that it only decides between equals
_TOLL_STEP = 0.25
_FINE_GROWTH = 1.08
_FLOWS_CHECKED_PER_SEARCH = 128  # in the same time


class Ledger(NamedTuple):
    """What a negotiation keeps besides the present routes."""

    best: Table
    late: NDArray[np.int64]  # the flows to reroute in this round
    raised_in: NDArray[np.int64]  # by channel: the key of the last round that raised its prices


@kernel
def place(
    graph: Graph,
    channels: Channels,
    flows: Flows,
    order: NDArray[np.int64],
    deadline_s: float,
    table: Table,
    lift: bool,
) -> None:
    """Route each flow in turn, preferring emptier channels. `lift` says that the load counts its old route."""
    for channel in range(len(channels.toll)):
        _price_crowding(channels, channel, deadline_s)
    for flow in order:
        if lift:
            add_load(channels.load_bits, graph.arcs.channel, table, flow, -flows.bits[flow])
            _price_route(graph, channels, table, flow, deadline_s)
        _settle(graph, channels, flows, table, flow, deadline_s)
        _price_route(graph, channels, table, flow, deadline_s)


@kernel
def negotiate(
    graph: Graph,
    channels: Channels,
    flows: Flows,
    table: Table,
    ledger: Ledger,
    best_s: float,
    deadline_s: float,
    searches: int,
    key: int,
) -> tuple[float, int]:
    """Reroute late flows, round after round, until none is late or the searches are spent.

    Routes that beat `best_s` are copied to the ledger. Returns the best CCT, and the searches made.
    """
    spent = 0
    while True:
        key = mix(key)
        late, cct_s = _raise_prices(graph, channels, table, ledger, deadline_s, key)
        if cct_s < best_s:
            best_s = cct_s
            for flow in range(len(flows.bits)):
                store(ledger.best, flow, table.arcs[flow], table.hops[flow])
        spent += 1 + len(flows.bits) // _FLOWS_CHECKED_PER_SEARCH
        if late == 0 or spent >= searches:
            return best_s, spent
        for left in range(late, 0, -1):
            key = mix(key)
            flow, ledger.late[key % left] = ledger.late[key % left], ledger.late[left - 1]
            if is_late(graph, channels, table, flow, deadline_s):
                add_load(channels.load_bits, graph.arcs.channel, table, flow, -flows.bits[flow])
                _settle(graph, channels, flows, table, flow, deadline_s)
                spent += 1


@subroutine
def _raise_prices(
    graph: Graph, channels: Channels, table: Table, ledger: Ledger, deadline_s: float, key: int
) -> tuple[int, float]:
    """Make each overloaded channel dearer, and list the flows that cross one. Returns their number, and the CCT."""
    late, cct_s = 0, 0.0
    for flow in range(len(table.hops)):
        crosses = False
        for hop in range(table.hops[flow]):
            channel = graph.arcs.channel[table.arcs[flow, hop]]
            load_bits, available_bps = channels.load_bits[channel], channels.available_bps[channel]
            if load_bits > cct_s * available_bps:
                cct_s = load_bits / available_bps
            if load_bits > deadline_s * available_bps:
                crosses = True
                if ledger.raised_in[channel] != key:
                    ledger.raised_in[channel] = key
                    channels.toll[channel] += _TOLL_STEP
                    channels.fine[channel] *= _FINE_GROWTH
        ledger.late[late] = flow
        late += crosses
    return late, cct_s


@subroutine
def _settle(graph: Graph, channels: Channels, flows: Flows, table: Table, flow: int, deadline_s: float) -> None:
    """Load a flow onto its cheapest path, or onto its old route if there is none."""
    hops = cheapest_path(graph, channels, flows.src[flow], flows.dst[flow], flows.bits[flow], deadline_s)
    if 0 < hops <= table.arcs.shape[1]:
        store(table, flow, graph.path, hops)
    add_load(channels.load_bits, graph.arcs.channel, table, flow, flows.bits[flow])


@subroutine
def _price_route(graph: Graph, channels: Channels, table: Table, flow: int, deadline_s: float) -> None:
    for hop in range(table.hops[flow]):
        _price_crowding(channels, graph.arcs.channel[table.arcs[flow, hop]], deadline_s)


@subroutine
def _price_crowding(channels: Channels, channel: int, deadline_s: float) -> None:
    fullness = channels.load_bits[channel] / (deadline_s * channels.available_bps[channel])
    channels.toll[channel] = 1 + _CROWDING_TOLL * fullness * fullness
