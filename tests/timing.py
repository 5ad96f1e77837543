"""Assertions on time. Only their failures can be put down to a busy machine, and only if the miss is small enough."""

from math import inf


class TimingError(AssertionError):
    """A measurement that should have covered `span_s` missed its limit by `missed_s`."""

    def __init__(self, text: str, missed_s: float, span_s: float) -> None:
        super().__init__(text)
        self.missed_s = missed_s
        self.span_s = span_s


def around(wanted: float, share: float) -> dict[str, float]:
    """Both limits, each that share away from what is wanted."""
    return {"above": (1 - share) * wanted, "below": (1 + share) * wanted}


def assert_time(measured_s: float, *, above: float = -inf, below: float = inf) -> None:
    __tracebackhide__ = True
    if not above < measured_s < below:
        limit_s, side = (above, "above") if measured_s <= above else (below, "below")
        raise TimingError(f"{measured_s:.3f} s is not {side} {limit_s:.3f} s", abs(measured_s - limit_s), limit_s)


def assert_rate(measured: float, *, over_s: float, above: float = -inf, below: float = inf) -> None:
    """For a rate or a ratio that was measured over some seconds. To miss by a tenth is to miss a tenth of them."""
    __tracebackhide__ = True
    if not above < measured < below:
        limit, side = (above, "above") if measured <= above else (below, "below")
        text = f"{measured:.4g}, measured over {over_s:.3g} s, is not {side} {limit:.4g}"
        raise TimingError(text, over_s * abs(measured / limit - 1), over_s)
