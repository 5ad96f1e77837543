"""A leaky bucket."""

from dataclasses import dataclass


@dataclass(slots=True)
class Debt:
    """What has been used beyond a steady allowance."""

    allowed_per_s: float
    owed: float = 0.0
    counted_s: float = 0.0

    def add(self, amount: float, now_s: float) -> float:
        """Give what is owed with it."""
        self.owed = max(0.0, self.owed - (now_s - self.counted_s) * self.allowed_per_s) + amount
        self.counted_s = now_s
        return self.owed
