"""How early a promise is planned to end."""

from typing import Any, NamedTuple


class Margin(NamedTuple):
    """A part of each deadline, counted from its coflow's arrival, and some seconds more.

    >>> margin = Margin(0.25, lead_s=0.5)
    >>> margin.of(10.0), margin.deadline_for(7.0)
    (3.0, 10.0)
    """

    part: float = 0.0
    lead_s: float = 0.0

    def of(self, deadline_s: Any) -> Any:
        """In seconds. It takes arrays too."""
        return self.lead_s + self.part * deadline_s

    def deadline_for(self, needed_s: float) -> float:
        """The least deadline that leaves this long before its margin."""
        return (needed_s + self.lead_s) / (1 - self.part)


NO_MARGIN = Margin()
