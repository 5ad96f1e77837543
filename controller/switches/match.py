"""The header fields by which a switch knows a flow."""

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
