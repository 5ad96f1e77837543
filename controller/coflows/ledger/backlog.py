"""What has yet to be stored. It is written a batch at a time, away from the loop, and kept until that has worked."""

import logging
import math
from collections.abc import Mapping
from functools import partial
from itertools import takewhile

from controller.coflows import tuning
from controller.coflows.ledger.store import Store
from controller.coflows.model.errors import UnavailableError
from controller.coflows.model.records import CoflowRecord, Phase
from controller.notices import Notices
from controller.workers import Worker


class Backlog:
    """`live` is the ledger's. An ended coflow stays in `ended` until the database is sure to show it so.

    That is a little after it is stored, for the sake of a request that looked in the database just before.
    """

    def __init__(self, store: Store, writer: Worker, live: Mapping[str, CoflowRecord], faults: Notices) -> None:
        self.ended: dict[str, CoflowRecord] = {}
        self._store = store
        self._writer = writer
        self._live = live
        self._faults = faults
        self._unsaved: dict[str, None] = {}  # in order, so that a key is given up before it is used again
        self._failed: dict[str, str] = {}  # and why
        self._stored: dict[str, int] = {}  # as live, and with how many flows
        self._end_stored_s: dict[str, float] = {}  # oldest first
        self._writing: dict[str, None] = {}
        self._writing_s = self._counted_s = self._failed_s = 0.0

    @property
    def is_empty(self) -> bool:
        return not (self._writing or self._unsaved) and self._counted_s > -math.inf

    def take_over(self, record: CoflowRecord) -> None:
        self._stored[record.id] = len(record.serials)

    def keep(self, record: CoflowRecord) -> None:
        """Have a coflow stored as it is by then, even if that has just failed."""
        if not record.phase.is_live:
            self.ended[record.id] = record
        self._unsaved[record.id] = None
        self._failed.pop(record.id, None)

    def keep_counters(self) -> None:
        self._counted_s = -math.inf

    def holds(self, record: CoflowRecord) -> bool:
        """Whether the next controller would find this coflow with all its flows, and find it ended if it has."""
        if record.phase.is_live:
            return self._stored.get(record.id, -1) >= len(record.serials)
        return record.id in self._end_stored_s or record.id not in self.ended

    def is_stored(self, coflow_id: str) -> bool:
        """Whether every change that it was asked to keep is written."""
        return not any(coflow_id in each for each in (self._unsaved, self._writing, self._failed))

    def failure(self, coflow_id: str) -> str | None:
        """Why the latest attempt to store a coflow failed, if it did."""
        return self._failed.get(coflow_id)

    def unstored(self) -> dict[str, CoflowRecord]:
        """The coflows of which the database may have an older state, or none."""
        ids = {**self._writing, **self._failed, **self._unsaved}
        records = (self._live.get(each) or self.ended.get(each) for each in ids)
        return {record.id: record for record in records if record}

    def save(self, now_s: float) -> None:
        """Start the next write, if it is due."""
        old = takewhile(lambda each: now_s - self._end_stored_s[each] > tuning.SLOW_STORE_S, self._end_stored_s)
        for coflow_id in [each for each in old if each not in self._unsaved]:
            del self._end_stored_s[coflow_id]
            self.ended.pop(coflow_id, None)
        if self._writing:
            if now_s - self._writing_s > tuning.SLOW_STORE_S and not self._failed:
                cause = "another program has locked it, or its disk is slow"
                self._faults.note("store", f"a write to the database has taken over {tuning.SLOW_STORE_S:g} s; {cause}")
            return
        if now_s - self._failed_s > tuning.RETRY_S:
            self._unsaved = dict.fromkeys(self._failed) | self._unsaved
        if with_counters := now_s - self._counted_s > tuning.SAVE_COUNTERS_S:
            self._counted_s = now_s
            self._unsaved |= dict.fromkeys(self._live)
        if not self._unsaved:
            return
        records = [record for record in self.unstored().values() if record.phase is not Phase.PLANNING]
        self._unsaved, self._writing, self._writing_s = {}, dict.fromkeys(record.id for record in records), now_s
        if records:
            self._writer.submit(partial(self._write, with_counters), records, partial(self._take_result, records))

    def _write(self, with_counters: bool, records: list[CoflowRecord]) -> str:
        """Runs on the writer's thread, and gives the cause of any failure."""
        try:
            self._store.save(records, with_counters=with_counters)
        except UnavailableError as error:
            return error.cause
        return ""

    def _take_result(self, records: list[CoflowRecord], failure: str | None, now_s: float) -> None:
        self._writing = {}
        if failure == "":
            self._take_success(records, now_s)
        else:
            self._take_failure(records, failure or "the database cannot be written; the log says why", now_s)

    def _take_success(self, records: list[CoflowRecord], now_s: float) -> None:
        self._failed = {}
        self._faults.clear("store")
        for record in records:
            if record.phase.is_live:
                self._stored[record.id] = len(record.serials)
            else:
                self._stored.pop(record.id, None)
                self._end_stored_s.setdefault(record.id, now_s)

    def _take_failure(self, records: list[CoflowRecord], cause: str, now_s: float) -> None:
        self._faults.note("store", cause, level=logging.ERROR)
        self._failed_s, self._failed = now_s, {record.id: cause for record in records}
        refused = [each.id for each in records if each.phase is Phase.FAILED and each.id not in self._stored]
        for coflow_id in refused[:-1]:  # nobody was given their ids, and one is enough to try the database with
            del self._failed[coflow_id]
            self._end_stored_s.setdefault(coflow_id, now_s)
