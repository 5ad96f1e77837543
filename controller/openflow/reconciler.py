"""The one mechanism that programs switches: it sends each the difference between desired and held entries."""

from collections import defaultdict, deque
from collections.abc import Callable

from controller.openflow.entries import Entry, Key, Rule
from controller.openflow.switch import Switch
from controller.openflow.table import Change, FlowTable

_PATIENCE_S = 1.0  # after which a slow switch no longer holds up the others


class Reconciler:
    """Works in rounds of three stages: add, alter, remove. A stage starts once every switch has confirmed the last.

    So a new path is whole before any packet is turned onto it, and the old one goes only after that.
    """

    def __init__(self) -> None:
        self.desired: defaultdict[int, dict[Key, Entry]] = defaultdict(dict)  # also for switches that are away
        self.tables: dict[int, FlowTable] = {}
        self.on_missing: Callable[[int, Rule], None] = lambda *_: None  # a rule is gone, and its counters with it
        self._changed: set[int] = set()
        self._stages: deque[list[tuple[FlowTable, list[Change]]]] = deque()
        self._awaited: list[FlowTable] = []

    @property
    def is_idle(self) -> bool:
        return all(table.is_idle() for table in self.tables.values())

    def new_table(self, switch: Switch) -> FlowTable:
        """A table for a switch that has just connected. It takes part once it is put in `tables`."""
        return FlowTable(switch, self.desired[switch.dpid], self._changed, self.on_missing)

    def want(self, dpid: int, key: Key, entry: Entry | None) -> None:
        """Say what a switch should hold under `key`. None is nothing."""
        desired = self.desired[dpid]
        if desired.get(key) == entry:
            return
        if entry is None:
            del desired[key]
        else:
            desired[key] = entry
        if table := self.tables.get(dpid):
            table.mark([key])

    def step(self, now_s: float) -> None:
        """Send all that may go now."""
        while not self._is_waiting(now_s):
            if not self._stages:
                taken = [(table, table.take_changes()) for dpid in self._changed if (table := self.tables.get(dpid))]
                self._changed.clear()
                if not taken:
                    return
                self._stages.extend([(table, changes[i]) for table, changes in taken if changes[i]] for i in range(3))
            for table, changes in self._stages.popleft():
                table.send(changes, now_s)
                self._awaited.append(table)

    def _is_waiting(self, now_s: float) -> bool:
        while self._awaited:
            table = self._awaited[-1]
            if table.sent_s and now_s - table.sent_s[0] < _PATIENCE_S and self.tables.get(table.switch.dpid) is table:
                return True
            self._awaited.pop()
        return False
