"""The table of links between switches."""

from typing import NamedTuple


class Port(NamedTuple):
    """A port of a switch."""

    dpid: int
    number: int
