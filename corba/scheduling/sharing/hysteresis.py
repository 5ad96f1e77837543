"""The one test of whether a change of routes, rates or loans is worth making."""

from typing import Any

# A move reorders packets, and a new rate reprograms switches and upsets TCP. Smaller gains do not pay for that.
LEAST_GAIN = 0.1


def is_worth_it(gain: Any, stake: Any, noise: Any = 0.0) -> Any:
    """Whether a gain is a real part of what is at stake, and more than measuring could invent. It takes arrays too.

    >>> is_worth_it(2.0, 10.0), is_worth_it(0.5, 10.0), is_worth_it(0.5, 2.0, noise=1.0)
    (True, False, False)
    """
    return (gain > LEAST_GAIN * stake) & (gain > noise)
