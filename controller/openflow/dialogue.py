"""Requests to one switch, and the replies that belong to them."""

import struct
from collections.abc import Callable
from typing import Any, Protocol

from controller.openflow.backend import ofp, parser
from controller.openflow.wire import Message

_HEADER = struct.Struct(ofp.OFP_HEADER_PACK_STR)
_CHUNK_BYTES = 1 << 16  # the library gives each write 5 s, which a slow switch must be able to meet

OnReply = Callable[[list[Any] | None, float], None]


class Connection(Protocol):
    """The TCP connection to a switch."""

    peer: str

    def send(self, data: bytes) -> bool:
        """Take the bytes, or return False at once if there is no room for them."""

    def close(self) -> None: ...


class Dialogue:
    """Numbers messages, writes them in batches, and joins replies that come in parts."""

    def __init__(self, connection: Connection, unsent: set["Dialogue"]) -> None:
        self.connection = connection
        self._unsent = unsent  # it is in this set while it has something to flush
        self._outbox: list[bytearray] = []
        self._xid = 0
        self._asked: dict[int, tuple[OnReply, list[Any]]] = {}

    def send(self, message: Message) -> int:
        """Queue a message, and return its transaction id."""
        self._xid = self._xid % ofp.MAX_XID + 1
        # A chunk holds whole messages, because the library writes its own between ours.
        if not self._outbox or len(self._outbox[-1]) > _CHUNK_BYTES:
            self._outbox.append(bytearray())
            self._unsent.add(self)
        kind, body = message
        self._outbox[-1] += _HEADER.pack(ofp.OFP_VERSION, kind, _HEADER.size + len(body), self._xid) + body
        return self._xid

    def ask(self, request: Message, on_reply: OnReply) -> None:
        """Queue a request. `on_reply` gets the whole reply's items, or None if the switch refuses, and the time."""
        self._asked[self.send(request)] = on_reply, []

    def flush(self) -> None:
        while self._outbox and self.connection.send(bytes(self._outbox[0])):
            del self._outbox[0]
        if not self._outbox:
            self._unsent.discard(self)

    def receive(self, message: Any, now_s: float) -> bool:
        """Handle a message if it answers a request, and say whether it did."""
        if message.xid not in self._asked:
            return False
        on_reply, items = self._asked[message.xid]
        if isinstance(message, parser.OFPMultipartReply):
            items += message.body if isinstance(message.body, list) else [message.body]
            if message.flags & ofp.OFPMPF_REPLY_MORE:
                return True
        del self._asked[message.xid]
        on_reply(None if isinstance(message, parser.OFPErrorMsg) else items, now_s)
        return True
