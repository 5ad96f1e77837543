"""Lets something happen at once, and then ever more seldom."""

import math

_FIRST_WAIT_S, _LONGEST_WAIT_S = 1.0, 30.0


class Backoff:
    def __init__(self) -> None:
        self._next_s, self._wait_s = -math.inf, _FIRST_WAIT_S

    def take(self, now_s: float) -> bool:
        """Whether it may happen now. If so, it is taken to."""
        if now_s < self._next_s:
            return False
        self._next_s, self._wait_s = now_s + self._wait_s, min(2 * self._wait_s, _LONGEST_WAIT_S)
        return True
