"""The tc nodes that we add to Open vSwitch's classes: a filter that steers a flow or a class in, and a short buffer."""

import socket
import struct
from collections.abc import Mapping
from functools import lru_cache

from controller.openflow.match import FlowMatch
from controller.ports.messages import BEST_EFFORT_SHARE, PortQueues, Queue
from corba.linux.netlink import Level, Node, pack_attribute, unpack_attributes
from corba.linux.tree import OVS_QDISC

BUFFER_S = 0.025
BORROWING_BUFFER_S = 0.06  # whenever it runs empty, as when the switch is held up, the next in the order goes first
_BORROWING_LINK_S = 0.02  # with more, the slow flows of a coflow have such long round trips that TCP lags its rate
FEWEST_PACKETS, MOST_PACKETS = 8, 1000
# Where all ports share a scarce buffer, a borrower has this much of its rate, or of the link if that is more.
_SCARCE_S, _SCARCE_LINK_S, _SCARCE_PACKETS = 0.015, 0.0024, 2
_SCARCE_CLASS_S = 0.01  # and a class this much of the link, or the last classes would fill that buffer
_FRAME_BITS = 1514 * 8
_PRIORITIES = (902, 901, 900, 899)  # by specificity, and then for classes: the lowest is tried first
_IPV4 = 0x0800
_U32_CLASS, _U32_SELECTOR = 1, 5
_U32_TERMINAL = 1
_PROTOCOLS = {"tcp": socket.IPPROTO_TCP, "udp": socket.IPPROTO_UDP}


def class_of(queue_id: int) -> int:
    return OVS_QDISC + queue_id + 1


def buffer_packets(queue: Queue, link_bps: int, *, is_scarce: bool) -> int:
    if queue.rank is None:
        return packets_in(queue.rate_bps * BUFFER_S)
    if queue.is_class:
        return packets_in(link_bps * (_SCARCE_CLASS_S if is_scarce else BORROWING_BUFFER_S))
    if is_scarce:
        return packets_in(max(queue.rate_bps * _SCARCE_S, link_bps * _SCARCE_LINK_S), _SCARCE_PACKETS)
    return packets_in(max(queue.rate_bps * BORROWING_BUFFER_S, link_bps * _BORROWING_LINK_S))


def best_effort_packets(wanted: PortQueues, link_bps: int) -> int:
    """Where coflows may hold it to its share for long, that is the rate at which it drains."""
    if wanted.best_effort_share > BEST_EFFORT_SHARE:
        return packets_in(link_bps * wanted.best_effort_share * BORROWING_BUFFER_S)
    return packets_in(link_bps * BUFFER_S)


def packets_in(bits: float, fewest: int = FEWEST_PACKETS) -> int:
    return min(max(round(bits / _FRAME_BITS), fewest), MOST_PACKETS)


def buffer_for(queue_id: int, packets: int) -> Node:
    """A FIFO. It counts packets, as one offloaded packet can pass any fair limit in bytes."""
    return Node(Level.QDISC, "pfifo", 0, class_of(queue_id), struct.pack("I", packets))


def filters_for(queues: Mapping[int, Queue]) -> set[Node]:
    return {_filter_for(queue_id, queue.match) for queue_id, queue in queues.items()}


@lru_cache(1 << 12)
def _filter_for(queue_id: int, match: FlowMatch | int) -> Node:
    info = _PRIORITIES[-1 if isinstance(match, int) else match.specificity] << 16 | socket.htons(_IPV4)
    return _filter(info, struct.pack("I", class_of(queue_id)), _selector(match))


def as_made(node: Node) -> Node | None:
    """A filter that the kernel listed, as `filters_for` would give it; None if it is not ours."""
    if node.kind != "u32" or node.info >> 16 not in _PRIORITIES:
        return None
    options = unpack_attributes(node.options)
    return _filter(node.info, options[_U32_CLASS], options[_U32_SELECTOR]) if _U32_CLASS in options else None


def _filter(info: int, target: bytes, selector: bytes) -> Node:
    options = pack_attribute(_U32_CLASS, target) + pack_attribute(_U32_SELECTOR, selector)
    return Node(Level.FILTER, "u32", 0, OVS_QDISC, options, info)


def _selector(match: FlowMatch | int) -> bytes:
    words = [(0, 0x00FC0000, match << 18)] if isinstance(match, int) else _words(match)
    keys = (struct.pack("!II", mask, value) + struct.pack("i4x", offset) for offset, mask, value in words)
    return struct.pack("BxB13x", _U32_TERMINAL, len(words)) + b"".join(keys)


def _words(match: FlowMatch) -> list[tuple[int, int, int]]:
    """Masks and values of 32-bit words, by offset from the start of an IPv4 header with no options."""
    words = [
        (12, 0xFFFFFFFF, int.from_bytes(socket.inet_aton(match.src))),
        (16, 0xFFFFFFFF, int.from_bytes(socket.inet_aton(match.dst))),
        (8, 0x00FF0000, _PROTOCOLS[match.protocol] << 16),
    ]
    if match.src_port is not None:
        words.append((20, 0xFFFF0000, match.src_port << 16))
    if match.dst_port is not None:
        words.append((20, 0x0000FFFF, match.dst_port))
    return words
