"""A coflow as its user describes it."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True, slots=True)
class Flow:
    """One transfer. The protocol and the ports matter only to the controller."""

    src: Hashable
    dst: Hashable
    size_bytes: int
    id: str | int | None = None
    protocol: Literal["tcp", "udp"] = "tcp"
    src_port: int | None = None
    dst_port: int | None = None
    place: str = field(default="", compare=False, repr=False)  # where it stood in its file, such as "line 3"


@dataclass(frozen=True)
class Coflow:
    """The transfers between two stages of a job."""

    flows: tuple[Flow, ...]
    name: str | None = None

    def place_of(self, flow: int) -> str:
        """Where an error says that the flow at this position stood."""
        return self.flows[flow].place or f"flows[{flow}]"
