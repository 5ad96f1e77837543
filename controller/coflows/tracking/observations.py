"""Where every source of progress reports, and the interface that a source has."""

import math
from collections import defaultdict
from collections.abc import Sequence

from controller.coflows.ledger.ledger import Ledger
from controller.coflows.model.progress import FlowProgress
from controller.coflows.model.records import CoflowRecord, FlowRecord
from controller.coflows.tracking.activity import Watch


class Observations:
    """Each open flow's watch, and the progress that the tracker has yet to put in the ledger."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._watches: dict[int, Watch] = {}  # by serial
        self._reported: defaultdict[str, dict[int, FlowProgress]] = defaultdict(dict)

    def latest(self, serial: int) -> tuple[CoflowRecord, FlowRecord] | None:
        """An open flow, with its very latest progress."""
        found = self._ledger.flow(serial)
        newer = found and self._reported.get(found[0].id, {}).get(found[1].number)
        return (found[0], found[1]._replace(progress=newer)) if found and newer else found

    def watch(self, flow: FlowRecord) -> Watch:
        if (watch := self._watches.get(flow.serial)) is None:
            progress = flow.progress  # which has bytes already if we have taken the flow over
            allowed_s = progress.read_s if progress.payload_bytes else -math.inf
            watch = self._watches[flow.serial] = Watch(
                progress.reading.wire_bytes, allowed_s, progress.most_payload_bytes
            )
        return watch

    def report(self, record: CoflowRecord, flow: FlowRecord, progress: FlowProgress) -> None:
        self._reported[record.id][flow.number] = progress

    def take_reports(self) -> dict[str, dict[int, FlowProgress]]:
        """Those since the last call, by coflow and flow."""
        reported, self._reported = self._reported, defaultdict(dict)
        return reported

    def forget_ended(self) -> None:
        for serial in self._watches.keys() - self._ledger.index.flows.keys():
            del self._watches[serial]


class Source:
    """One way to see what flows do. It keeps their watches up, and reports their progress and their ends."""

    def admit(self, record: CoflowRecord, flows: Sequence[FlowRecord]) -> None:
        """Hear of a coflow's new flows before they have any rule."""

    def is_ready(self, record: CoflowRecord, waited_s: float) -> bool:
        """Whether a new coflow's senders may be answered. It is asked from when the rules are in."""
        return True

    def poll(self, period_s: float, now_s: float) -> None:
        """Look at every flow, as is asked for every `period_s`."""

    def tick(self, now_s: float) -> None:
        """Do what goes by its own clock."""
