"""Finds the routers between two hosts, whose routing tables we cannot see.

The source gets a ping in its destination's name. Its answer goes the way that its flows would, and bears a mark by
which each switch hands it to us, so we see it enter every router and leave again. We pass it on as a question, which
a router that translates addresses treats as it would a new connection.
"""

import os
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import repeat
from typing import NamedTuple

from controller.config import TRACE_DSCP
from controller.fabric.edges import Edges
from controller.fabric.frames import Head, Ping, address_number
from controller.fabric.gateways import Gateways
from controller.openflow.entries import CONTROLLER_MAC
from topology.hosts import HostTable
from topology.links import Port

_NEVER = float("-inf")
_FRESH_S = 10.0
_PATIENCE_S = 0.3  # after which a flow is planned without the answer
_LIFE_S = 3.0
_KEPT_S = 600.0
_MOST_TRACES, _MOST_CHECKS = 256, 16  # at a time
_MOST_ROUTERS = 8

Pair = tuple[str, str]
Block = tuple[int, int]  # a range of addresses: the number of low bits that vary, and the value of the others


class Crossing(NamedTuple):
    """The interfaces by which packets enter a router and leave it."""

    in_mac: str
    out_mac: str | None  # None if they leave it with another source address, and so as nobody's flow


@dataclass
class _Trace:
    pair: Pair
    subject: Pair | Block
    heard_s: float
    macs: list[str] = field(default_factory=list)  # the source and the destination of each frame so far


class Ways:
    """A subnet is a block of addresses, so one pair with no router between it answers for the block that spans it."""

    def __init__(self, edges: Edges, hosts: HostTable, gateways: Gateways) -> None:
        self.version = 0  # rises with every change to `crossings`
        self.crossings: dict[Pair, tuple[Crossing, ...]] = {}  # only for the pairs that have some
        self.unanswered: dict[Pair, str | None] = {}  # the last interface that the answer went to, if there was one
        self._edges = edges
        self._hosts = hosts
        self._gateways = gateways
        self._flat_s: dict[Block, float] = {}  # when each was last seen to be within one subnet
        self._split: set[Block] = set()
        self._traced_s: dict[Pair | Block, float] = {}
        self._traces: dict[bytes, _Trace] = {}  # by the ping's body
        self._tracing: set[Pair | Block] = set()
        self._tidied_s = 0.0

    def knows(self, src: str, dst: str, now_s: float) -> bool:
        """Whether a flow between two known hosts can be planned yet. What is unknown or old is traced."""
        block = _block_of(src, dst)
        flat_s = max(map(self._flat_s.get, _blocks_around(block), repeat(_NEVER)))
        if now_s - flat_s < _FRESH_S or self._gateways.lie_between(src, dst):
            return True
        speaks_for_block = block not in self._split and self._has_one_address(src) and self._has_one_address(dst)
        subject = block if speaks_for_block else (src, dst)  # one with several may be a router, and in two subnets
        self._trace((src, dst), subject, _MOST_TRACES, now_s)
        return flat_s > _NEVER or subject in self._traced_s

    def check(self, src: str, dst: str, now_s: float) -> None:
        """Trace this very pair again, when there is time."""
        if len(self._traces) < _MOST_CHECKS and not self._gateways.lie_between(src, dst):
            self._trace((src, dst), (src, dst), _MOST_CHECKS, now_s)

    def receive(self, port: Port, head: Head, ping: Ping, now_s: float) -> bool:
        """Take one of our pings from an edge port, and say whether it should go on."""
        trace = self._traces[ping.body]
        is_translated = bool(trace.macs) and ping.src != trace.pair[0]
        if ping.dst != trace.pair[1] or len(trace.macs) > 2 * _MOST_ROUTERS:
            return False
        trace.macs += head.src, head.dst
        trace.heard_s = now_s
        if len(trace.macs) > 2:
            self._hosts.see(head.src, port, now_s)
        if not (is_translated or ((dst := self._hosts.by_ip.get(ping.dst)) and head.dst == dst.mac)):
            return True
        out_macs = [*trace.macs[2:-2:2], None if is_translated else head.src] if trace.macs[2:] else []
        self._tracing.discard(self._traces.pop(ping.body).subject)
        self._conclude(trace, tuple(map(Crossing, trace.macs[1::2], out_macs)), now_s)
        return False

    def is_ours(self, ping: Ping) -> bool:
        trace = self._traces.get(ping.body)
        return trace is not None and (ping.is_reply or bool(trace.macs))

    def tick(self, now_s: float) -> None:
        for body, trace in list(self._traces.items()):
            if now_s - trace.heard_s > _PATIENCE_S:
                self._traced_s[trace.subject] = self._traced_s[trace.pair] = now_s
                self.unanswered[trace.pair] = trace.macs[-1] if trace.macs else None
            if now_s - trace.heard_s > _LIFE_S:
                self._tracing.discard(self._traces.pop(body).subject)
        if now_s - self._tidied_s > _KEPT_S:
            self._tidied_s = now_s
            self._traced_s = {subject: at_s for subject, at_s in self._traced_s.items() if now_s - at_s < _KEPT_S}
            self.unanswered = {pair: mac for pair, mac in self.unanswered.items() if pair in self._traced_s}
            for pair in self.crossings.keys() - self._traced_s.keys():
                self._set_crossings(pair, ())

    def _trace(self, pair: Pair, subject: Pair | Block, most: int, now_s: float) -> None:
        is_due = subject not in self._tracing and now_s - self._traced_s.get(subject, _NEVER) > _FRESH_S
        if is_due and len(self._traces) < most and (src := self._hosts.by_ip.get(pair[0])):
            ping = Ping(src=pair[1], dst=pair[0], is_reply=False, body=os.urandom(20), dscp=TRACE_DSCP)
            self._traces[ping.body] = _Trace(pair, subject, now_s)
            self._tracing.add(subject)
            self._edges.send(src.port, ping.frame(CONTROLLER_MAC, src.mac))

    def _conclude(self, trace: _Trace, crossings: tuple[Crossing, ...], now_s: float) -> None:
        block = _block_of(*trace.pair)
        self._traced_s[trace.pair] = now_s
        self.unanswered.pop(trace.pair, None)
        self._set_crossings(trace.pair, crossings)
        if crossings:
            for wider in _blocks_around(block):
                self._flat_s.pop(wider, None)
                self._split.add(wider)
        elif block not in self._split and all(map(self._has_one_address, trace.pair)):
            self._flat_s[block] = now_s

    def _has_one_address(self, ip: str) -> bool:
        return ip in self._hosts.by_ip and len(self._hosts.ips_of(self._hosts.by_ip[ip].mac)) == 1

    def _set_crossings(self, pair: Pair, crossings: tuple[Crossing, ...]) -> None:
        if self.crossings.pop(pair, ()) != crossings:
            self.version += 1
        if crossings:
            self.crossings[pair] = crossings


def _block_of(src: str, dst: str) -> Block:
    """The smallest block with both addresses.

    >>> _block_of("0.0.0.9", "0.0.0.14")
    (3, 1)
    """
    low_bits = (address_number(src) ^ address_number(dst)).bit_length()
    return low_bits, address_number(src) >> low_bits


@lru_cache(1 << 12)
def _blocks_around(block: Block) -> list[Block]:
    low_bits, value = block
    return [(low_bits + more, value >> more) for more in range(33 - low_bits)]
