"""Each flow's few best paths: Yen's algorithm, with Lawler's rule for where to branch."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.kernels.graph import Graph
from corba.scheduling.kernels.launching import kernel, subroutine
from corba.scheduling.kernels.search import Channels, cheapest_path, widest_room
from corba.scheduling.kernels.table import Flows, Table, store

_WIDTH, _COST, _BRANCH = 0, 1, 2


class Ranking(NamedTuple):
    """Paths rank by width, counted up to `enough_bps`, and then by tolls. Flow i's tolls start at `tolls[i]`."""

    enough_bps: float
    tolls: NDArray[np.float64]
    scores: NDArray[np.float64]  # scratch: by rank, a path's width, its cost, and the hop where it left its parent


@kernel
def fill_ranked(graph: Graph, channels: Channels, flows: Flows, ranking: Ranking, table: Table) -> None:
    """Give each flow `len(ranking.scores)` rows, best first. Rows for which there is no path stay empty."""
    arcs, count = graph.arcs, len(ranking.scores)
    for flow in range(len(flows.src)):
        rows = Table(table.hops[flow * count : (flow + 1) * count], table.arcs[flow * count : (flow + 1) * count])
        tolls = ranking.tolls[flow:]
        for rank in range(count):  # rank 0 has no parent; each later one branches off the path before it
            parent = rank - 1
            if rank and not 0 < rows.hops[parent] <= rows.arcs.shape[1]:
                break
            for channel in range(len(channels.toll)):
                channels.toll[channel] = tolls[channel]
            node, width_bps = flows.src[flow], ranking.enough_bps
            for hop in range(rows.hops[parent] if rank else 1):
                if rank == 0 or hop >= ranking.scores[parent, _BRANCH]:
                    _close_known_branches(graph, channels, rows, rank, hop)
                    _branch(graph, channels, ranking, tolls, rows, rank, hop, node, flows.dst[flow], width_bps)
                if rank:
                    for arc in range(arcs.first[node], arcs.first[node + 1]):
                        channels.toll[arcs.channel[arc]] = np.inf
                    node = arcs.head[rows.arcs[parent, hop]]
                    width_bps = min(width_bps, channels.available_bps[arcs.channel[rows.arcs[parent, hop]]])


@subroutine
def _close_known_branches(graph: Graph, channels: Channels, rows: Table, rank: int, hop: int) -> None:
    """Close the next arc of every ranked path that starts with the parent's first `hop` arcs."""
    for other in range(rank):
        same = 0
        while same < hop and rows.arcs[other, same] == rows.arcs[rank - 1, same]:
            same += 1
        if same == hop:
            channels.toll[graph.arcs.channel[rows.arcs[other, hop]]] = np.inf


@subroutine
def _branch(
    graph: Graph,
    channels: Channels,
    ranking: Ranking,
    tolls: NDArray[np.float64],
    rows: Table,
    rank: int,
    hop: int,
    node: int,
    dst: int,
    width_bps: float,
) -> None:
    """Find the best path that leaves the parent at `node`, after `hop` arcs, and sort it into the unranked rows."""
    path, scores = graph.path, ranking.scores
    if width_bps > 0:
        width_bps = min(width_bps, widest_room(graph, channels, node, dst, 1.0))
    hops = hop + cheapest_path(graph, channels, node, dst, width_bps, 1.0)
    if hops == hop:
        return
    cost = 0.0
    for position in range(hops - 1, -1, -1):
        path[position] = path[position - hop] if position >= hop else rows.arcs[rank - 1, position]
        cost += tolls[graph.arcs.channel[path[position]]]
    for row in range(len(scores) - 1, rank - 1, -1):
        if rows.hops[row] and (scores[row, _WIDTH], -scores[row, _COST]) >= (width_bps, -cost):
            return
        if row + 1 < len(scores):
            store(rows, row + 1, rows.arcs[row], rows.hops[row])
            for column in range(3):
                scores[row + 1, column] = scores[row, column]
        store(rows, row, path, hops)
        scores[row, _WIDTH], scores[row, _COST], scores[row, _BRANCH] = width_bps, cost, hop
