"""Has the library parse a rule's match and instructions only when they are asked for.

They take it over ten times as long as the counters, which are all that a poll wants of thousands of rules.
"""

import struct
from functools import cached_property
from typing import Any

from controller.openflow.backend import parser

_HEAD = struct.Struct("!H22xQQQ")


class LazyFlowStats:
    """Stands in for OFPFlowStats, also to other apps."""

    def __init__(self, data: bytes, offset: int) -> None:
        self.length, self.cookie, self.packet_count, self.byte_count = _HEAD.unpack_from(data, offset)
        self._place = data, offset

    @classmethod
    def parser(cls, data: bytes, offset: int) -> "LazyFlowStats":
        return cls(data, offset)

    @cached_property
    def _whole(self) -> Any:
        return parser.OFPFlowStats.parser(*self._place)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._whole, name)

    def __repr__(self) -> str:
        return repr(self._whole)


def install() -> None:
    parser.OFPFlowStatsReply.cls_stats_body_cls = LazyFlowStats
