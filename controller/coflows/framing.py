"""Sizes and paces are payload; links, meters and counters see whole frames."""

import math
from dataclasses import dataclass

_ETHERNET_BYTES = 14
# IPv4 and the transport's header. TCP has its timestamp option unless a host turns it off.
_HEADER_BYTES = {"tcp": 52, "udp": 28}
_LEAST_HEADER_BYTES = {"tcp": 40, "udp": 20}  # only a datagram's first fragment has a UDP header


@dataclass(frozen=True)
class Framing:
    """The arithmetic of headers, for one protocol on links with one MTU."""

    protocol: str
    mtu: int

    def wire_bits(self, payload_bytes: float) -> float:
        """
        >>> Framing("tcp", 1500).wire_bits(2 * 1448) / 8
        3028.0
        """
        header_bytes = _HEADER_BYTES[self.protocol]
        packets = math.ceil(payload_bytes / (self.mtu - header_bytes))
        return (payload_bytes + packets * (header_bytes + _ETHERNET_BYTES)) * 8.0

    @property
    def frame_bytes(self) -> int:
        return self.mtu + _ETHERNET_BYTES

    def pace_bps(self, rate_bps: float) -> float:
        return rate_bps * (self.mtu - _HEADER_BYTES[self.protocol]) / self.frame_bytes

    def payload_bytes(self, packets: int, wire_bytes: int) -> tuple[int, int]:
        """What these frames probably carried, and the most that they can have."""
        likely, most = (
            max(0, wire_bytes - packets * (headers[self.protocol] + _ETHERNET_BYTES))
            for headers in (_HEADER_BYTES, _LEAST_HEADER_BYTES)
        )
        # Bare headers are the ACKs of a connection the other way, which a flow that names no port matches too.
        are_bare = wire_bytes == packets * (_HEADER_BYTES[self.protocol] + _ETHERNET_BYTES)
        return likely, 0 if are_bare else most
