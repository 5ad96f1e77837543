"""Coflows in SQLite: the live ones, and a bounded history. Flows lie in pages, and only changed pages are written."""

import json
import operator
import sqlite3
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from pydantic_core import to_json

from controller.coflows.ledger.database import DAMAGE, Database
from controller.coflows.ledger.schema_1 import record_from_schema_1
from controller.coflows.ledger.stored import KINDS, head_of, record_from, summary_from
from controller.coflows.model.errors import UnavailableError
from controller.coflows.model.records import CoflowRecord, Summary
from controller.fabric.paths import Drains
from controller.workers import Offload
from corba.documents import State
from topology.errors import InputError

SCHEMA_VERSION = 2
_APPLICATION_ID = 0x436F5242  # "CoRB"
_FLOWS_PER_COFLOW = 1000  # on average, or the history is cut shorter
_PAGE_FLOWS = 128
_SPARE_KEYS = 100
BURSTS_KEPT = 20  # of one job, so that one that never ends does not push all others out of the history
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
    ended_s = excluded.ended_s, flow_count = excluded.flow_count, head = excluded.head
"""
_SAVE_PAGE = """
INSERT INTO pages VALUES (?, ?, ?, ?) ON CONFLICT (coflow, kind, first_flow) DO UPDATE SET flows = excluded.flows
"""
_IDENTITY = "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
_PAGE = """
SELECT serial, head FROM coflows WHERE (:before IS NULL OR serial < :before)
    AND (:state IS NULL OR state = :state OR id IN (SELECT value FROM json_each(:also)))
    AND (:name IS NULL OR instr(json_extract(head, '$.request.name'), :name))
ORDER BY serial DESC LIMIT :limit + 1
"""
_COUNT = "SELECT state, count(*) FROM coflows WHERE id NOT IN (SELECT value FROM json_each(?)) GROUP BY state"
_STATES = "SELECT id, state FROM coflows WHERE id IN (SELECT value FROM json_each(?))"
_PRUNE = """
DELETE FROM coflows WHERE serial IN (
    SELECT serial FROM (
        SELECT serial, row_number() OVER newest AS age, sum(flow_count) OVER newest AS flows
        FROM coflows WHERE ended_s IS NOT NULL WINDOW newest AS (ORDER BY ended_s DESC, serial DESC)
    ) WHERE age > :coflows OR (age > 1 AND flows > :flows)
)
"""
_PRUNE_BURSTS = """
DELETE FROM coflows WHERE serial IN (
    SELECT serial FROM coflows
    WHERE ended_s IS NOT NULL AND json_extract(head, '$.job[0]') = ? AND json_extract(head, '$.job[1]') = ?
    ORDER BY serial DESC LIMIT -1 OFFSET ?
)
"""
_LAST_BURSTS = """serial IN (
    SELECT max(serial) FROM coflows WHERE ended_s > ? AND json_extract(head, '$.job') NOT NULL
    GROUP BY json_extract(head, '$.job')
) ORDER BY ended_s"""
# A flow's progress is written when one of these changes. Its clocks alone, which move at every poll, are not worth it.
_ENDED = operator.attrgetter("is_done", "needs_bandwidth")
_COUNTED = operator.attrgetter("is_done", "reading", "sent_s", "payload_bytes", "lost_counters")

Pages = dict[tuple[str, int], Sequence[Any]]  # a coflow's values, by kind and first flow


class Store:
    """A database of schema 1 is migrated, wholly or not at all. Any thread may read, and one at a time may save.

    Opening raises InputError or OSError, and all else UnavailableError.
    """

    def __init__(self, path: str, history: int, offload: Offload = operator.call) -> None:
        self.clock_step_s = 0.0  # how far the clock is behind the history
        self._history = history
        self._written: dict[str, Pages] = {}  # for the live coflows
        self._database = database = Database(path, offload)
        with ExitStack() as on_failure, database.opening():
            on_failure.callback(database.close)
            application, version, tables = database.read(lambda sql: sql.execute(_IDENTITY).fetchone())
            if tables and application != _APPLICATION_ID:
                raise InputError("database", f"{path} belongs to some other program; name another file")
            if tables and version > SCHEMA_VERSION:
                raise InputError(
                    "database", f"{path} has schema version {version}, from a later CoRBA; upgrade this one"
                )
            database.check()
            if not tables or version < SCHEMA_VERSION:
                database.write(self._migrate_from_1 if tables else _create)
            self._read_keys()
            on_failure.pop_all()

    def close(self) -> None:
        self._database.close()

    def take_over(self, now_s: float) -> list[CoflowRecord]:
        """The live coflows. Those that end from now on come last in the history, whatever the clock says."""
        with self._database.opening():
            records = self._database.read(lambda sql: self._records(sql, "ended_s IS NULL ORDER BY serial"))
            [latest_s] = self._database.read(lambda sql: sql.execute("SELECT max(ended_s) FROM coflows").fetchone())
        self._written = {record.id: dict(_pages_of(record)) for record in records}
        self.clock_step_s = max(0.0, (latest_s or 0.0) - now_s)
        return [record.no_later_than(now_s) for record in records]

    def last_bursts(self, since_s: float) -> list[CoflowRecord]:
        """Each job's latest coflow among those that have ended since then."""
        with self._database.opening():
            return self._database.read(lambda sql: self._records(sql, _LAST_BURSTS, since_s))

    def save(self, records: Sequence[CoflowRecord], *, with_counters: bool) -> None:
        """Write the records in one transaction, and cut the history if one has ended."""

        def write(sql: sqlite3.Connection) -> list[Pages]:
            written = [self._write(sql, record, with_counters=with_counters) for record in records]
            for job in {record.burst.job for record in records if record.burst and not record.phase.is_live}:
                sql.execute(_PRUNE_BURSTS, (*job, BURSTS_KEPT))
            if not all(record.phase.is_live for record in records):
                sql.execute(_PRUNE, {"coflows": self._history, "flows": self._history * _FLOWS_PER_COFLOW})
            return written

        if len(self._keys) > self._most_keys:
            self._read_keys()
        self._keys.update(record.idempotency_key for record in records)
        for record, pages in zip(records, self._database.write(write), strict=True):
            if record.phase.is_live:
                self._written.setdefault(record.id, {}).update(pages)
            else:
                self._written.pop(record.id, None)

    def find(self, coflow_id: str) -> CoflowRecord | None:
        return next(iter(self._database.read(lambda sql: self._records(sql, "id = ?", coflow_id))), None)

    def find_by_key(self, key: str) -> CoflowRecord | None:
        """Nearly every key is new, and is answered from memory: in a burst, reads would wait for each other."""
        if key not in self._keys:
            return None
        return next(iter(self._database.read(lambda sql: self._records(sql, "idempotency_key = ?", key))), None)

    def states_of(self, ids: Sequence[str]) -> dict[str, State]:
        """Those that are unknown are left out."""
        return self._database.read(lambda sql: dict(sql.execute(_STATES, [json.dumps(ids)])))

    def page(
        self, state: str | None, also: list[str], before: int | None, limit: int, name: str | None = None
    ) -> tuple[list[Summary], int | None]:
        """Coflows in this state or with these ids, newest first, and the `before` that gives the following ones."""
        values = {"state": state, "also": json.dumps(also), "before": before, "limit": limit, "name": name}

        def read(sql: sqlite3.Connection) -> tuple[list[Summary], int | None]:
            rows = sql.execute(_PAGE, values).fetchall()
            summaries = [summary_from(json.loads(head)) for _, head in rows[:limit]]
            return summaries, rows[limit - 1][0] if len(rows) > limit else None

        return self._database.read(read)

    def drains(self) -> Drains:
        def read(sql: sqlite3.Connection) -> Drains:
            has_table = sql.execute("SELECT 1 FROM sqlite_master WHERE name = 'drains'").fetchone()
            rows = sql.execute("SELECT dpids, names FROM drains ORDER BY rowid") if has_table else ()
            return {tuple(json.loads(dpids)): tuple(json.loads(names)) for dpids, names in rows}

        with self._database.opening():
            return self._database.read(read)

    def save_drains(self, drains: Drains) -> None:
        """Any thread may. The table is made when it is first needed, and release 0.2.0 passes over it."""

        def write(sql: sqlite3.Connection) -> None:
            sql.execute("CREATE TABLE IF NOT EXISTS drains (dpids TEXT NOT NULL, names TEXT NOT NULL)")
            sql.execute("DELETE FROM drains")
            sql.executemany("INSERT INTO drains VALUES (?, ?)", [tuple(map(json.dumps, row)) for row in drains.items()])

        self._database.write(write)

    def count_by_state(self, but: list[str]) -> dict[str, int]:
        """Of the coflows that have none of these ids."""
        return self._database.read(lambda sql: dict(sql.execute(_COUNT, [json.dumps(but)])))

    def _read_keys(self) -> None:
        """`_keys` has every key in the database, and gathers those that have left it, up to about as many again."""
        rows = self._database.read(lambda sql: sql.execute("SELECT idempotency_key FROM coflows").fetchall())
        self._keys: set[str | None] = {key for (key,) in rows}
        self._most_keys = 2 * len(self._keys) + _SPARE_KEYS

    def _write(
        self, sql: sqlite3.Connection, record: CoflowRecord, serial: int | None = None, *, with_counters: bool
    ) -> Pages:
        """Write the head and the pages that have changed, and return those."""
        place_s = None if record.ended_s is None else record.ended_s + self.clock_step_s
        columns = serial, record.id, record.idempotency_key, record.phase.state, place_s, len(record.serials)
        sql.execute(_SAVE_HEAD, (*columns, to_json(head_of(record)).decode()))
        written, changed = self._written.get(record.id, {}), {}
        essence = _COUNTED if with_counters or not record.phase.is_live else _ENDED
        for (kind, first), values in _pages_of(record):
            old = written.get((kind, first))
            if old == values or (old and kind == "progress" and [*map(essence, old)] == [*map(essence, values)]):
                continue
            changed[kind, first] = values
            sql.execute(_SAVE_PAGE, (record.id, kind, first, to_json([*map(KINDS[kind].row, values)]).decode()))
        return changed

    def _records(self, sql: sqlite3.Connection, condition: str, *values: Any) -> list[CoflowRecord]:
        records = []
        for coflow_id, head in sql.execute(f"SELECT id, head FROM coflows WHERE {condition}", values):
            rows: defaultdict[str, list[Any]] = defaultdict(list)
            pages = "SELECT kind, flows FROM pages WHERE coflow = ? ORDER BY kind, first_flow"
            with self._reading(coflow_id):
                for kind, flows in sql.execute(pages, [coflow_id]):
                    rows[kind] += json.loads(flows)
                records.append(record := record_from(json.loads(head), rows))
                counts = {len(kind.values(record)) for kind in KINDS.values()}
                if len(counts - (set() if record.allocation else {0})) > 1:
                    raise ValueError("a page of its flows is missing")
        return records

    @contextmanager
    def _reading(self, coflow_id: str) -> Iterator[None]:
        try:
            yield
        except DAMAGE as error:
            cause = f"coflow {coflow_id} in {self._database.path} is damaged ({error!r})"
            raise UnavailableError(f"{cause}; delete its row, or name another file") from None

    def _migrate_from_1(self, sql: sqlite3.Connection) -> None:
        """Each coflow keeps its serial, so a client that is paging through the list loses nothing."""
        sql.execute("DROP INDEX by_end")
        sql.execute("ALTER TABLE coflows RENAME TO old_coflows")
        _create(sql)
        for serial, coflow_id, text in sql.execute("SELECT serial, id, record FROM old_coflows"):
            with self._reading(coflow_id):
                record = record_from_schema_1(json.loads(text))
            self._write(sql, record, serial, with_counters=True)
        sql.execute("DROP TABLE old_coflows")


def _create(sql: sqlite3.Connection) -> None:
    for statement in _SCHEMA:
        sql.execute(statement)


def _pages_of(record: CoflowRecord) -> Iterator[tuple[tuple[str, int], Sequence[Any]]]:
    for name, kind in KINDS.items():
        values = kind.values(record)
        for first in range(0, len(values), _PAGE_FLOWS):
            yield (name, first), values[first : first + _PAGE_FLOWS]
