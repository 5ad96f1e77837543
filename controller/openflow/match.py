"""The header fields by which a switch knows a flow."""

from collections.abc import Collection
from typing import NamedTuple


class FlowMatch(NamedTuple):
    """IPv4 addresses, "tcp" or "udp", and the ports, where None matches any."""

    src: str
    dst: str
    protocol: str
    src_port: int | None
    dst_port: int | None

    @property
    def specificity(self) -> int:
        """How many ports it names. Where two flows match a packet, the more specific takes it."""
        return (self.src_port is not None) + (self.dst_port is not None)

    def twin_among(self, others: Collection["FlowMatch"]) -> "FlowMatch | None":
        """One that switches could not tell from this, among matches with its addresses and protocol.

        That is the same match, or one that names only the port that this leaves open: a packet could fit both.
        """
        if self in others:
            return self
        rivals = (other for other in others if other.specificity == 1) if self.specificity == 1 else ()
        return next((other for other in rivals if (other.src_port is None) != (self.src_port is None)), None)
