"""How much of each link is taken by traffic that we did not schedule."""

from dataclasses import dataclass
from typing import NamedTuple

from topology.links import Port

_WINDOW = 5  # readings, a second apart unless the lag is longer
_SILENCE = (0.0,) * _WINDOW
_NEGLIGIBLE_BPS = 2000  # probes and the like


class PortDirection(NamedTuple):
    """One direction of a port: what it sends, or what it receives."""

    port: Port
    inbound: bool = False


@dataclass(slots=True)
class _History:
    read_s: float
    total_bytes: int
    scheduled_bytes: float = 0.0  # since that reading
    all_scheduled_bytes: float = 0.0
    loaded_s: float = float("-inf")
    scheduled_bps: tuple[float, ...] = _SILENCE
    unscheduled_bps: tuple[float, ...] = _SILENCE

    def rebase(self, total_bytes: int, now_s: float) -> None:
        self.read_s, self.total_bytes, self.scheduled_bytes = now_s, total_bytes, 0.0


class Estimator:
    """Takes the scheduled flows' bytes from the ports' bytes, and smooths the rest.

    Flow counters lag behind port counters, so single readings swing. The median of the window ignores a swing
    at a flow's start. The mean, less what the lag could have added to it, cancels swings in its course. The
    latest reading, plus what the lag could hide, shows at once that traffic has ended. The estimate is the least.
    """

    def __init__(self) -> None:
        self.background_bps: dict[PortDirection, float] = {}  # directions with none are left out
        self.load_bps: dict[PortDirection, float] = {}  # all traffic, in the latest reading
        self.lag_s = 0.5  # of flow counters behind port counters
        self._histories: dict[PortDirection, _History] = {}

    def count_scheduled(self, direction: PortDirection, wire_bytes: float) -> None:
        """Note bytes that a scheduled flow has put on a direction."""
        if history := self._histories.get(direction):
            history.scheduled_bytes += wire_bytes
            history.all_scheduled_bytes += wire_bytes

    def scheduled_bytes(self, direction: PortDirection) -> float:
        """The running total of those."""
        return history.all_scheduled_bytes if (history := self._histories.get(direction)) else 0.0

    def loaded_s(self, direction: PortDirection) -> float:
        """When a direction was last seen to carry traffic."""
        return history.loaded_s if (history := self._histories.get(direction)) else float("-inf")

    def read(self, direction: PortDirection, total_bytes: int, now_s: float) -> None:
        """Take a reading of a port's byte counter."""
        history = self._histories.get(direction)
        if history is None:
            self._histories[direction] = _History(now_s, total_bytes)
            return
        if total_bytes < history.total_bytes:  # it was cleared, or has wrapped
            history.rebase(total_bytes, now_s)
        elapsed_s = now_s - history.read_s
        if elapsed_s < self.lag_s:  # readings this close together say nothing of rates
            return
        load_bps = (total_bytes - history.total_bytes) * 8 / elapsed_s
        scheduled_bps = history.scheduled_bytes * 8 / elapsed_s
        history.rebase(total_bytes, now_s)
        if load_bps < _NEGLIGIBLE_BPS:
            load_bps = 0.0
            if not scheduled_bps and history.unscheduled_bps == history.scheduled_bps == _SILENCE:
                return  # as on most directions of a large network
        else:
            history.loaded_s = now_s
        self.load_bps[direction] = load_bps
        history.scheduled_bps = (*history.scheduled_bps[1:], scheduled_bps)
        history.unscheduled_bps = window = (*history.unscheduled_bps[1:], load_bps - scheduled_bps)
        lagging_bps = max(history.scheduled_bps) * self.lag_s / elapsed_s
        mean_bps = (sum(window) - window[0] - lagging_bps) / (_WINDOW - 1)
        estimate_bps = min(sorted(window)[_WINDOW // 2], mean_bps, window[-1] + lagging_bps)
        if estimate_bps > 0:
            self.background_bps[direction] = estimate_bps
        else:
            self.background_bps.pop(direction, None)

    def drop(self, port: Port) -> None:
        """Forget a port."""
        for direction in PortDirection(port), PortDirection(port, inbound=True):
            for table in self._histories, self.background_bps, self.load_bps:
                table.pop(direction, None)
