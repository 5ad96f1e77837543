"""Chooses the counts for the next report. A flow that starts, stops or ends is news at once; mere progress can wait."""

from collections.abc import Mapping
from itertools import islice

from corba.agent.counting import Tally
from corba.agent.protocol import MOST_COUNTS, FlowCount


class Reporter:
    """One for each connection, since a new controller has been told nothing."""

    def __init__(self) -> None:
        self.period_s = 0.0
        self._told: dict[int, tuple[tuple[object, ...], int, int]] = {}  # by flow: its manner, acked bytes and backlog
        self._news: dict[int, Tally] = {}  # oldest first
        self._progress_s = 0.0

    @property
    def has_news(self) -> bool:
        return bool(self._news)

    def note(self, tallies: Mapping[int, Tally], now_s: float) -> None:
        """Look at all the flows."""
        if wants_progress := now_s - self._progress_s >= self.period_s:
            self._progress_s = now_s
        for key, tally in tallies.items():
            told = self._told.get(key)
            has_moved = wants_progress and told and told[1:] != (tally.acked_bytes, tally.backlog_bytes)
            if has_moved or not told or told[0] != tally.manner:
                self._news[key] = tally

    def note_ended(self, tallies: Mapping[int, Tally]) -> None:
        """A last count, for a flow that was completed in the middle of a period."""
        for key, tally in tallies.items():
            if self._told.pop(key, ((), 0))[1] != tally.acked_bytes:
                self._news[key] = tally

    def forget(self, key: int) -> None:
        """Say no more of a flow."""
        self._news.pop(key, None)
        self._told.pop(key, None)

    def take(self, live: Mapping[int, Tally], now_s: float) -> list[FlowCount]:
        counts = []
        for key in list(islice(self._news, MOST_COUNTS)):
            tally = self._news.pop(key)
            counts.append(tally.count(key, now_s))
            tally.told_bytes = tally.acked_bytes
            if key in live:
                self._told[key] = tally.manner, tally.acked_bytes, tally.backlog_bytes
        return counts
