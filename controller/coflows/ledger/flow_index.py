"""The ledger's index of the flows that switches are to know of: by serial, by match, by meter and by queue."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from controller.coflows.model.records import CoflowRecord, Phase
from controller.openflow.match import FlowMatch


class IndexedFlow(NamedTuple):
    coflow_id: str
    number: int
    match: FlowMatch
    meter: tuple[int, int] | None  # its switch's dpid, and its id
    queue_id: int | None
    ends: tuple[int, ...]  # the switches at which it enters and leaves


class FlowIndex:
    """Holds the open flows of live coflows, and of completed ones until they are removed. It notes what changes."""

    def __init__(self) -> None:
        self.flows: dict[int, IndexedFlow] = {}  # by serial
        self.meters: dict[tuple[int, int], int] = {}  # to serials, as are the next two
        self.queues: dict[int, int] = {}
        self.meter_counts: Counter[int] = Counter()  # by dpid
        self.end_counts: Counter[int] = Counter()  # by dpid: the flows that enter or leave there
        self._between: dict[tuple[str, ...], dict[FlowMatch, int]] = {}  # by addresses and protocol
        self._changes: defaultdict[str, set[int]] = defaultdict(set)

    def update(self, record: CoflowRecord, numbers: Iterable[int]) -> None:
        """Index these flows of a coflow anew."""
        changed, is_live = self._changes[record.id], record.phase.is_live
        is_held = is_live or record.phase is Phase.COMPLETED
        for flow in map(record.flow, numbers):
            self.remove(flow.serial)
            if is_held and not flow.progress.is_done:
                if record.allocation:
                    changed.add(flow.serial)
                route = flow.route if is_live else None
                meter = (route.hops[0].dpid, route.meter_id) if route and route.meter_id else None
                queue_id = route.queue_id if route else None
                hops = flow.route.hops if flow.route else ()
                ends = (hops[0 if is_live else -1].dpid, hops[-1].dpid) if hops else ()
                self._add(flow.serial, IndexedFlow(record.id, flow.number, flow.match, meter, queue_id, ends))

    def remove(self, serial: int) -> None:
        if not (flow := self.flows.pop(serial, None)):
            return
        self._changes[flow.coflow_id].add(serial)
        del self._between[flow.match[:3]][flow.match]
        if not self._between[flow.match[:3]]:
            del self._between[flow.match[:3]]
        for dpid in flow.ends:
            self.end_counts[dpid] -= 1
        if flow.meter:
            del self.meters[flow.meter]
            self.meter_counts[flow.meter[0]] -= 1
        if flow.queue_id:
            del self.queues[flow.queue_id]

    def owners_of_twins(self, match: FlowMatch) -> Iterator[str]:
        """The ids of the coflows with a flow that switches could not tell from this one."""
        between = self._between.get(match[:3], {})
        return (self.flows[between[twin]].coflow_id for twin in match.twins_among(between))

    def joins(self, one: str, other: str) -> bool:
        """Whether a flow runs between these addresses, either way."""
        ways = (one, other), (other, one)
        return any((*way, protocol) in self._between for way in ways for protocol in ("tcp", "udp"))

    def take_changes(self) -> dict[str, set[int]]:
        changes, self._changes = self._changes, defaultdict(set)
        return changes

    def _add(self, serial: int, flow: IndexedFlow) -> None:
        # A completed flow with this match loses its last rule, so that every entry has one owner.
        if completed := self._between.get(flow.match[:3], {}).get(flow.match):
            self.remove(completed)
        self.flows[serial] = flow
        self._between.setdefault(flow.match[:3], {})[flow.match] = serial
        for dpid in flow.ends:
            self.end_counts[dpid] += 1
        if flow.meter:
            self.meters[flow.meter] = serial
            self.meter_counts[flow.meter[0]] += 1
        if flow.queue_id:
            self.queues[flow.queue_id] = serial
