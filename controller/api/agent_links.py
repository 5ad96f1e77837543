"""The agents' connections, once REST has let them in. They have no threads: the event loop reads them as it turns."""

import socket
import ssl
from collections.abc import Callable
from contextlib import suppress

from pydantic import TypeAdapter, ValidationError
from pydantic_core import to_json

from controller.fabric.agents import Agent, Agents, RefusedAgentError
from controller.openflow.backend import native_select
from corba.agent.protocol import MOST_REPORT_BYTES, Orders, Report

_MOST_READ_AT_ONCE = 100  # so that the loop's other work goes on; the kernel gives the rest their turn next
_MOST_UNSENT_BYTES = 1 << 26  # more than the orders for all the flows that we can hold
_WOULD_BLOCK = BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError
_REPORT = TypeAdapter(Report)


class _Link:
    def __init__(
        self,
        sock: socket.socket,
        peer: str,
        is_allowed: Callable[[], bool],
        clogged: set["_Link"],
        on_close: Callable[[int], None],
    ) -> None:
        self.socket, self.peer, self.descriptor, self.is_allowed = sock, peer, sock.fileno(), is_allowed
        self.unread = b""
        self._unsent = bytearray()
        self._clogged = clogged
        self._on_close = on_close

    def send(self, orders: Orders) -> None:
        self._unsent += to_json(orders) + b"\n"
        self.flush()

    def flush(self) -> None:
        """A connection that has failed is shut, and found so when it is next read."""
        try:
            with suppress(*_WOULD_BLOCK):
                while self._unsent and (count := self.socket.send(self._unsent)):
                    del self._unsent[:count]
            if len(self._unsent) > _MOST_UNSENT_BYTES:
                raise TimeoutError
        except OSError:
            self._unsent.clear()
            with suppress(OSError):
                self.socket.shutdown(socket.SHUT_RDWR)
        self._clogged.add(self) if self._unsent else self._clogged.discard(self)

    def close(self) -> None:
        self._clogged.discard(self)
        self._on_close(self.descriptor)
        self.socket.close()


class AgentLinks:
    """Only the event loop may call it."""

    def __init__(self, agents: Agents) -> None:
        self._agents = agents
        self._select = native_select()
        self._poller = self._select.epoll()
        self._open: dict[int, tuple[Agent, _Link]] = {}  # by descriptor
        self._clogged: set[_Link] = set()

    def adopt(self, sock: socket.socket, address: str, peer: str, is_allowed: Callable[[], bool], now_s: float) -> None:
        sock.setblocking(False)
        link = _Link(sock, peer, is_allowed, self._clogged, self._forget)
        try:
            agent = self._agents.join(address, link, now_s)
        except RefusedAgentError as refusal:  # another has come since REST asked
            link.send(Orders(revision=0, refusal=str(refusal)))
            link.close()
        else:
            self._open[link.descriptor] = agent, link
            self._poller.register(link.descriptor, self._select.EPOLLIN)
            self._check_token(agent, link, now_s)

    def check_tokens(self, now_s: float) -> None:
        """Call it when the tokens have changed."""
        for agent, link in list(self._open.values()):
            self._check_token(agent, link, now_s)

    def pump(self, now_s: float) -> None:
        """Read what has come, and send what would not go before."""
        for link in list(self._clogged):
            link.flush()
        for descriptor, _ in self._poller.poll(0, _MOST_READ_AT_ONCE) if self._open else ():
            agent, link = self._open[descriptor]
            try:
                self._read(agent, link, now_s)
            except RefusedAgentError as refusal:
                self._agents.refuse(agent, str(refusal), now_s)
            except _WOULD_BLOCK:
                pass
            except OSError as error:
                self._agents.leave(agent, error.strerror or str(error))

    def _check_token(self, agent: Agent, link: _Link, now_s: float) -> None:
        if not link.is_allowed():
            self._agents.refuse(agent, "its token has been withdrawn", now_s)

    def _read(self, agent: Agent, link: _Link, now_s: float) -> None:
        if not (data := link.socket.recv(MOST_REPORT_BYTES)):
            raise ConnectionError("it closed the connection")
        *lines, link.unread = (link.unread + data).split(b"\n")
        if max(map(len, [*lines, link.unread])) > MOST_REPORT_BYTES:
            raise RefusedAgentError(413, f"a report is over the limit of {MOST_REPORT_BYTES:,} bytes")
        for line in lines:
            self._agents.hear(agent, _parse(line), now_s)

    def _forget(self, descriptor: int) -> None:
        if self._open.pop(descriptor, None):
            self._poller.unregister(descriptor)


def _parse(line: bytes) -> Report:
    try:
        return _REPORT.validate_json(line, strict=True)
    except ValidationError as error:
        first = error.errors(include_input=False)[0]
        place = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in first["loc"])
        raise RefusedAgentError(400, f"report{place}: {first['msg']}") from None
