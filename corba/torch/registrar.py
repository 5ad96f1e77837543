"""Turns the ranks' reports into one coflow that repeats, and keeps that registered."""

import logging
import secrets
from collections.abc import Sequence, Set
from http import HTTPStatus
from ipaddress import ip_address

from corba.client import Client, RefusedError
from corba.coflow import UNKNOWN, Coflow, Flow
from corba.errors import CorbaError
from corba.torch.backoff import Backoff
from corba.torch.rounds import Report
from corba.torch.sockets import Connection
from topology.errors import InputError

log = logging.getLogger(__name__)

_SLIGHT = 0.02  # of a rank's largest flow
_SETTLE_S = 0.15  # for the reports of one change to come in
_ABSENCE_S = 10.0  # before connections are dropped, since a rank that lags reports fewer for a while
_RENEW_S = 1.0


def flows_of(reports: Sequence[Report], registered: Set[Connection] = frozenset()) -> tuple[Flow, ...]:
    """The flows between ranks on different hosts. None while a rank is silent in the first round, as in a broadcast.

    A connection that is slight, or was used once, makes no new flow. If it is `registered`, it stays.
    """
    received = frozenset[Connection]().union(*(report.receives for report in reports))
    by_rank = [_flow_sizes(report, received, registered) for report in reports]
    is_measured = all(report.is_measured for report in reports)
    if not (is_measured or all(by_rank)):
        return ()
    return tuple(
        Flow(src, dst, size if is_measured else UNKNOWN, src_port=src_port, dst_port=dst_port)
        for sizes in by_rank
        for (src, src_port, dst, dst_port), size in sorted(sizes.items())
        if src != dst and not ip_address(dst).is_loopback
    )


def _flow_sizes(report: Report, received: Set[Connection], registered: Set[Connection]) -> dict[Connection, int]:
    usual = {each: size for each, size in report.sizes.items() if each in received and each not in report.used_once}
    least_bytes = _SLIGHT * max(usual.values(), default=0)
    return {
        each: size for each, size in report.sizes.items() if each in registered or usual.get(each, -1) >= least_bytes
    }


class Registrar:
    """New sizes go with a renewal, and new connections are added. Only to drop a connection takes a new coflow."""

    def __init__(self, client: Client, name: str) -> None:
        self._client = client
        self._name = name
        self._id: str | None = None
        self._flows: tuple[Flow, ...] = ()  # as last sent
        self._key = ""  # stays while the same request is tried again
        self._reports: Sequence[Report] = ()
        self._wanted: tuple[Flow, ...] = ()
        self._wanted_s = self._renewed_s = 0.0  # since when those connections are, and when it was last renewed
        self._registering = Backoff()
        self._has_greeted = self._was_ended = False

    @property
    def coflow_id(self) -> str | None:
        return self._id

    def step(self, reports: Sequence[Report], now_s: float) -> None:
        """Act on the ranks' latest reports. After an error it may be called again."""
        if not self._has_greeted:  # so that even a job that sends little hears that there is no controller
            self._has_greeted = True
            self._client.health()
        sent = _connections(self._flows if self._id else ())
        if reports is not self._reports:
            wanted = flows_of(reports, sent) or self._wanted
            self._wanted_s = self._wanted_s if _connections(wanted) == _connections(self._wanted) else now_s
            self._reports, self._wanted = reports, wanted
        if self._was_ended or not self._wanted:
            return
        seen = _connections(self._wanted)
        settle_s = _ABSENCE_S if seen < sent else _SETTLE_S
        if seen != sent and now_s >= self._wanted_s + settle_s and self._registering.take(now_s):
            if not (self._id and sent and seen > sent and self._gain(self._id)):
                self._register(now_s)
        elif self._id and now_s >= self._renewed_s + _RENEW_S:
            self._renew(self._id, self._resized() if seen == sent else self._flows, now_s)

    def end(self) -> None:
        """Complete the live coflow."""
        if self._id:
            try:
                self._client.complete(self._id)
            except RefusedError as error:
                if not _has_ended(error):
                    raise
            self._id = None

    def _register(self, now_s: float) -> None:
        if any(":" in str(flow.dst) for flow in self._wanted):
            raise InputError("", "its ranks talk over IPv6, and rules match IPv4; see GLOO_SOCKET_IFNAME")
        self.end()
        if not self._key:
            self._key, self._flows = secrets.token_hex(16), self._wanted
        try:
            self._id = self._client.submit(self._coflow(self._flows), idempotency_key=self._key)["id"]
        except RefusedError:
            self._key = ""
            raise
        self._key, self._renewed_s = "", now_s
        log.info("%s are coflow %s", self._name, self._id)

    def _gain(self, coflow_id: str) -> bool:
        """Whether the coflow has taken the new flows. With no answer its flows are in doubt, so it will be replaced."""
        before, self._flows = self._flows, ()
        sent = _connections(before)
        gained = tuple(flow for flow in self._wanted if _connection(flow) not in sent)
        try:
            self._client.add_flows(coflow_id, self._coflow(gained))
        except RefusedError:
            return False
        self._flows = before + gained
        return True

    def _resized(self) -> tuple[Flow, ...]:
        """The wanted flows, in the coflow's order."""
        wanted = {_connection(flow): flow for flow in self._wanted}
        return tuple(wanted[_connection(flow)] for flow in self._flows)

    def _renew(self, coflow_id: str, flows: tuple[Flow, ...], now_s: float) -> None:
        self._renewed_s = now_s
        try:
            self._client.renew(coflow_id, None if flows == self._flows else self._coflow(flows))
            self._flows = flows
        except RefusedError as error:
            if not _has_ended(error):
                raise
            state = self._client.status(coflow_id)["state"] if error.status == HTTPStatus.CONFLICT else "failed"
            self._id, self._was_ended = None, state != "failed"
            if self._was_ended:
                raise CorbaError(f"someone else has ended coflow {coflow_id} as {state}") from None

    def _coflow(self, flows: tuple[Flow, ...]) -> Coflow:
        return Coflow(flows, self._name, repeats=True)


def _connection(flow: Flow) -> Connection:
    return Connection(str(flow.src), flow.src_port or 0, str(flow.dst), flow.dst_port or 0)


def _connections(flows: Sequence[Flow]) -> set[Connection]:
    return set(map(_connection, flows))


def _has_ended(error: RefusedError) -> bool:
    return error.status in (HTTPStatus.NOT_FOUND, HTTPStatus.CONFLICT)
