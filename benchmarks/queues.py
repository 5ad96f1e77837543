"""Queues on real Open vSwitch, as root: python -m benchmarks.queues [changes | churn | borrowing]"""

import itertools
import random
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from statistics import median
from typing import Annotated, Literal
from unittest.mock import patch

import typer

from controller.openflow.match import FlowMatch
from controller.ports.keeper import PortKeeper
from controller.ports.messages import FIRST_QUEUE_ID, FactsLearned, Interface, PortQueues, Queue, QueuesApplied
from corba.coflow import Flow
from mininet_scripts.emulation import Emulation
from mininet_scripts.layout import Layout
from mininet_scripts.namespaces import enter_namespaces, run_tool
from mininet_scripts.traffic import Transfer
from topology.generators import fat_tree
from topology.links import Port
from topology.reading import read_network

LINK_BPS = 10e6
FLOWS, HOPS, ROUNDS = 24, 5, 9
REMOTE_PORTS = 5000
PAIR = "switch:ports=2,capacity=1Gbps"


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


class Keeper:
    """A port keeper for an emulation, whose calls wait for their answers."""

    def __init__(self, emulation: Emulation) -> None:
        self.ports = {
            Port(int(switch.dpid, 16), number): Interface(interface.name, interface.MAC())
            for switch in emulation.net.switches
            for interface, number in switch.ports.items()
            if interface.link
        }
        self._reports: SimpleQueue[FactsLearned | QueuesApplied] = SimpleQueue()
        self._revisions = itertools.count()
        self._keeper = PortKeeper([emulation.ovs.ovsdb], self._reports.put)
        self._keeper.start()

    def learn(self, watched: dict[Port, Interface], unknown: int) -> None:
        self._keeper.watch(watched)
        while unknown:
            report = self._reports.get()
            assert isinstance(report, FactsLearned)
            unknown -= len(report.facts)

    def apply(self, wanted: dict[Port, PortQueues]) -> None:
        self._keeper.want(revision := next(self._revisions), wanted)
        assert (report := self._reports.get()) == QueuesApplied(revision, {}), report

    def stop(self) -> None:
        self._keeper.stop()


def facing(emulation: Emulation, host: str) -> Port:
    link = emulation.net[host].intf().link
    interface = link.intf2 if link.intf1.node.name == host else link.intf1
    return Port(int(interface.node.dpid, 16), interface.node.ports[interface])


def start_tcp(emulation: Emulation, src: str, dst: str) -> tuple[Transfer, FlowMatch]:
    """Start a flow that does not end, between two hosts of one switch."""
    for one, other in ((src, dst), (dst, src)):
        port = facing(emulation, one)
        (switch,) = (switch for switch in emulation.net.switches if int(switch.dpid, 16) == port.dpid)
        rule = f"priority=9,in_port={port.number},actions={facing(emulation, other).number}"
        emulation.ovs.ofctl("add-flow", switch.name, rule)
    match = FlowMatch(emulation.layout.address(src), emulation.layout.address(dst), "tcp", None, None)
    return emulation.send([Flow(src, dst, 10**12)], register=False), match


def rates_bps(transfers: list[Transfer], during: Callable[[], object]) -> list[float]:
    """Counted in whole frames."""
    time.sleep(0.5)
    before = [transfer.received_bytes[0] for transfer in transfers]
    elapsed_s = seconds(during)
    received = (transfer.received_bytes[0] - start for transfer, start in zip(transfers, before, strict=True))
    return [8 * count * 1514 / 1448 / elapsed_s for count in received]


def retransmissions(emulation: Emulation, host: str) -> int:
    lines = Path(f"/proc/{emulation.net[host].pid}/net/snmp").read_text().splitlines()
    names, counts = (line.split() for line in lines if line.startswith("Tcp:"))
    return int(counts[names.index("RetransSegs")])


def changes(emulation: Emulation, keeper: Keeper) -> None:
    """How long it takes to make, change and remove a coflow's queues."""
    ports, learn, apply, revisions = keeper.ports, keeper.learn, keeper.apply, itertools.count()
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


def churn(emulation: Emulation, keeper: Keeper) -> None:
    """What five changes a second cost a borrower, and other traffic on a port whose only queue comes and goes."""
    keeper.learn(keeper.ports, len(keeper.ports))
    (queued, match), (plain, _) = start_tcp(emulation, "h1", "h2"), start_tcp(emulation, "h3", "h4")
    busy, fickle = facing(emulation, "h2"), facing(emulation, "h4")
    others = [port for port in keeper.ports if port not in (busy, fickle)]
    waits_s: list[float] = []

    def change(turn: int) -> None:
        queues = PortQueues(LINK_BPS, {FIRST_QUEUE_ID: Queue(5_000_000 + turn, match, 0)})
        wanted = coflow_queues(others, 500_000 + turn) | dict.fromkeys([busy, fickle] if turn % 2 else [busy], queues)
        waits_s.append(seconds(partial(keeper.apply, wanted)))

    def keep_changing() -> None:
        for turn in range(1, 26):
            change(turn)
            time.sleep(max(0.2 - waits_s[-1], 0))

    change(0)
    time.sleep(2)
    for name, during in (("no changes", partial(time.sleep, 5)), ("25 changes", keep_changing)):
        before = [retransmissions(emulation, host) for host in ("h1", "h3")]
        shares = [f"{rate / LINK_BPS:.2f}" for rate in rates_bps([queued, plain], during)]
        resent = [retransmissions(emulation, host) - start for host, start in zip(("h1", "h3"), before, strict=True)]
        print(f"{name}: the borrower and other traffic got {shares} of their links, and sent {resent} packets again")
    print(f"a change took {median(waits_s) * 1e3:.0f} ms")


def borrowing(emulation: Emulation, keeper: Keeper) -> None:
    """What a paused flow borrows of a fast link, beside no shaping and beside Open vSwitch's own bucket."""
    port = facing(emulation, "h2")
    name = keeper.ports[port].name
    emulation.net["h1"].cmd("tc qdisc del root dev", emulation.net["h1"].intf().name)
    run_tool("tc", "qdisc", "del", "root", "dev", name)
    keeper.learn(keeper.ports, len(keeper.ports))
    transfer, match = start_tcp(emulation, "h1", "h2")

    def rate_bps() -> float:
        return rates_bps([transfer], partial(time.sleep, 1))[0]

    print(f"no shaping: {rate_bps() / 1e6:.0f} Mbit/s")
    for link_bps in (100e6, 1e9):
        rounds = []
        for turn in range(3):
            keeper.apply({port: PortQueues(link_bps, {FIRST_QUEUE_ID: Queue(70_000 + turn, match, 0)})})
            widened_bps = rate_bps()
            with patch("controller.ports.bucket._BURST_TICKS", 0):
                emulation.ovs.vsctl("set", "Open_vSwitch", ".", f"other_config:round={link_bps}-{turn}")
                rounds.append((widened_bps / link_bps, rate_bps() / link_bps))
        ours, theirs = map(median, zip(*rounds, strict=True))
        print(f"of {link_bps / 1e6:.0f} Mbit/s: {ours:.2f}, and {theirs:.2f} with the bucket of one packet")


def main(
    what: Annotated[Literal["changes", "churn", "borrowing"], typer.Argument()] = "changes",
) -> None:
    enter_namespaces()
    network = fat_tree(k=4, alpha=2, capacity_bps=LINK_BPS) if what != "borrowing" else read_network(PAIR)
    with Emulation(Layout(network), controlled=False) as emulation:
        keeper = Keeper(emulation)
        {"changes": changes, "churn": churn, "borrowing": borrowing}[what](emulation, keeper)
        keeper.stop()


if __name__ == "__main__":
    typer.run(main)
