"""Counts a job's training steps, since under FSDP nothing in its traffic shows where one ends."""

from collections.abc import Callable
from contextlib import suppress


class Steps:
    """A step begins with the first collective after an optimizer has stepped."""

    def __init__(self, collectives_begun: Callable[[], int]) -> None:
        self._collectives_begun = collectives_begun
        self._stepped: set[int] = set()  # the optimizers, by id
        self._ended: tuple[int, int | None] = 0, None  # steps begun by the last one's end, and collectives

    def note(self, optimizer: object) -> None:
        """An optimizer has stepped. Of several that take turns, one ends the step. This runs on the job's thread."""
        if not self._stepped or id(optimizer) in self._stepped:
            self._stepped.clear()
            with suppress(Exception):  # nothing of ours may stop the job
                collectives = self._collectives_begun()
                self._ended = self._begun_by(self._ended, collectives), collectives
        self._stepped.add(id(optimizer))

    def progress(self) -> tuple[int, int]:
        """How many collectives have begun, and how many steps after the first."""
        ended = self._ended  # first, or it could be newer than the count of collectives
        collectives = self._collectives_begun()
        return collectives, self._begun_by(ended, collectives)

    @staticmethod
    def _begun_by(ended: tuple[int, int | None], collectives: int) -> int:
        steps, collectives_then = ended
        return steps + (collectives_then not in (None, collectives))
