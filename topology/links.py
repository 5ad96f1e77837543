"""The table of links between switches."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

LOCAL_PORT = 0xFFFF_FFFE  # OpenFlow's number for a bridge's own interface


class Port(NamedTuple):
    """A port of a switch."""

    dpid: int
    number: int

    def __str__(self) -> str:
        return f"{switch_id(self.dpid)}:{self.number}"


def switch_id(dpid: int) -> str:
    """The name by which users know a switch.

    >>> switch_id(26)
    '000000000000001a'
    """
    return f"{dpid:016x}"


def islands_of(peer: Mapping[Port, Port]) -> dict[int, int]:
    """For each switch with a link, the lowest dpid that it can reach."""
    neighbours, island = defaultdict(list), dict[int, int]()
    for near, far in peer.items():
        neighbours[near.dpid].append(far.dpid)
    for start in sorted(neighbours):
        rim = [start]
        while rim:
            if (dpid := rim.pop()) not in island:
                island[dpid] = start
                rim += neighbours[dpid]
    return island


class LinkTable:
    """Two ports are linked once each has heard the other. `version` rises with every change to `peer`."""

    def __init__(self) -> None:
        self.peer: dict[Port, Port] = {}
        self.version = 0
        self._heard_from: dict[Port, Port] = {}
        self._ever_linked: defaultdict[tuple[int, int], set[Port]] = defaultdict(set)  # by near and far dpid
        self._islands: tuple[int, dict[int, int]] = 0, {}

    @property
    def islands(self) -> Mapping[int, int]:
        """As `islands_of` gives them. A change makes a new mapping."""
        if self._islands[0] != self.version:
            self._islands = self.version, islands_of(self.peer)
        return self._islands[1]

    def island_of(self, dpid: int) -> int:
        """The same for two switches just if links join them."""
        return self.islands.get(dpid, dpid)

    def hear(self, sender: Port, receiver: Port) -> bool:
        """Note that a probe crossed, and say whether that is news. A linked port keeps its peer."""
        if sender in self.peer or receiver in self.peer or self._heard_from.get(receiver) == sender:
            return False
        self._heard_from[receiver] = sender
        if self._heard_from.get(sender) == receiver:
            for near, far in (sender, receiver), (receiver, sender):
                self.peer[near] = far
                self._ever_linked[near.dpid, far.dpid].add(near)
            self.version += 1
        return True

    def rank(self, port: Port) -> int:
        """A link's place among those parallel to it, by port. Those that have gone down keep theirs."""
        return sum(other < port for other in self._ever_linked[port.dpid, self.peer[port].dpid])

    def drop(self, port: Port) -> Port | None:
        """Forget what `port` has heard, and its link. Return the peer that it had."""
        self._heard_from.pop(port, None)
        peer = self.peer.pop(port, None)
        if peer is not None:
            del self.peer[peer], self._heard_from[peer]
            self.version += 1
        return peer
