"""Whether a coflow that repeats is in a round or between two, as far as its counters show.

Counters lag and sizes are rough, so rounds are not counted off. A job has a turn from when it is seen to send until it
is seen to stop, and the policy orders turns by their age and their rounds' sizes.
"""

from typing import NamedTuple

# A job that is never seen to stop queues again after this many rounds, and what its rates carry in this time.
_MOST_ROUNDS, _LEAST_TURN_S = 1.25, 1.0
_LONGEST_REST_S = 30.0  # after which it has a turn anyway, in case its sender is waiting for a pace


class Sight(NamedTuple):
    """What a poll shows of a job."""

    is_sending: bool
    is_served: bool  # every flow has a rate
    sent_bytes: float  # in all its rounds
    round_bytes: float
    rate_bps: float  # of all its flows


class Turn(NamedTuple):
    """A turn, or the rest between two."""

    from_bytes: float = 0.0  # what had been sent when it began
    age_s: float = 0.0
    is_resting: bool = False
    was_served: bool = False  # at the poll before

    def after(self, seen: Sight, elapsed_s: float) -> "Turn":
        if self.is_resting:
            if seen.is_sending or self.age_s > _LONGEST_REST_S:
                return Turn(seen.sent_bytes)
        elif not seen.is_sending and seen.is_served and self.was_served:  # one that is held back may only seem silent
            return Turn(seen.sent_bytes, is_resting=True)
        elif seen.sent_bytes - self.from_bytes > _MOST_ROUNDS * seen.round_bytes + seen.rate_bps / 8 * _LEAST_TURN_S:
            return Turn(seen.sent_bytes)
        return self._replace(age_s=self.age_s + elapsed_s, was_served=seen.is_served)
