"""The interface of a way to enforce, such as meters or queues."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from controller.coflows import tuning
from controller.coflows.model.records import CoflowRecord, FlowRecord, Route
from controller.openflow.entries import Entry, Key, Rule

Place = tuple[int, Key]  # a switch's dpid, and a key in its table


def warning_ends_s(flow_count: int, now_s: float) -> float:
    """A warning that `equip` gives must last until the next review, which comes later with many flows."""
    return now_s + tuning.LATELY_S + 10 * flow_count / tuning.REVIEWED_FLOWS_PER_S


class Grant(NamedTuple):
    """How the scheduler wants a flow enforced."""

    has_class: bool  # in place of its rate
    is_limited: bool  # it must be held below its link's rate all the same
    is_behind: bool  # it is paused, or most of what it may send is a loan


class Method:
    """Each step is optional. They are listed in the order in which a flow meets them."""

    def equip(self, flow: FlowRecord, route: Route, grant: Grant, now_s: float) -> Route:
        """Note in a route what the flow takes there, such as ids. `flow` is as the ledger has it now."""
        return route

    def limit_bps(self, flow: FlowRecord, route: Route, wanted_bps: float, now_s: float) -> float:
        """The limit that it can give the flow now, in place of `wanted_bps`."""
        return wanted_bps

    def add_entries(self, record: CoflowRecord, flow: FlowRecord, rules: list[Rule]) -> dict[Place, Entry]:
        """Alter a live flow's rules, one for each hop, and give any other entries that they need. It keeps nothing."""
        return {}

    def follow(self, serial: int, found: tuple[CoflowRecord, FlowRecord] | None) -> None:
        """Hear that a flow has changed. None is a flow that has ended, or must no longer be limited."""

    def publish(self, now_s: float, *, is_awaited: bool) -> None:
        """Act outside the tables on what it has heard. A caller waits for that if it `is_awaited`."""

    def revision_for(self, serials: Collection[int]) -> int:
        """The revision of what it keeps there that has these flows' changes."""
        return 0

    def is_confirmed(self, revision: int, waited_s: float) -> bool:
        """Whether that is done up to an earlier `revision`, or need not be waited for."""
        return True

    def take_outdated(self) -> Iterable[int]:
        """The serials of the flows for which `add_entries` would now differ, though they have not changed."""
        return ()
