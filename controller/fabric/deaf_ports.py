"""The ports on which we can see that marks do nothing."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

from controller.fabric.view import View
from controller.ports.messages import PortFacts
from topology.links import Port

_MEND = "set up queues for the values of dscp, as docs/switch-queues.md says"


def find_deaf(
    view: View, facts: Mapping[Port, PortFacts], unqueued: Mapping[Port, str], *, wants_queues: bool
) -> dict[Port, str]:
    """The ports with a link that have neither our queues nor the operator's, and why."""
    deaf = {}
    for link in view.links:
        if not ((port := link.source_port) and port in facts and (cause := facts[port].deaf)):
            continue
        if not wants_queues:
            deaf[port] = cause
        elif why := facts[port].no_queues or unqueued.get(port) or (link.capacity.doubt and "its rate is a guess"):
            deaf[port] = f"{cause}, and we can make none, as {why}"
    return deaf


def deaf_warnings(deaf: Mapping[Port, str]) -> Iterator[tuple[int, str]]:
    """One for each switch and cause, with the switch's dpid."""
    numbers = defaultdict(list)
    for port, cause in sorted(deaf.items()):
        numbers[port.dpid, cause].append(str(port.number))
    for (dpid, cause), some in numbers.items():
        yield dpid, f"marks do nothing on port{'s' * (len(some) > 1)} {', '.join(some)} ({cause}); {_MEND}"
