"""How long queues take to apply on real Open vSwitch, as root: python -m benchmarks.queues"""

import itertools
import random
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from queue import SimpleQueue
from statistics import median

from controller.openflow.match import FlowMatch
from controller.ports.keeper import PortKeeper
from controller.ports.messages import FIRST_QUEUE_ID, FactsLearned, Interface, PortQueues, Queue, QueuesApplied
from mininet_scripts.emulation import Emulation
from mininet_scripts.layout import Layout
from mininet_scripts.namespaces import enter_namespaces
from topology.generators import fat_tree
from topology.links import Port

LINK_BPS = 10e6
FLOWS, HOPS, ROUNDS = 24, 5, 9
REMOTE_PORTS = 5000


def seconds(action: Callable[[], object]) -> float:
    started_s = time.perf_counter()
    action()
    return time.perf_counter() - started_s


def coflow_queues(ports: list[Port], rate_bps: int) -> dict[Port, PortQueues]:
    choose = random.Random(0)
    queues: dict[Port, dict[int, Queue]] = defaultdict(dict)
    for flow in range(FLOWS):
        for port in choose.sample(ports, HOPS):
            queues[port][FIRST_QUEUE_ID + flow] = Queue(rate_bps, FlowMatch("10.0.0.1", "10.0.0.2", "tcp", None, flow))
    return {port: PortQueues(LINK_BPS, by_id) for port, by_id in queues.items()}


def measure(emulation: Emulation) -> None:
    ports = {
        Port(int(switch.dpid, 16), number): Interface(interface.name, interface.MAC())
        for switch in emulation.net.switches
        for interface, number in switch.ports.items()
        if interface.link
    }
    reports: SimpleQueue[FactsLearned | QueuesApplied] = SimpleQueue()
    keeper = PortKeeper([emulation.ovs.ovsdb], reports.put)
    revisions = itertools.count()

    def learn(watched: dict[Port, Interface], unknown: int) -> None:
        keeper.watch(watched)
        while unknown:
            report = reports.get()
            assert isinstance(report, FactsLearned)
            unknown -= len(report.facts)

    def apply(wanted: dict[Port, PortQueues]) -> None:
        keeper.want(revision := next(revisions), wanted)
        assert (report := reports.get()) == QueuesApplied(revision, {}), report

    keeper.start()
    print(f"facts of {len(ports)} local ports: {seconds(partial(learn, ports, len(ports))) * 1e3:.0f} ms")
    remote = {Port(0, number): Interface(f"remote{number}", "") for number in range(REMOTE_PORTS)}
    print(f"facts of {len(remote)} other ports: {seconds(partial(learn, ports | remote, len(remote))) * 1e3:.0f} ms")

    first = coflow_queues(list(ports), 1_000_000)
    steps: dict[str, Callable[[], object]] = {
        f"make {FLOWS * HOPS} queues on {len(first)} ports": partial(apply, first),
        "change every rate": partial(apply, coflow_queues(list(ports), 1_200_000)),
        "baseline: one ovs-vsctl set": lambda: emulation.ovs.vsctl(
            "set", "Open_vSwitch", ".", f"other_config:round={next(revisions)}"
        ),
        "remove them and restore the ports": partial(apply, {}),
    }
    rounds = [[seconds(step) for step in steps.values()] for _ in range(ROUNDS)]
    medians_s = dict(zip(steps, map(median, zip(*rounds, strict=True)), strict=True))
    for name, median_s in medians_s.items():
        print(f"{name}: {median_s * 1e3:.0f} ms, {median_s / medians_s['baseline: one ovs-vsctl set']:.1f} x baseline")
    keeper.stop()


def main() -> None:
    enter_namespaces()
    with Emulation(Layout(fat_tree(k=4, alpha=2, capacity_bps=LINK_BPS)), controlled=False) as emulation:
        measure(emulation)


if __name__ == "__main__":
    main()
