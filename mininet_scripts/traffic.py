"""Real traffic. Its sockets live in the hosts' namespaces, so one process and one clock serve them all."""

import asyncio
import random
import socket
import threading
import time
from collections.abc import Callable, Hashable, Sequence
from concurrent import futures
from contextlib import ExitStack, suppress
from dataclasses import dataclass

from corba.coflow import Flow
from corba.documents import CoflowStatus
from corba.errors import CorbaError
from corba.pacing import pace
from topology.errors import InputError

OpenSocket = Callable[[Hashable, socket.SocketKind], socket.socket]  # makes a socket on the host with this address

DEFAULT_CONGESTION_CONTROL = "cubic"  # Linux's default, named so that results do not depend on the machine's choice
WIRE_BITS_PER_BYTE = 8 * 1514 / 1448  # with the headers of full frames

_PERIOD_BYTES = 65521  # a prime, so that no lost or repeated segment can line up with the pattern
_PATTERN = random.Random(0).randbytes(_PERIOD_BYTES) * 2
_WAKING_BYTES = 16384  # a receiver that woke for each packet would take the switches' processor time
_DATAGRAM_BYTES, _FRAME_BYTES = 1472, 1514


@dataclass(frozen=True)
class Delays:
    """A sender connects `late_s` after the start, and rests for `stall_s` once half of its bytes have arrived."""

    late_s: float = 0.0
    stall_s: float = 0.0


def bytes_to_send(flow: Flow, place: str = "") -> int:
    """A flow's size, which a sender must know even where the scheduler need not."""
    if not isinstance(flow.size_bytes, int):
        raise InputError(place or flow.place, 'the size is "unknown", and these senders need one, such as "4 MB"')
    return flow.size_bytes


class Transfer:
    """TCP flows that start together but for their `delays`, each checked byte for byte as it arrives.

    The flows run between addresses and have a `dst_port`. Times count from `start`, and include the handshake.
    """

    def __init__(
        self,
        flows: Sequence[Flow],
        open_socket: OpenSocket,
        delays: Sequence[Delays] = (),
        congestion_control: str = DEFAULT_CONGESTION_CONTROL,
    ) -> None:
        if delays and len(delays) != len(flows):
            raise InputError("delays", f"there are {len(delays)} for {len(flows)} flows; give one for each, or none")
        self.flows = tuple(flows)
        self._sizes_bytes = [bytes_to_send(flow) for flow in flows]
        self._delays = delays or [Delays()] * len(flows)
        self._congestion_control = congestion_control
        self._half_arrived = [asyncio.Event() for _ in flows]
        self.coflow: CoflowStatus | None = None  # the controller's answer, if the flows were registered
        self.received_bytes = [0] * len(flows)
        self.finish_s: list[float | None] = [
            None if flow.size_bytes and flow.src != flow.dst else 0.0 for flow in flows
        ]
        self._senders: dict[int, socket.socket] = {}
        self._listeners: dict[tuple[Hashable, int | None], socket.socket] = {}
        self._flow_between: dict[tuple[object, object], int] = {}
        self._outcome: futures.Future[None] = futures.Future()
        self._stopping = threading.Event()
        self._pacing = threading.Lock()  # so that no socket is closed while it is being paced
        self._thread = threading.Thread(target=self._run, daemon=True)
        with ExitStack() as self._sockets:
            for number, flow in enumerate(flows):
                if self.finish_s[number] is None:
                    self._open(number, flow, open_socket)
            sockets = self._sockets.pop_all()
        self._sockets = sockets

    @property
    def silent_s(self) -> float:
        """How long it has been since a byte arrived."""
        return time.monotonic() - self._heard_s

    def ends_within(self, timeout_s: float) -> bool:
        """Wait that long at most, and say whether it has ended, well or not."""
        return bool(futures.wait([self._outcome], timeout_s).done)

    def pace(self, paces_bps: Sequence[float | None]) -> None:
        """Hold each flow to its pace from now on."""
        with self._pacing:
            for number, sender in self._senders.items():
                if self.finish_s[number] is None:
                    pace(sender, paces_bps[number])

    def start(self) -> None:
        """Connect and send, in the background."""
        self.started_s = self._heard_s = time.monotonic()
        self._thread.start()

    def wait(self, timeout_s: float | None = None) -> float:
        """Return the seconds from the start to the last byte received."""
        try:
            self._outcome.result(timeout_s)
        except TimeoutError:
            arrived, total = sum(self.received_bytes), sum(self._sizes_bytes)
            raise CorbaError(f"gave up on the transfer: {arrived:,} of its {total:,} bytes have arrived") from None
        return max(filter(None, self.finish_s), default=0.0)

    def stop(self) -> None:
        """Abandon what has not arrived."""
        self._stopping.set()
        if self._thread.ident is not None:
            self._thread.join()
        self._close()

    def _open(self, number: int, flow: Flow, open_socket: OpenSocket) -> None:
        def bound(address: Hashable, port: int | None) -> socket.socket:
            sock = self._sockets.enter_context(open_socket(address, socket.SOCK_STREAM))
            sock.setblocking(False)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            try:
                sock.bind((address, port or 0))
            except OSError as error:
                raise CorbaError(f"can't use port {port} of {address}: {error.strerror}") from error
            return sock

        if (flow.dst, flow.dst_port) not in self._listeners:
            self._listeners[flow.dst, flow.dst_port] = bound(flow.dst, flow.dst_port)
            self._listeners[flow.dst, flow.dst_port].listen(len(self.flows))
        sender = self._senders[number] = bound(flow.src, flow.src_port)
        try:
            sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, self._congestion_control.encode())
        except OSError as error:
            if self._congestion_control != DEFAULT_CONGESTION_CONTROL:  # a kernel built without that keeps its own
                raise CorbaError(
                    f'can\'t use the congestion control "{self._congestion_control}" ({error.strerror}); '
                    "see the sysctl net.ipv4.tcp_available_congestion_control"
                ) from error
        self._flow_between[sender.getsockname(), (flow.dst, flow.dst_port)] = number

    def _close(self) -> None:
        with self._pacing:
            self._senders.clear()
            self._sockets.close()

    def _run(self) -> None:
        try:
            with ExitStack() as ending:
                ending.callback(self._close)
                asyncio.run(self._exchange())
        except ExceptionGroup as errors:
            self._outcome.set_exception(CorbaError(f"the transfer failed: {errors.exceptions[0]}"))
        else:
            self._outcome.set_result(None)

    async def _exchange(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for number in self._senders:
                tasks.create_task(self._send(number))
            for listener in self._listeners.values():
                tasks.create_task(self._accept(listener, tasks))
            while None in self.finish_s:
                if self._stopping.is_set():
                    raise CorbaError("it was stopped")
                await asyncio.sleep(0.02)

    async def _send(self, number: int) -> None:
        flow, delays, size_bytes = self.flows[number], self._delays[number], self._sizes_bytes[number]
        await asyncio.sleep(delays.late_s)
        await asyncio.get_running_loop().sock_connect(self._senders[number], (flow.dst, flow.dst_port))
        half_bytes = size_bytes // 2
        await self._send_part(number, 0, half_bytes if delays.stall_s else size_bytes)
        if delays.stall_s:
            await self._half_arrived[number].wait()  # or the socket's buffer would go on sending through the stall
            await asyncio.sleep(delays.stall_s)
            await self._send_part(number, half_bytes, size_bytes)

    async def _send_part(self, number: int, start: int, end: int) -> None:
        loop = asyncio.get_running_loop()
        for sent in range(start, end, _PERIOD_BYTES):
            await loop.sock_sendall(self._senders[number], _payload(number, sent, min(_PERIOD_BYTES, end - sent)))
            await asyncio.sleep(0)  # or a sender with room in its buffer would hold up the others' start

    async def _accept(self, listener: socket.socket, tasks: asyncio.TaskGroup) -> None:
        here = listener.getsockname()
        expected = {source: number for (source, target), number in self._flow_between.items() if target == here}
        while expected:
            receiver, source = await asyncio.get_running_loop().sock_accept(listener)
            self._sockets.enter_context(receiver)
            if source in expected:
                tasks.create_task(self._receive(expected.pop(source), receiver))

    async def _receive(self, number: int, receiver: socket.socket) -> None:
        await self._receive_until(number, receiver, self._sizes_bytes[number] // 2)
        self._half_arrived[number].set()
        await self._receive_until(number, receiver, self._sizes_bytes[number])
        self.finish_s[number] = self._heard_s - self.started_s

    async def _receive_until(self, number: int, receiver: socket.socket, end: int) -> None:
        loop, flow = asyncio.get_running_loop(), self.flows[number]
        while (offset := self.received_bytes[number]) < end:
            receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, min(end - offset, _WAKING_BYTES))
            data = await loop.sock_recv(receiver, _PERIOD_BYTES)
            if not data or data != _payload(number, offset, len(data)):
                raise CorbaError(
                    f"from {flow.src} to {flow.dst}, what arrived after byte {offset:,} is not what was sent"
                )
            self.received_bytes[number] += len(data)
            self._heard_s = time.monotonic()


class Blast:
    """UDP at a steady rate, counted in whole frames, as load that nobody scheduled. It starts at once."""

    def __init__(self, src: str, dst: str, rate_bps: float, open_socket: OpenSocket) -> None:
        if rate_bps <= 0:
            raise InputError("rate", "give one above 0")
        self._sink = open_socket(dst, socket.SOCK_DGRAM)  # never read; it keeps the host from answering with ICMP
        self._sink.bind((dst, 0))
        self._sender = open_socket(src, socket.SOCK_DGRAM)
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, args=[_FRAME_BYTES * 8 / rate_bps], daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """Stop sending."""
        self._stopping.set()
        self._thread.join()

    def _run(self, interval_s: float) -> None:
        with self._sink, self._sender:
            due_s, target = time.monotonic(), self._sink.getsockname()
            while not self._stopping.wait(max(due_s - time.monotonic(), 0)):
                with suppress(OSError):  # a full queue or a cut link loses a datagram, as it would anywhere
                    self._sender.sendto(_PATTERN[:_DATAGRAM_BYTES], socket.MSG_DONTWAIT, target)
                due_s += interval_s


def _payload(number: int, offset: int, count: int) -> bytes:
    """Each flow starts at its own place in the pattern."""
    start = (number + offset) % _PERIOD_BYTES
    return _PATTERN[start : start + count]
