"""What agents cost: one real agent on its host, and a thousand simulated ones on the controller. Run it as root.

python -m benchmarks.agents [host | ends | crowd] [--agents 1000] [--backend os-ken]
"""

import argparse
import multiprocessing
import os
import random
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median

from corba.coflow import Flow
from mininet_scripts.layout import Layout
from mininet_scripts.namespaces import enter_namespaces
from tests.agents.simulated import Simulated, StatedController, address_of, allow_files
from topology.generators import switch

_SPAN_S, _SETTLE_S = 15.0, 6.0
_ENDLESS_BYTES = 10**11


def cost_of(pid: int | None, span_s: float = _SPAN_S) -> str:
    """A process's part of a core over the next while, and the most memory that it has held."""

    def used_s() -> float:
        stats = Path(f"/proc/{pid}/task").glob("*/schedstat")
        return sum(int(each.read_text().split()[0]) for each in stats) / 1e9

    def ticks_s() -> float:  # which includes the threads that have ended
        return sum(map(int, Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13])) / os.sysconf(
            "SC_CLK_TCK"
        )

    clock = used_s if Path(f"/proc/{pid}/schedstat").exists() and len(os.listdir(f"/proc/{pid}/task")) == 1 else ticks_s
    before_s = clock()
    time.sleep(span_s)
    memory_kb = int(Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0])
    return f"{(clock() - before_s) / span_s:.2%} of a core, {memory_kb / 1000:.0f} MB"


def host() -> None:
    from mininet_scripts.emulation import Emulation

    with Emulation(Layout(switch(3, 100e6)), routers=True, agents=["h1"]) as emulation:
        pid = emulation.agents["h1"].process.pid
        print("idle:", cost_of(pid))
        job = emulation.net["h1"].popen(["env", "CORBA_JOB=waiting", "sleep", "inf"])
        time.sleep(_SETTLE_S)
        print("idle beside a job that sends nothing:", cost_of(pid))
        job.kill()
        job.wait()
        emulation.send([Flow("h1", f"h{2 + number % 2}", _ENDLESS_BYTES) for number in range(100)], paced=False)
        time.sleep(1)
        print("100 busy flows:", cost_of(pid))


def ends() -> None:
    """From a flow's last byte until REST says that it is completed, with nobody calling `complete`."""
    from mininet_scripts.emulation import Emulation

    rng = random.Random(0)
    with Emulation(Layout(switch(2, 10e6)), options={"enforcement": "priorities"}) as emulation:
        for name, count in ("the switch's counters", 5), ("an agent", 40), ("an agent, and no size", 40):
            emulation.start_agents(["h1"] if name == "an agent" else [])
            times_ms = []
            for _ in range(count):
                flow = Flow("h1", "h2", rng.randint(50_000, 300_000))
                transfer = emulation.send([flow], paced=False, declared_bytes=["unknown"] if "size" in name else ())
                while transfer.coflow and emulation.client.status(transfer.coflow["id"])["state"] != "completed":
                    time.sleep(0.005)
                times_ms.append(1000 * (time.monotonic() - transfer.started_s - transfer.wait(5)))
            print(f"by {name}: median {median(times_ms):.0f} ms, longest {max(times_ms):.0f} ms")


def crowd(count: int, backend: str) -> None:
    allow_files()
    with tempfile.TemporaryDirectory() as folder, StatedController(Path(folder), count, backend) as live:

        def registration_ms() -> float:
            times_ms = []
            for _ in range(30):
                started_s = time.monotonic()
                coflow = live.client.submit([{"src": address_of(0), "dst": address_of(1), "size": _ENDLESS_BYTES}])
                times_ms.append(1000 * (time.monotonic() - started_s))
                live.client.cancel(coflow["id"])
            return median(times_ms)

        def report(name: str) -> None:
            cost, time_ms = cost_of(live.process.pid, 8), registration_ms()
            known = f"{live.client.health()['agents']:,} known, {agents.lost} lost"
            print(f"{name}: {cost}; registering takes {time_ms:.1f} ms ({time_ms / alone_ms:.2f}); {known}")

        agents = Simulated(live)
        agents.add(0)
        alone_ms = registration_ms()
        report("one agent")
        started_s = time.monotonic()
        for number in range(1, count):
            agents.add(number)
        print(f"{count:,} agents connected in {time.monotonic() - started_s:.1f} s")
        report("idle")
        for first in range(0, count, 10):
            ends = ((number, (number + count // 2) % count) for number in range(first, min(first + 10, count)))
            live.client.submit([Flow(address_of(src), address_of(dst), _ENDLESS_BYTES) for src, dst in ends])
        report("each with a busy flow, ten to a coflow")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", default=["host", "ends", "crowd"])
    parser.add_argument("--agents", type=int, default=1000)
    parser.add_argument("--backend", default="os-ken", choices=["os-ken", "ryu"])
    options = parser.parse_args()
    parts = {"host": [host], "ends": [ends], "crowd": [crowd, options.agents, options.backend]}
    if unknown := set(options.parts) - parts.keys():
        parser.error(f"there is no part {min(unknown)}; choose from {', '.join(parts)}")
    for name in options.parts:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), enter_namespaces) as process:
            process.submit(*parts[name]).result()
