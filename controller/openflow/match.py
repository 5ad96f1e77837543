"""The header fields by which a switch knows a flow."""

from collections.abc import Collection, Iterator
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

    @property
    def is_open_tcp(self) -> bool:
        """It takes in every connection between its hosts."""
        return self.protocol == "tcp" and not self.specificity

    def overlaps(self, other: "FlowMatch") -> bool:
        """Whether a packet could fit both."""
        return all(ours == theirs or None in (ours, theirs) for ours, theirs in zip(self, other, strict=True))

    def twins_among(self, others: Collection["FlowMatch"]) -> Iterator["FlowMatch"]:
        """Those that switches could not tell from this, among matches with its addresses and protocol.

        That is the same match, or one that names only the port that this leaves open: a packet could fit both.
        """
        if self in others:
            yield self
        if self.specificity == 1:
            yield from (o for o in others if o.specificity == 1 and (o.src_port is None) != (self.src_port is None))
