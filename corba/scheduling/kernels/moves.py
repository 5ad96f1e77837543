"""The loop of the paper's local search."""

from corba.scheduling.kernels.compiling import kernel, subroutine
from corba.scheduling.kernels.graph import Graph
from corba.scheduling.kernels.paths import shortest_widest_path
from corba.scheduling.kernels.search import Channels
from corba.scheduling.kernels.table import Flows, Table, add_load, store

TOLERANCE = 1e-9


@kernel
def move_slowest_flows(graph: Graph, channels: Channels, flows: Flows, table: Table) -> None:
    """Visit the flows in a circle, moving those that finish last, until a whole turn moves none."""
    count, flow, unmoved = len(flows.bits), 0, 0
    cct_s = completion_s(channels)
    while unmoved < count:
        unmoved += 1
        if is_late(graph, channels, table, flow, cct_s * (1 - TOLERANCE)):
            bits, sooner_s = flows.bits[flow], cct_s * (1 - 2 * TOLERANCE)
            add_load(channels.load_bits, graph.arcs.channel, table, flow, -bits)
            hops = shortest_widest_path(graph, channels, flows.src[flow], flows.dst[flow], sooner_s, bits)
            if 0 < hops <= table.arcs.shape[1]:
                store(table, flow, graph.path, hops)
                unmoved = 0
            add_load(channels.load_bits, graph.arcs.channel, table, flow, bits)
            if unmoved == 0:
                cct_s = completion_s(channels)
        flow = flow + 1 if flow + 1 < count else 0


@subroutine
def completion_s(channels: Channels) -> float:
    """When the last channel has sent its load."""
    latest_s = 0.0
    for channel in range(len(channels.load_bits)):
        if channels.load_bits[channel] > latest_s * channels.available_bps[channel]:
            latest_s = channels.load_bits[channel] / channels.available_bps[channel]
    return latest_s


@subroutine
def is_late(graph: Graph, channels: Channels, table: Table, flow: int, deadline_s: float) -> bool:
    """Whether a flow crosses a channel that cannot send its load by the deadline."""
    for hop in range(table.hops[flow]):
        channel = graph.arcs.channel[table.arcs[flow, hop]]
        if channels.load_bits[channel] > deadline_s * channels.available_bps[channel]:
            return True
    return False
