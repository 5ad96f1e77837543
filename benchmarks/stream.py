"""How many small coflows a second the controller holds on real Open vSwitch, by way to enforce. Run it as root.

python -m benchmarks.stream [--length 1] [--backend os-ken|ryu]

The coflows are the small jobs of benchmarks.competing. Clients register and complete them as fast as they can, and
nobody sends. The figures in brackets are ratios to `auto`.
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from itertools import cycle
from typing import get_args

from benchmarks.competing.runs import LAYOUT
from corba.coflow import Coflow, Flow
from mininet_scripts.controller_process import Backend
from mininet_scripts.jobs import Mix, at_length, make_jobs
from mininet_scripts.namespaces import enter_namespaces

_CLIENTS, _JOBS_EACH = 8, 50
_WARM_S = 2.0


def measure(enforcement: str, backend: Backend, length: float, seconds: float) -> tuple[float, int]:
    """Coflows a second, and the OVSDB transactions meanwhile. It needs namespaces of its own."""
    from mininet_scripts.emulation import Emulation

    with Emulation(LAYOUT, backend, {"enforcement": enforcement}) as emulation:
        ring = [Flow(LAYOUT.hosts[number - 1], host, 1) for number, host in enumerate(LAYOUT.hosts)]
        emulation.send(ring, register=False).wait(30)  # so that every host is known
        emulation.settle()
        jobs = (make_jobs(LAYOUT.hosts, Mix(0, _JOBS_EACH, 0), seed, rough=False) for seed in range(_CLIENTS))
        work = [[Coflow(emulation.addressed(job.flows)) for job in at_length(each, length)] for each in jobs]

        def churn(for_s: float) -> float:
            def client(coflows: list[Coflow]) -> int:
                done = 0
                for coflow in cycle(coflows):
                    if time.monotonic() > started_s + for_s:
                        break
                    emulation.client.complete(emulation.client.submit(coflow)["id"])
                    done += 1
                return done

            started_s = time.monotonic()
            with ThreadPoolExecutor(_CLIENTS) as threads:
                return sum(threads.map(client, work)) / (time.monotonic() - started_s)

        def transactions() -> int:
            return int(emulation.ovs.vsctl("get", "Open_vSwitch", ".", "next_cfg"))  # each of ours counts it up

        churn(_WARM_S)
        before = transactions()
        return churn(seconds), transactions() - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--length", type=float, default=1, help="multiplies the coflows' sizes")
    parser.add_argument("--backend", choices=get_args(Backend), default="os-ken")
    parser.add_argument("--seconds", type=float, default=10)
    options = parser.parse_args()
    per_s = {}
    for enforcement in "auto", "priorities":
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), enter_namespaces) as process:
            run = process.submit(measure, enforcement, options.backend, options.length, options.seconds)
            per_s[enforcement], count = run.result()
        ratio = per_s[enforcement] / per_s["auto"]
        print(f"{enforcement}: {per_s[enforcement]:.0f} a second ({ratio:.2f}), {count} OVSDB transactions")


if __name__ == "__main__":
    main()
