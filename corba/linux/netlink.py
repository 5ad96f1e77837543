"""Linux traffic control, and interfaces' addresses, over a plain netlink socket.

pyroute2's client runs an asyncio loop for each request, and takes fifty times as long as the request itself. Its
decoder misses the 64-bit rate of a tbf.
"""

import ctypes
import errno
import os
import socket
import struct
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

ROOT = 0xFFFFFFFF  # the parent of a root qdisc, and of a top class

_HEADER = struct.Struct("IHHII")  # length, type, flags, sequence, sender
HEADER_BYTES = _HEADER.size
_TC = struct.Struct("4xiIII")  # interface index, handle, parent, info
_LINK = struct.Struct("4xi8x")  # interface index
_ADDRESS = struct.Struct("B3xi")  # family, interface index
_ATTRIBUTE = struct.Struct("HH")  # length, type
_ERROR, _DONE, _NEW_LINK, _GET_LINK, _GET_ADDRESS = 2, 3, 16, 18, 22
_DELETE, _GET = 1, 2  # added to a Level
_REQUEST, _ACK, _REPLACE, _CREATE, _DUMP = 0x1, 0x4, 0x100, 0x400, 0x300
_TC_KIND, _TC_OPTIONS = 1, 2
_LINK_ADDRESS, _LINK_NAME = 1, 3
_LOCAL_ADDRESS = 2
_LINK_GROUP, _TC_GROUP, _ADDRESS_GROUP = 0x1, 0x8, 0x10
_BUFFER_BYTES = 1 << 16
_TYPE_OFFSET, _PARENT_OFFSET = 4, _HEADER.size + 12  # in a message about a node
_SO_ATTACH_FILTER = 26
_BPF = struct.Struct("HBBI")  # the operation, how far to jump if true and if false, and a value
_LOAD_HALF, _LOAD_WORD, _IF_EQUAL, _KEEP_BYTES = 0x28, 0x20, 0x15, 0x06


class Level(IntEnum):
    """What a node is, as the type of the message that makes one."""

    QDISC = 36
    CLASS = 40
    FILTER = 44


class Node(NamedTuple):
    """A qdisc, a class or a filter, with its options as the kernel encodes them."""

    level: Level
    kind: str
    handle: int
    parent: int
    options: bytes = b""
    info: int = 0


@dataclass(frozen=True)
class News:
    """The interfaces whose nodes have changed, by name: each one's index, and one class's settings, oldest first."""

    changes: dict[str, tuple[int, list[Node]]]
    links: set[str]  # those whose own state has changed, and so perhaps their speed
    overflowed: bool  # others may have changed too


def pack_attribute(number: int, value: bytes) -> bytes:
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), number) + value + bytes(-len(value) % 4)


def unpack_attributes(data: bytes, start: int = 0) -> dict[int, bytes]:
    """The attributes in `data`, by number.

    >>> unpack_attributes(pack_attribute(1, b"htb") + pack_attribute(2, b""))
    {1: b'htb', 2: b''}
    """
    attributes = {}
    while start < len(data):
        length, number = _ATTRIBUTE.unpack_from(data, start)
        attributes[number & 0x3FFF] = data[start + _ATTRIBUTE.size : start + length]  # the top bits are flags
        start += length + -length % 4
    return attributes


class Netlink:
    """Reads and changes the nodes of local interfaces. Raises OSError for what the kernel refuses, and off Linux."""

    def __init__(self, *, hears_addresses: bool = False) -> None:
        if not hasattr(socket, "AF_NETLINK"):
            raise OSError(errno.EAFNOSUPPORT, "tc needs Linux")
        self._requests = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self.news = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self.news.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        self.news.bind((0, _LINK_GROUP | _TC_GROUP | _ADDRESS_GROUP * hears_addresses))
        self.news.setblocking(False)

    def close(self) -> None:
        self._requests.close()
        self.news.close()

    def mute_classes_under(self, parent: int) -> None:
        """Have the kernel give no news of the classes that have this parent."""
        program = [  # BPF loads numbers in network order, and netlink has them in the machine's
            (_LOAD_HALF, 0, 0, _TYPE_OFFSET),
            (_IF_EQUAL, 0, 3, int.from_bytes(Level.CLASS.to_bytes(2, sys.byteorder))),
            (_LOAD_WORD, 0, 0, _PARENT_OFFSET),
            (_IF_EQUAL, 0, 1, int.from_bytes(parent.to_bytes(4, sys.byteorder))),
            (_KEEP_BYTES, 0, 0, 0),
            (_KEEP_BYTES, 0, 0, _BUFFER_BYTES),
        ]
        code = ctypes.create_string_buffer(b"".join(_BPF.pack(*step) for step in program))
        self.news.setsockopt(
            socket.SOL_SOCKET, _SO_ATTACH_FILTER, struct.pack("HP", len(program), ctypes.addressof(code))
        )

    def read_news(self, class_handle: int) -> News:
        """What has changed since the last call, with the settings of the classes that have this handle."""
        settings: dict[int, list[Node]] = {}
        links, overflowed = set(), False
        while True:
            try:
                data = self.news.recv(_BUFFER_BYTES)
            except BlockingIOError:
                break
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                overflowed = True
            else:
                for message_type, message in _split(data):
                    if message_type == _NEW_LINK:
                        name = unpack_attributes(message, _HEADER.size + _LINK.size).get(_LINK_NAME, b"")
                        links.add(name.rstrip(b"\0").decode(errors="replace"))
                    if message_type < Level.QDISC:
                        continue
                    index, handle, _, _ = _TC.unpack_from(message, _HEADER.size)
                    nodes = settings.setdefault(index, [])
                    if (message_type, handle) == (Level.CLASS, class_handle):
                        nodes.append(read_node(Level.CLASS, message))
        changes = {}
        for index, nodes in settings.items():
            with suppress(OSError):  # it has gone
                changes[socket.if_indextoname(index)] = index, nodes
        return News(changes, links, overflowed)

    def find_link(self, name: str) -> tuple[int, str]:
        """The index and MAC address of an interface."""
        request = _LINK.pack(0) + pack_attribute(_LINK_NAME, name.encode(errors="replace") + b"\0")
        (message,) = _ask(self._requests, _GET_LINK, _ACK, request)
        address = unpack_attributes(message, _HEADER.size + _LINK.size).get(_LINK_ADDRESS, b"")
        return _LINK.unpack_from(message, _HEADER.size)[0], address.hex(":")

    def addresses(self) -> Iterator[tuple[str, str]]:
        """Each IPv4 address, after its interface's name. An interface's primary address comes first."""
        for message in _ask(self._requests, _GET_ADDRESS, _DUMP, _ADDRESS.pack(socket.AF_INET, 0)):
            address = unpack_attributes(message, _HEADER.size + _ADDRESS.size)[_LOCAL_ADDRESS]
            with suppress(OSError):  # it has gone
                yield socket.if_indextoname(_ADDRESS.unpack_from(message, _HEADER.size)[1]), socket.inet_ntoa(address)

    @cached_property
    def may_change(self) -> bool:
        """Whether we have the right to change nodes, which the kernel checks before it finds that 0 is no interface."""
        try:
            self.delete(0, Node(Level.QDISC, "", 0, ROOT))
        except OSError as error:
            return error.errno != errno.EPERM
        return True

    def dump(self, level: Level, index: int, parent: int = 0) -> list[Node]:
        """An interface's classes, or the filters of one of its nodes."""
        messages = _ask(self._requests, level + _GET, _DUMP, _TC.pack(index, 0, parent, 0))
        return [read_node(level, message) for message in messages]

    def dump_qdiscs(self) -> dict[int, list[bytes]]:
        """Messages for `read_node`, by interface index. The kernel lists all qdiscs or none, and few are needed."""
        messages: dict[int, list[bytes]] = {}
        for message in _ask(self._requests, Level.QDISC + _GET, _DUMP, _TC.pack(0, 0, 0, 0)):
            messages.setdefault(_TC.unpack_from(message, _HEADER.size)[0], []).append(message)
        return messages

    def put(self, index: int, node: Node, *, create: bool = True) -> None:
        """Make a node, or change the one in its place."""
        options = pack_attribute(_TC_OPTIONS, node.options)
        _ask(self._requests, node.level, _ACK | _REPLACE | (_CREATE if create else 0), _address(index, node) + options)

    def delete(self, index: int, node: Node) -> None:
        _ask(self._requests, node.level + _DELETE, _ACK, _address(index, node))


def ask_for_all(sock: socket.socket, message_type: int, body: bytes) -> list[bytes]:
    """The messages of a dump."""
    return _ask(sock, message_type, _DUMP, body)


def _ask(sock: socket.socket, message_type: int, flags: int, body: bytes) -> list[bytes]:
    sock.send(_HEADER.pack(_HEADER.size + len(body), message_type, _REQUEST | flags, 0, 0) + body)
    replies: list[bytes] = []
    while True:
        for reply_type, message in _split(sock.recv(_BUFFER_BYTES)):
            if reply_type in (_ERROR, _DONE):
                (status,) = struct.unpack_from("i", message, _HEADER.size)
                if status < 0:
                    raise OSError(-status, os.strerror(-status))
                return replies
            replies.append(message)


def read_node(level: Level, message: bytes) -> Node:
    _, handle, parent, info = _TC.unpack_from(message, _HEADER.size)
    attributes = unpack_attributes(message, _HEADER.size + _TC.size)
    kind = attributes[_TC_KIND].rstrip(b"\0").decode()
    return Node(level, kind, handle, parent, attributes.get(_TC_OPTIONS, b""), info)


def _address(index: int, node: Node) -> bytes:
    return _TC.pack(index, node.handle, node.parent, node.info) + pack_attribute(_TC_KIND, node.kind.encode() + b"\0")


def _split(data: bytes) -> Iterator[tuple[int, bytes]]:
    start = 0
    while start < len(data):
        length, message_type, _, _, _ = _HEADER.unpack_from(data, start)
        yield message_type, data[start : start + length]
        start += length + -length % 4
