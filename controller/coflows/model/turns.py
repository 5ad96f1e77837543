"""Whether a coflow that repeats is in a round or between two, as far as its counters show.

Counters lag and sizes are rough, so rounds are not counted off. A job has a turn from when it is seen to send until it
is seen to stop, and the policy orders turns by their age and their rounds' sizes.
"""

from typing import NamedTuple

from controller.coflows import tuning


class Turn(NamedTuple):
    """A turn, or the rest between two."""

    is_resting: bool = False
    age_s: float = 0.0
    rounds: float = 0.0  # that its rates could have carried
    was_served: bool = False  # at the poll before

    def after(self, elapsed_s: float, rounds_per_s: float, *, is_sending: bool) -> "Turn":
        """`rounds_per_s` is what the rates allow its slowest flow."""
        if self.is_resting:
            return Turn() if is_sending else self
        if not is_sending and rounds_per_s and self.was_served:  # one that is held back may only seem silent
            return Turn(is_resting=True)
        rounds = self.rounds + rounds_per_s * elapsed_s
        if rounds_per_s and rounds > tuning.MOST_ROUNDS + rounds_per_s * tuning.LEAST_TURN_S:
            return Turn(was_served=True)
        return Turn(False, self.age_s + elapsed_s, rounds, rounds_per_s > 0)
