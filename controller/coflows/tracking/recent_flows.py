"""The flows that are registered or just were, which explain what their hosts have lately sent."""

from collections import Counter
from collections.abc import Container

from controller.coflows import tuning
from controller.openflow.match import FlowMatch


class RecentFlows:
    def __init__(self) -> None:
        self._matches: dict[int, FlowMatch] = {}  # by serial
        self._closed_s: dict[int, float] = {}
        self._at_host: Counter[str] = Counter()  # by address; a receiver sends ACKs
        self._between: dict[tuple[str, ...], dict[int, FlowMatch]] = {}  # by addresses and protocol, then by serial

    def explain_source_of(self, match: FlowMatch) -> bool:
        """Whether its source has such flows, and none with a packet that this match would take."""
        between = self._between.get(match[:3], {})
        return match.src in self._at_host and not any(map(match.overlaps, between.values()))

    def add(self, serial: int, match: FlowMatch) -> None:
        self._matches[serial] = self._between.setdefault(match[:3], {})[serial] = match
        self._at_host[match.src] += 1
        self._at_host[match.dst] += 1

    def forget_all_but(self, open_serials: Container[int], now_s: float) -> None:
        for serial in [serial for serial in self._matches if serial not in open_serials]:
            if now_s - self._closed_s.setdefault(serial, now_s) > tuning.LATELY_S:
                self._forget(serial)

    def _forget(self, serial: int) -> None:
        match = self._matches.pop(serial)
        del self._closed_s[serial], self._between[match[:3]][serial]
        if not self._between[match[:3]]:
            del self._between[match[:3]]
        for address in match[:2]:
            self._at_host[address] -= 1
            if not self._at_host[address]:
                del self._at_host[address]
