"""Routing flows one at a time around the load of the others."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.kernels.graph import Graph
from corba.scheduling.kernels.launching import brief_kernel, subroutine
from corba.scheduling.kernels.search import Channels, cheapest_path
from corba.scheduling.kernels.table import Flows, Table, add_load, store

_CROWDING_TOLL = 0.02  # of a full channel: small beside a hop, so that it only decides between equals
_PIN_TOLL = 1024.0


class Pins(NamedTuple):
    """By flow: a vertex, and the channel by which the flow should leave it, or -1."""

    vertex: NDArray[np.int64]
    channel: NDArray[np.int64]

    @classmethod
    def none(cls, flows: int) -> "Pins":
        return cls(np.zeros(flows, np.int64), np.full(flows, -1, np.int64))


@brief_kernel
def place(
    graph: Graph,
    channels: Channels,
    flows: Flows,
    order: NDArray[np.int64],
    pins: Pins,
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
        vertex = pins.vertex[flow]
        rivals = graph.step_channel[graph.first[vertex] : graph.first[vertex + (pins.channel[flow] >= 0)]]
        for channel in rivals:
            channels.toll[channel] += _PIN_TOLL * (channel != pins.channel[flow])
        settle(graph, channels, flows, table, flow, deadline_s)
        for channel in rivals:
            _price_crowding(channels, channel, deadline_s)
        _price_route(graph, channels, table, flow, deadline_s)


@subroutine
def settle(graph: Graph, channels: Channels, flows: Flows, table: Table, flow: int, deadline_s: float) -> None:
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
