"""A network as data: nodes, links, and what each link can carry."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from topology.arcs import Arcs, build_arcs
from topology.errors import InputError, did_you_mean

NodeId = Hashable


@dataclass(frozen=True, slots=True)
class Node:
    """A host or a switch. Any node can be an end of a flow, but only a switch forwards."""

    id: NodeId
    is_host: bool = False
    label: str | None = None


@dataclass(frozen=True, slots=True)
class Link:
    """A link between two nodes, which are given as positions in the network's node list."""

    source: int
    target: int
    capacity_bps: float
    available_bps: float


@dataclass(frozen=True)
class Network:
    """Nodes and links. A link is one direction if `directed`; else its directions share a capacity unless `duplex`."""

    nodes: tuple[Node, ...]
    links: tuple[Link, ...]
    directed: bool = False
    duplex: bool = True

    @cached_property
    def arcs(self) -> Arcs:
        """The network in the arrays that the algorithms read."""
        return build_arcs(
            np.array([not node.is_host for node in self.nodes], np.bool_),
            np.array([link.source for link in self.links], np.int32),
            np.array([link.target for link in self.links], np.int32),
            directed=self.directed,
            duplex=self.duplex,
        )

    @cached_property
    def capacity_bps(self) -> NDArray[np.float64]:
        """Each channel's capacity."""
        return np.array([link.capacity_bps for link in self.links], np.float64)[self.arcs.link_of_channel]

    @cached_property
    def available_bps(self) -> NDArray[np.float64]:
        """What other traffic leaves of each channel."""
        return np.array([link.available_bps for link in self.links], np.float64)[self.arcs.link_of_channel]

    @cached_property
    def hosts(self) -> tuple[int, ...]:
        """The positions of the hosts."""
        return tuple(position for position, node in enumerate(self.nodes) if node.is_host)

    @cached_property
    def node_ids(self) -> tuple[NodeId, ...]:
        return tuple(node.id for node in self.nodes)

    def position_of(self, name: NodeId, place: str = "") -> int:
        """Find a node by its id, or by a label that is unique; `place` is where an error says the name stood."""
        found = self._positions.get(str(name), [])
        if len(found) == 1:
            return found[0]
        if found:
            ids = ", ".join(str(self.nodes[position].id) for position in found[:10])
            raise InputError(place, f'{len(found)} nodes are labelled "{name}"; name one by its id: {ids}')
        raise InputError(place, f'no node "{name}"{did_you_mean(str(name), self._positions)}')

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        by_label: dict[str, list[int]] = {}
        for position, node in enumerate(self.nodes):
            if node.label is not None:
                by_label.setdefault(node.label, []).append(position)
        return by_label | {str(node.id): [position] for position, node in enumerate(self.nodes)}
