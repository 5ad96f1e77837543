"""Marks this host's registered flows with their classes, in an nftables table of the agent's own."""

import re
from collections.abc import Mapping, Sequence

from corba.agent.protocol import LAPSE_S, Match
from corba.errors import CorbaError
from corba.linux.nftables import Nftables

# By which ports a flow names, in the order in which they are tried: each map's name, and the ports in its key.
_MAPS = {
    (True, True): ("both_ports", ["sport", "dport"]),
    (False, True): ("dst_port", ["dport"]),
    (True, False): ("src_port", ["sport"]),
    (False, False): ("no_port", []),
}
_BEST_EFFORT_OR_LESS = "0, 1, 2, 8"  # the DSCP values that we replace. Bulk copies over ssh have one of the last two
_LONGEST_ACK_BYTES = 80


class Marker:
    """Marks need a lease, which the kernel times, so they lapse if the agent is killed or stands still."""

    def __init__(self, interface: str, nftables: Nftables) -> None:
        self.table = "ip corba-agent-" + re.sub(r"[^A-Za-z0-9.-]", lambda found: f"_{ord(found[0]):x}", interface)
        self._nftables = nftables
        self._dscp: Sequence[int] | None = None  # of the table that the kernel is believed to have
        self._marks: Mapping[Match, int] = {}

    def mark(self, address: str, dscp: Sequence[int], marks: Mapping[Match, int]) -> None:
        """Mark just these flows from `address`, each with one of `dscp`, for the next LAPSE_S."""
        lease = [f"flush set {self.table} lease"]
        lease += [f"add element {self.table} lease {{ {address} timeout {LAPSE_S * 1000:.0f}ms }}"] * bool(marks)
        held, is_made, self._dscp = self._marks, self._dscp == dscp, None
        try:
            if is_made:
                self._nftables.run([*self._changes(held, marks), *lease])
        except CorbaError:  # someone has flushed the ruleset
            is_made = False
        if not is_made:
            self._nftables.run([*self._removal(), *self._definition(dscp), *self._changes({}, marks), *lease])
        self._dscp, self._marks = dscp, marks

    def remove(self) -> None:
        """Delete the table, even one that an earlier agent left."""
        self._dscp = None
        self._nftables.run(self._removal())

    def _removal(self) -> list[str]:
        return [f"add table {self.table}", f"delete table {self.table}"]

    def _definition(self, dscp: Sequence[int]) -> list[str]:
        maps, lookups = [], []
        for name, ports in _MAPS.values():
            maps.append(f"map {name} {{ type ipv4_addr . inet_proto{' . inet_service' * len(ports)} : verdict; }}")
            lookups.append(f"ip daddr . meta l4proto{''.join(f' . th {port}' for port in ports)} vmap @{name}")
        return [
            f"table {self.table} {{",
            "set lease { type ipv4_addr; flags timeout; }",
            *maps,
            *(f"chain dscp_{value} {{ ip dscp set {value}; }}" for value in dscp),
            # After NAT, so that it matches what a switch would, also of a container's packets.
            "chain marking { type filter hook postrouting priority srcnat + 10; policy accept;",
            "ip saddr != @lease return",
            f"ip dscp != {{ {_BEST_EFFORT_OR_LESS} }} return",
            # Handshakes and ACKs need not wait with the class. A FIN must, or it would pass the flow's last bytes.
            f"meta length <= {_LONGEST_ACK_BYTES} tcp flags & (fin | psh) == 0 return",
            *lookups,
            "}",
            "}",
        ]

    def _changes(self, old: Mapping[Match, int], new: Mapping[Match, int]) -> list[str]:
        gone = [f"delete element {self._element(match, '')}" for match in old if new.get(match) != old[match]]
        return gone + [
            f"add element {self._element(match, f' : goto dscp_{value}')}"
            for match, value in new.items()
            if old.get(match) != value
        ]

    def _element(self, match: Match, verdict: str) -> str:
        name = _MAPS[match.src_port is not None, match.dst_port is not None][0]
        parts = match.dst, 6 if match.protocol == "tcp" else 17, match.src_port, match.dst_port
        return f"{self.table} {name} {{ {' . '.join(str(part) for part in parts if part is not None)}{verdict} }}"
