"""Warnings for `/healthz`, which clear when their cause does."""

import logging
import math
from collections.abc import Callable, Hashable

log = logging.getLogger(__name__)

# By which any thread reports a fault of the controller's own: its subject, its text, and the seconds that it counts.
Alarm = Callable[[Hashable, str, float], None]


class Notices:
    """One text for each subject. A cause that can only be seen now and then is noted until it should show again."""

    def __init__(self, prefix: str = "") -> None:
        self._prefix = prefix
        self._notes: dict[Hashable, tuple[str, float]] = {}

    @property
    def texts(self) -> list[str]:
        return [text for text, _ in list(self._notes.values())]  # so that any thread may ask

    def __contains__(self, subject: Hashable) -> bool:
        return subject in self._notes

    def note(self, subject: Hashable, text: str, until_s: float = math.inf, level: int = logging.WARNING) -> None:
        """Warn, and log it unless the subject has a warning already."""
        if subject not in self._notes:
            log.log(level, "%s%s", self._prefix, text)
        self._notes[subject] = text, until_s

    def clear(self, subject: Hashable) -> None:
        self._notes.pop(subject, None)

    def tick(self, now_s: float) -> None:
        if self._notes:
            self._notes = {subject: note for subject, note in self._notes.items() if note[1] > now_s}
