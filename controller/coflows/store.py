"""Coflows in SQLite: the live ones, and a bounded history."""

import fcntl
import json
import sqlite3
from collections.abc import Iterable
from typing import Any

from pydantic import TypeAdapter

from controller.api.documents import summary_of
from controller.api.service import Document, Page
from controller.coflows.records import CoflowRecord
from topology.errors import InputError

SCHEMA_VERSION = 1
_APPLICATION_ID = 0x436F5242  # "CoRB"
_FLOWS_PER_COFLOW = 1000  # on average, or the history is cut shorter
_SCHEMA = f"""
BEGIN;
CREATE TABLE coflows (
    serial INTEGER PRIMARY KEY AUTOINCREMENT,
    id TEXT NOT NULL UNIQUE,
    idempotency_key TEXT UNIQUE,
    state TEXT NOT NULL,
    ended_s REAL,
    flow_count INTEGER NOT NULL,
    summary TEXT NOT NULL,
    record TEXT NOT NULL
);
CREATE INDEX by_end ON coflows (ended_s, flow_count);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {SCHEMA_VERSION};
COMMIT;
"""
_SAVE = """
INSERT INTO coflows (id, idempotency_key, state, ended_s, flow_count, summary, record) VALUES (?, ?, ?, ?, ?, ?, ?)
ON CONFLICT (id) DO UPDATE SET idempotency_key = excluded.idempotency_key, state = excluded.state,
    ended_s = excluded.ended_s, summary = excluded.summary, record = excluded.record
"""
_PRUNE = """
DELETE FROM coflows WHERE serial IN (
    SELECT serial FROM (
        SELECT serial, row_number() OVER newest AS age, sum(flow_count) OVER newest AS flows
        FROM coflows WHERE ended_s IS NOT NULL WINDOW newest AS (ORDER BY ended_s DESC, serial DESC)
    ) WHERE age > :coflows OR (age > 1 AND flows > :flows)
)
"""
_RECORD = TypeAdapter(CoflowRecord)


class Store:
    """One controller at a time may open a database."""

    def __init__(self, path: str, history: int) -> None:
        self._history = history
        self._lock = None
        try:
            if path != ":memory:":
                self._lock = open(f"{path}-lock", "w")  # noqa: SIM115 (held until close)
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._database = sqlite3.connect(path, check_same_thread=False)
            self._check_schema(path)
            self._database.execute("PRAGMA journal_mode = WAL")
            self._database.execute("PRAGMA synchronous = FULL")
        except BlockingIOError:
            raise OSError(f"another controller is using {path}; give this one a database of its own") from None
        except (OSError, sqlite3.Error) as error:
            raise InputError("database", f"cannot open {path}: {error}") from None

    def close(self) -> None:
        self._database.close()
        if self._lock:
            self._lock.close()

    def save(self, records: Iterable[CoflowRecord]) -> None:
        """Write the records in one transaction, and cut the history if one has ended."""
        with self._database:
            ended = False
            for r in records:
                summary, record = json.dumps(summary_of(r)), _RECORD.dump_json(r).decode()
                self._database.execute(
                    _SAVE, (r.id, r.idempotency_key, r.state, r.ended_s, len(r.flows), summary, record)
                )
                ended |= not r.is_live
            if ended:
                self._database.execute(_PRUNE, {"coflows": self._history, "flows": self._history * _FLOWS_PER_COFLOW})

    def live(self) -> list[CoflowRecord]:
        return self._records("ended_s IS NULL ORDER BY serial")

    def find(self, coflow_id: str) -> CoflowRecord | None:
        return next(iter(self._records("id = ?", coflow_id)), None)

    def find_by_key(self, idempotency_key: str) -> CoflowRecord | None:
        return next(iter(self._records("idempotency_key = ?", idempotency_key)), None)

    def page(self, state: str | None, before: int | None, limit: int) -> Page:
        rows = self._database.execute(
            "SELECT serial, summary FROM coflows WHERE (:state IS NULL OR state = :state)"
            " AND (:before IS NULL OR serial < :before) ORDER BY serial DESC LIMIT :limit + 1",
            {"state": state, "before": before, "limit": limit},
        ).fetchall()
        summaries: list[Document] = [json.loads(summary) for _, summary in rows[:limit]]
        return Page(summaries, str(rows[limit - 1][0]) if len(rows) > limit else None)

    def count_by_state(self) -> dict[str, int]:
        return dict(self._database.execute("SELECT state, count(*) FROM coflows GROUP BY state"))

    def _records(self, condition: str, *values: Any) -> list[CoflowRecord]:
        rows = self._database.execute(f"SELECT record FROM coflows WHERE {condition}", values)
        return [_RECORD.validate_json(record) for (record,) in rows]

    def _check_schema(self, path: str) -> None:
        application, version, tables = self._database.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if not tables:
            self._database.executescript(_SCHEMA)
        elif application != _APPLICATION_ID:
            raise InputError("database", f"{path} belongs to some other program; name another file")
        elif version > SCHEMA_VERSION:
            raise InputError("database", f"{path} has schema version {version}, from a later CoRBA; upgrade this one")
