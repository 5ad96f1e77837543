"""The loop in which overloaded channels raise their prices and turn flows out."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.kernels.graph import Graph
from corba.scheduling.kernels.hashing import mix
from corba.scheduling.kernels.launching import kernel, subroutine
from corba.scheduling.kernels.placing import settle
from corba.scheduling.kernels.search import Channels
from corba.scheduling.kernels.table import Flows, Table, add_load

_FINE_GROWTH = 1.08
_CANDIDATES = 32
_CHANCE = 2.0  # by how much luck may multiply a candidate's misfit


class Ledger(NamedTuple):
    """Each channel's flows, in the order in which they came, and the channels that wait for a turn.

    Channel c's flows are a ring of cells through cell c. The cells after the channels' are those of the table.
    """

    later: NDArray[np.int32]
    earlier: NDArray[np.int32]
    queue: NDArray[np.int32]  # a circle
    is_queued: NDArray[np.bool_]
    toll_step: NDArray[np.float64]

    @classmethod
    def of(cls, table: Table, toll_step: NDArray[np.float64]) -> "Ledger":
        channels = len(toll_step)
        later, earlier = np.empty((2, channels + table.arcs.size), np.int32)
        return cls(later, earlier, np.empty(channels, np.int32), np.empty(channels, np.bool_), toll_step)


@kernel
def negotiate(
    graph: Graph,
    channels: Channels,
    flows: Flows,
    table: Table,
    ledger: Ledger,
    deadline_s: float,
    searches: int,
    key: int,
) -> int:
    """Let the overloaded channels take turns, until there are none or the searches are spent. Returns those made."""
    count, channel_of = len(ledger.queue), graph.arcs.channel
    for channel in range(count):
        ledger.later[channel] = ledger.earlier[channel] = channel
        channels.load_bits[channel], ledger.is_queued[channel] = 0.0, False
    served = queued = spent = 0
    for flow in range(len(flows.bits)):
        add_load(channels.load_bits, channel_of, table, flow, flows.bits[flow])
        queued = _enter(graph, channels, table, ledger, flow, deadline_s, queued)
    while served < queued and spent < searches:
        channel = ledger.queue[served % count]
        served += 1
        ledger.is_queued[channel] = False
        # Rounding may leave some load on a channel that has no flows.
        if _excess_bits(channels, channel, deadline_s) > 0 and ledger.later[channel] != channel:
            channels.toll[channel] += ledger.toll_step[channel]
            channels.fine[channel] *= _FINE_GROWTH
            key = mix(key)
            flow = _choose_flow(graph, channels, flows, table, ledger, channel, deadline_s, key)
            _leave(table, ledger, flow)
            add_load(channels.load_bits, channel_of, table, flow, -flows.bits[flow])
            settle(graph, channels, flows, table, flow, deadline_s)
            queued = _enter(graph, channels, table, ledger, flow, deadline_s, queued)
            queued = _queue_if_overloaded(channels, ledger, channel, deadline_s, queued)
            spent += 1
    return spent


@subroutine
def _choose_flow(
    graph: Graph,
    channels: Channels,
    flows: Flows,
    table: Table,
    ledger: Ledger,
    channel: int,
    deadline_s: float,
    key: int,
) -> int:
    """Favour a flow about as large as the excess, and one that overloads other channels too. Spare the newest."""
    excess_bits, cell = _excess_bits(channels, channel, deadline_s), ledger.later[channel]
    chosen, least = -1, np.inf
    for _ in range(_CANDIDATES):
        flow, overloaded = (cell - len(ledger.queue)) // table.arcs.shape[1], 0
        for hop in range(table.hops[flow]):
            overloaded += _excess_bits(channels, graph.arcs.channel[table.arcs[flow, hop]], deadline_s) > 0
        key, ratio = mix(key), flows.bits[flow] / excess_bits
        misfit = max(ratio, 1 / ratio) / overloaded * (1 + _CHANCE * (key & 1023) / 1024)
        if chosen < 0 or misfit < least:
            chosen, least = flow, misfit
        cell = ledger.later[cell]
        if cell == channel or cell == ledger.earlier[channel]:
            break
    return chosen


@subroutine
def _enter(
    graph: Graph, channels: Channels, table: Table, ledger: Ledger, flow: int, deadline_s: float, queued: int
) -> int:
    """List a flow as the newest on each of its channels, and queue those that are overloaded."""
    for hop in range(table.hops[flow]):
        channel, cell = graph.arcs.channel[table.arcs[flow, hop]], len(ledger.queue) + flow * table.arcs.shape[1] + hop
        ledger.earlier[cell], ledger.later[cell] = ledger.earlier[channel], channel
        ledger.later[ledger.earlier[channel]] = cell
        ledger.earlier[channel] = cell
        queued = _queue_if_overloaded(channels, ledger, channel, deadline_s, queued)
    return queued


@subroutine
def _leave(table: Table, ledger: Ledger, flow: int) -> None:
    for hop in range(table.hops[flow]):
        cell = len(ledger.queue) + flow * table.arcs.shape[1] + hop
        ledger.later[ledger.earlier[cell]] = ledger.later[cell]
        ledger.earlier[ledger.later[cell]] = ledger.earlier[cell]


@subroutine
def _queue_if_overloaded(channels: Channels, ledger: Ledger, channel: int, deadline_s: float, queued: int) -> int:
    """`queued` counts the channels that have ever joined the queue. Returns the new count."""
    if ledger.is_queued[channel] or _excess_bits(channels, channel, deadline_s) <= 0:
        return queued
    ledger.queue[queued % len(ledger.queue)], ledger.is_queued[channel] = channel, True
    return queued + 1


@subroutine
def _excess_bits(channels: Channels, channel: int, deadline_s: float) -> float:
    return channels.load_bits[channel] - deadline_s * channels.available_bps[channel]
