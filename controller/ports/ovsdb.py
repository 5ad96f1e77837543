"""A connection to one OVSDB server, which keeps a copy of the columns that we use and never blocks.

It is built on the `ovs` library's streams. The library's IDL parses JSON in Python, which is too slow for a path
that every new coflow waits on.
"""

import codecs
import errno
import json
import logging
import os
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ovs.stream import Stream

log = logging.getLogger(__name__)

Row = dict[str, Any]
Operation = dict[str, Any]

RECONNECT_S = 0.5
SILENCE_S = 3.0  # a server that is silent for this long is probed, and after as long again is dropped
_DATABASE = "Open_vSwitch"
_COLUMNS = {
    "Open_vSwitch": ["cur_cfg", "next_cfg"],
    "Bridge": ["datapath_id", "datapath_type", "ports", "controller", "other_config"],
    "Controller": ["target", "connection_mode"],
    "Manager": ["target", "connection_mode"],
    "Port": ["name", "interfaces", "qos", "tag", "vlan_mode"],
    "Interface": ["name", "type", "ofport", "mac_in_use"],
    "QoS": ["type", "queues", "other_config", "external_ids"],
    "Queue": ["other_config", "external_ids"],
}
_SETS = {"datapath_id", "ports", "interfaces", "qos", "ofport", "mac_in_use", "controller", "connection_mode"}
_SETS |= {"tag", "vlan_mode"}
_DECODER = json.JSONDecoder()


class Connection:
    """`tables` holds rows by UUID, with sets as lists and maps as dicts. It outlasts a loss of the server."""

    def __init__(self, address: str) -> None:
        with warnings.catch_warnings(action="ignore"):  # it imports eventlet, if installed, which is slow and warns
            from ovs.stream import Stream

        self._open = Stream.open
        self.address = address
        self.tables: dict[str, dict[str, Row]] = {table: {} for table in _COLUMNS}
        self.live = False  # the tables are the server's
        self.away: str | None = None  # why not, once we know
        self.transacting = False
        self.rejection: str | None = None  # why the last transaction failed
        self._stream: Stream | None = None
        self._heard_s = -RECONNECT_S
        self._probed_s: float | None = None
        self._input = ""
        self._output = b""
        self._text = codecs.getincrementaldecoder("utf-8")()

    @property
    def socket(self) -> Any:
        return self._stream and self._stream.socket

    @property
    def has_output(self) -> bool:
        return bool(self._output)

    @property
    def settled(self) -> bool:
        """Whether ovs-vswitchd has acted on all that the tables say."""
        caught_up = all(row["cur_cfg"] >= row["next_cfg"] for row in self.tables["Open_vSwitch"].values())
        return self.live and not self.transacting and caught_up

    def transact(self, operations: Sequence[Operation]) -> None:
        """Send `operations` as one transaction, and ask ovs-vswitchd to say when it has acted on them."""
        count = {"op": "mutate", "table": "Open_vSwitch", "where": [], "mutations": [["next_cfg", "+=", 1]]}
        self._request("transact", [_DATABASE, *operations, count])
        self.transacting = True

    def poll(self, now_s: float) -> list[tuple[str, Row]]:
        """Connect, send and receive. Return each row that came, went or changed, with its table's name."""
        changes: list[tuple[str, Row]] = []
        try:
            if self._stream is None and now_s >= self._heard_s + RECONNECT_S:
                self._connect(now_s)
            if self._stream:
                for message in self._receive(self._stream, now_s):
                    changes += self._handle(message)
                self._probe(now_s)
                self._flush(self._stream)
        except (OSError, UnicodeError) as error:
            away = f"OVSDB at {self.address} is away: {getattr(error, 'strerror', None) or error}"
            if self.away is None:
                log.warning("%s", away)
                self.away = away
            self.close()
            self._heard_s = now_s
        return changes

    def close(self) -> None:
        if self._stream:
            self._stream.close()
        self._stream = None
        self.live = self.transacting = False
        self._input, self._output = "", b""
        self._text.reset()

    def _connect(self, now_s: float) -> None:
        status, self._stream = self._open(self.address)
        _check(status)
        self._heard_s, self._probed_s = now_s, None
        self._request("monitor", [_DATABASE, None, {table: {"columns": names} for table, names in _COLUMNS.items()}])

    def _probe(self, now_s: float) -> None:
        if self._probed_s is not None:
            if now_s > self._probed_s + SILENCE_S:  # timed from the probe, since it may be we who were held up
                _check(errno.ETIMEDOUT)
        elif now_s > self._heard_s + SILENCE_S:
            self._request("echo", [])
            self._probed_s = now_s

    def _request(self, method: str, params: list[Any]) -> None:
        self._send({"id": method, "method": method, "params": params})

    def _send(self, message: dict[str, Any]) -> None:
        self._output += json.dumps(message).encode()

    def _flush(self, stream: "Stream") -> None:
        while self._output and (sent := stream.send(self._output)) != -errno.EAGAIN:
            _check(max(-sent, 0))
            self._output = self._output[sent:]

    def _receive(self, stream: "Stream", now_s: float) -> list[Any]:
        while (received := stream.recv(1 << 18))[0] != errno.EAGAIN:
            status, data = received
            _check(status or (0 if data else errno.ECONNRESET))
            self._input += self._text.decode(data)
            self._heard_s, self._probed_s = now_s, None
        messages = []
        with suppress(json.JSONDecodeError):  # the rest is still to come
            while text := self._input.lstrip():
                if not text.startswith("{"):
                    _check(errno.EPROTO)
                message, end = _DECODER.raw_decode(text)
                messages.append(message)
                self._input = text[end:]
        return messages

    def _handle(self, message: dict[str, Any]) -> list[tuple[str, Row]]:
        match message:
            case {"method": "update", "params": [_, update]}:
                return self._update(update)
            case {"method": "echo", "id": number, "params": params}:
                self._send({"id": number, "result": params, "error": None})
            case {"id": "monitor", "result": dict(update)}:
                if self.away:
                    log.info("OVSDB at %s is back", self.address)
                self.live, self.away = True, None
                gone = [(table, row) for table, rows in self.tables.items() for row in rows.values()]
                self.tables = {table: {} for table in _COLUMNS}
                return gone + self._update(update)
            case {"id": "monitor"}:
                raise OSError(f"it serves no {_DATABASE} database")
            case {"id": "transact"}:  # the server sends a transaction's updates before this reply
                errors = [part for part in message.get("result") or [message["error"]] if part and "error" in part]
                self.rejection = errors[0].get("details", errors[0]["error"]) if errors else None
                self.transacting = False
        return []

    def _update(self, update: dict[str, dict[str, Any]]) -> list[tuple[str, Row]]:
        changes = []
        for table, rows in update.items():
            for uuid, change in rows.items():
                if "new" in change:
                    row = self.tables[table][uuid] = {name: _decode(name, cell) for name, cell in change["new"].items()}
                else:
                    row = self.tables[table].pop(uuid)
                changes.append((table, row))
        return changes


def _check(status: int) -> None:
    if status:
        raise OSError(status, os.strerror(status))


def _decode(column: str, cell: Any) -> Any:
    """A cell as plain Python. The server writes a set of one as its bare member.

    >>> _decode("qos", ["uuid", "4c"]), _decode("qos", ["set", []]), _decode("queues", ["map", [[0, ["uuid", "9e"]]]])
    (['4c'], [], {0: '9e'})
    """
    match cell:
        case ["map", pairs]:
            return {key: _atom(value) for key, value in pairs}
        case ["set", members]:
            return [_atom(member) for member in members]
    return [_atom(cell)] if column in _SETS else cell


def _atom(atom: Any) -> Any:
    return atom[1] if isinstance(atom, list) else atom
