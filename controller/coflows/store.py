"""Coflows in SQLite: the live ones, and a bounded history. Flows lie in pages, and only changed pages are written."""

import fcntl
import json
import sqlite3
from collections import defaultdict
from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import Any

from pydantic_core import to_json

from controller.coflows.records import CoflowRecord, Summary
from controller.coflows.schema_1 import record_from_schema_1
from controller.coflows.stored import KINDS, head_of, record_from, summary_from
from topology.errors import InputError

SCHEMA_VERSION = 2
_APPLICATION_ID = 0x436F5242  # "CoRB"
_FLOWS_PER_COFLOW = 1000  # on average, or the history is cut shorter
_PAGE_FLOWS = 128
_SCHEMA = (
    """CREATE TABLE coflows (
        serial INTEGER PRIMARY KEY AUTOINCREMENT,
        id TEXT NOT NULL UNIQUE,
        idempotency_key TEXT UNIQUE,
        state TEXT NOT NULL,
        ended_s REAL,
        flow_count INTEGER NOT NULL,
        head TEXT NOT NULL
    )""",
    "CREATE INDEX by_end ON coflows (ended_s, flow_count)",
    """CREATE TABLE pages (
        coflow TEXT NOT NULL REFERENCES coflows (id) ON DELETE CASCADE,
        kind TEXT NOT NULL,
        first_flow INTEGER NOT NULL,
        flows TEXT NOT NULL,
        PRIMARY KEY (coflow, kind, first_flow)
    )""",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {SCHEMA_VERSION}",
)
_SAVE_HEAD = """
INSERT INTO coflows VALUES (?, ?, ?, ?, ?, ?, ?)
ON CONFLICT (id) DO UPDATE SET idempotency_key = excluded.idempotency_key, state = excluded.state,
    ended_s = excluded.ended_s, head = excluded.head
"""
_SAVE_PAGE = """
INSERT INTO pages VALUES (?, ?, ?, ?) ON CONFLICT (coflow, kind, first_flow) DO UPDATE SET flows = excluded.flows
"""
_PRUNE = """
DELETE FROM coflows WHERE serial IN (
    SELECT serial FROM (
        SELECT serial, row_number() OVER newest AS age, sum(flow_count) OVER newest AS flows
        FROM coflows WHERE ended_s IS NOT NULL WINDOW newest AS (ORDER BY ended_s DESC, serial DESC)
    ) WHERE age > :coflows OR (age > 1 AND flows > :flows)
)
"""
# A flow's progress is written when one of these changes. Its clocks alone, which move at every poll, are not worth it.
_ENDED = attrgetter("is_done")
_COUNTED = attrgetter("is_done", "reading", "sent_s", "payload_bytes", "lost_counters")

Pages = dict[tuple[str, int], Sequence[Any]]  # a coflow's values, by kind and first flow


class Store:
    """One controller at a time may open a database. One of schema 1 is migrated, wholly or not at all."""

    def __init__(self, path: str, history: int) -> None:
        self._history = history
        self._lock = None
        self._written: dict[str, Pages] = {}  # for the live coflows
        try:
            if path != ":memory:":
                self._lock = open(f"{path}-lock", "w")  # noqa: SIM115 (held until close)
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._database = sqlite3.connect(path, check_same_thread=False)
            self._check_schema(path)
            self._database.execute("PRAGMA journal_mode = WAL")
            self._database.execute("PRAGMA synchronous = FULL")
            self._database.execute("PRAGMA foreign_keys = ON")
        except BlockingIOError:
            raise OSError(f"another controller is using {path}; give this one a database of its own") from None
        except (OSError, sqlite3.Error) as error:
            raise InputError("database", f"cannot open {path}: {error}") from None

    def close(self) -> None:
        self._database.close()
        if self._lock:
            self._lock.close()

    def save(self, records: Sequence[CoflowRecord], *, with_counters: bool) -> None:
        """Write the records in one transaction, and cut the history if one has ended."""
        if not records:
            return
        with self._database:
            written = [self._write(record, with_counters=with_counters) for record in records]
            if not all(record.phase.is_live for record in records):
                self._database.execute(_PRUNE, {"coflows": self._history, "flows": self._history * _FLOWS_PER_COFLOW})
        for record, pages in zip(records, written, strict=True):
            if record.phase.is_live:
                self._written.setdefault(record.id, {}).update(pages)
            else:
                self._written.pop(record.id, None)

    def live(self) -> list[CoflowRecord]:
        records = self._records("ended_s IS NULL ORDER BY serial")
        self._written = {record.id: dict(_pages_of(record)) for record in records}
        return records

    def find(self, coflow_id: str) -> CoflowRecord | None:
        return next(iter(self._records("id = ?", coflow_id)), None)

    def id_with_key(self, idempotency_key: str) -> str | None:
        row = self._database.execute("SELECT id FROM coflows WHERE idempotency_key = ?", [idempotency_key]).fetchone()
        return row and row[0]

    def page(self, state: str | None, before: int | None, limit: int) -> tuple[list[Summary], int | None]:
        """Coflows, newest first, and the `before` that gives the following ones."""
        rows = self._database.execute(
            "SELECT serial, head FROM coflows WHERE (:state IS NULL OR state = :state)"
            " AND (:before IS NULL OR serial < :before) ORDER BY serial DESC LIMIT :limit + 1",
            {"state": state, "before": before, "limit": limit},
        ).fetchall()
        summaries = [summary_from(json.loads(head)) for _, head in rows[:limit]]
        return summaries, rows[limit - 1][0] if len(rows) > limit else None

    def count_by_state(self) -> dict[str, int]:
        return dict(self._database.execute("SELECT state, count(*) FROM coflows GROUP BY state"))

    def _write(self, record: CoflowRecord, serial: int | None = None, *, with_counters: bool) -> Pages:
        """Write the head and the pages that have changed, and return those."""
        columns = serial, record.id, record.idempotency_key, record.phase.state, record.ended_s, len(record.serials)
        self._database.execute(_SAVE_HEAD, (*columns, to_json(head_of(record)).decode()))
        written, changed = self._written.get(record.id, {}), {}
        essence = _COUNTED if with_counters or not record.phase.is_live else _ENDED
        for (kind, first), values in _pages_of(record):
            old = written.get((kind, first))
            if old == values or (old and kind == "progress" and [*map(essence, old)] == [*map(essence, values)]):
                continue
            changed[kind, first] = values
            rows = to_json([*map(KINDS[kind].row, values)]).decode()
            self._database.execute(_SAVE_PAGE, (record.id, kind, first, rows))
        return changed

    def _records(self, condition: str, *values: Any) -> list[CoflowRecord]:
        records = []
        for coflow_id, head in self._database.execute(f"SELECT id, head FROM coflows WHERE {condition}", values):
            rows: defaultdict[str, list[Any]] = defaultdict(list)
            pages = "SELECT kind, flows FROM pages WHERE coflow = ? ORDER BY kind, first_flow"
            for kind, flows in self._database.execute(pages, [coflow_id]):
                rows[kind] += json.loads(flows)
            records.append(record_from(json.loads(head), rows))
        return records

    def _check_schema(self, path: str) -> None:
        application, version, tables = self._database.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if tables and application != _APPLICATION_ID:
            raise InputError("database", f"{path} belongs to some other program; name another file")
        if tables and version > SCHEMA_VERSION:
            raise InputError("database", f"{path} has schema version {version}, from a later CoRBA; upgrade this one")
        if not tables or version < SCHEMA_VERSION:
            with self._database:
                self._database.execute("BEGIN")
                self._migrate_from_1(path) if tables else self._create()

    def _create(self) -> None:
        for statement in _SCHEMA:
            self._database.execute(statement)

    def _migrate_from_1(self, path: str) -> None:
        """Each coflow keeps its serial, so a client that is paging through the list loses nothing."""
        self._database.execute("DROP INDEX by_end")
        self._database.execute("ALTER TABLE coflows RENAME TO old_coflows")
        self._create()
        for serial, coflow_id, text in self._database.execute("SELECT serial, id, record FROM old_coflows"):
            try:
                record = record_from_schema_1(json.loads(text))
            except (ValueError, LookupError, TypeError) as error:
                cause = f"coflow {coflow_id} in {path} is damaged ({error!r}); delete its row, or name another file"
                raise InputError("database", cause) from None
            self._write(record, serial, with_counters=True)
        self._database.execute("DROP TABLE old_coflows")


def _pages_of(record: CoflowRecord) -> Iterator[tuple[tuple[str, int], Sequence[Any]]]:
    for name, kind in KINDS.items():
        values = kind.values(record)
        for first in range(0, len(values), _PAGE_FLOWS):
            yield (name, first), values[first : first + _PAGE_FLOWS]
