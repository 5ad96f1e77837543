"""What a crowd of live coflows adds to a one-flow registration, on real Open vSwitch. Run it as root.

python -m benchmarks.crowd [--enforcement meters|auto|priorities] [--backend os-ken|ryu] [--release 0.2.0]
                           [--coflows 1000] [--jobs 100]

The crowds are repeating jobs, and then one-flow coflows; 0 leaves either out. Nobody sends. The figures in brackets
are ratios to the same registration beside 10 one-flow coflows, in the same run.
"""

import argparse
import json
import os
import random
import re
import statistics
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, get_args

from benchmarks.competing.runs import IDLE, LAYOUT, processor_times_s
from benchmarks.controller import call
from corba.coflow import Coflow, Flow, coflow_to_json
from corba.errors import CorbaError
from mininet_scripts.controller_process import Backend
from mininet_scripts.namespaces import enter_namespaces
from tests.dataplane.release import compiled_environment

if TYPE_CHECKING:
    from mininet_scripts.emulation import Emulation

_FEW = 10
_RING_HOSTS = 4
_CLIENTS = 32  # that register a crowd
_CHURNERS = 8
_SETTLE_S = 2.0  # for the work that a crowd's arrival leaves behind
_REST_S = 0.2  # on average, between probes, so that they meet the background work at all its stages
_LEAST_PROBES = 10


class Times(NamedTuple):
    median_s: float
    p90_s: float

    @classmethod
    def of(cls, times_s: Sequence[float]) -> "Times":
        return cls(statistics.median(times_s), statistics.quantiles(times_s, n=10, method="inclusive")[-1])

    def text(self, baseline: "Times | None" = None) -> str:
        ratios = [f" ({a / b:.1f})" for a, b in zip(self, baseline, strict=True)] if baseline else ["", ""]
        return f"p50 {self.median_s * 1000:.1f} ms{ratios[0]}, p90 {self.p90_s * 1000:.1f} ms{ratios[1]}"


class Crowd:
    """Coflows between random hosts, each flow with a port of its own."""

    def __init__(self, emulation: "Emulation", probing_s: float) -> None:
        self._client = emulation.client
        self._probing_s = probing_s
        self._hosts = [LAYOUT.address(host) for host in LAYOUT.hosts]
        self._rng = random.Random(0)
        self._ports = count(10_000)

    def one_flow(self, *, repeats: bool = False) -> Coflow:
        src, dst = self._rng.sample(self._hosts, 2)
        return Coflow((Flow(src, dst, self._size_bytes(), dst_port=next(self._ports)),), repeats=repeats)

    def ring(self) -> Coflow:
        hosts, size_bytes = self._rng.sample(self._hosts, _RING_HOSTS), self._size_bytes()
        flows = (Flow(hosts[n - 1], host, size_bytes, dst_port=next(self._ports)) for n, host in enumerate(hosts))
        return Coflow(tuple(flows), repeats=True)

    def register(self, coflows: Sequence[Coflow]) -> list[str]:
        started_s = time.monotonic()
        with ThreadPoolExecutor(_CLIENTS) as threads:
            ids = [status["id"] for status in threads.map(self._client.submit, coflows)]
        print(f"registered {len(ids):,} from {_CLIENTS} clients in {time.monotonic() - started_s:.1f} s")
        time.sleep(_SETTLE_S)
        return ids

    def cancel(self, ids: Sequence[str]) -> None:
        with ThreadPoolExecutor(_CLIENTS) as threads:
            list(threads.map(self._client.cancel, ids))

    def probe(self, label: str, baseline: Times | None = None, *, repeats: bool = False) -> Times:
        """Time registrations, each of which is cancelled before the next."""
        posts_s: list[float] = []
        cancels_s = []
        started_s, before = time.monotonic(), processor_times_s()
        while len(posts_s) < _LEAST_PROBES or time.monotonic() < started_s + self._probing_s:
            body = json.dumps(coflow_to_json(self.one_flow(repeats=repeats))).encode()
            elapsed_s, status = call(self._client.url, "POST", "/v1/coflows", body)
            posts_s.append(elapsed_s)
            cancels_s.append(call(self._client.url, "DELETE", f"/v1/coflows/{status['id']}")[0])
            time.sleep(random.uniform(0, 2 * _REST_S))
        wall_s, times = time.monotonic() - started_s, Times.of(posts_s)
        cores = {name: (used_s - before.get(name, 0)) / wall_s for name, used_s in processor_times_s().items()}
        programs = ", ".join(f"{name} {share:.2f}" for name, share in cores.items() if name != IDLE and share >= 0.02)
        print(f"{'a repeating flow' if repeats else 'one flow'} beside {label}: {times.text(baseline)}")
        print(f"  {len(posts_s)} probes; cancelling {Times.of(cancels_s).text()}; cores: {programs}")
        return times

    def churn(self, label: str) -> None:
        """Have a few clients register coflows of 4 flows and complete them, as fast as they can."""

        def client(coflows: Sequence[Coflow]) -> int:
            for done, coflow in enumerate(coflows):
                if time.monotonic() > started_s + self._probing_s:
                    return done
                self._client.complete(self._client.submit(coflow)["id"])
            return len(coflows)

        work = [[replace(self.ring(), repeats=False) for _ in range(200)] for _ in range(_CHURNERS)]
        started_s = time.monotonic()
        with ThreadPoolExecutor(_CHURNERS) as threads:
            done = sum(threads.map(client, work))
        print(f"small coflows beside {label}: {done / (time.monotonic() - started_s):.1f} a second")
        time.sleep(_SETTLE_S)

    def _size_bytes(self) -> int:
        return self._rng.randint(10**6, 10**8)


def measure(emulation: "Emulation", coflows: int, jobs: int, probing_s: float) -> None:
    ring = [Flow(LAYOUT.hosts[number - 1], host, 1) for number, host in enumerate(LAYOUT.hosts)]
    emulation.send(ring, register=False).wait(30)  # so that every host is known
    emulation.settle()
    crowd = Crowd(emulation, probing_s)
    crowd.cancel([emulation.client.submit(each)["id"] for each in (crowd.one_flow(), crowd.ring())])  # warms it up
    crowd.register([crowd.one_flow() for _ in range(_FEW)])
    baseline = crowd.probe(f"{_FEW} coflows")
    crowd.churn(f"{_FEW} coflows")
    if jobs:
        repeating_baseline = crowd.probe(f"{_FEW} coflows", repeats=True)
        ids = crowd.register([crowd.ring() for _ in range(jobs)])
        crowd.probe(f"{jobs:,} repeating jobs", baseline)
        crowd.probe(f"{jobs:,} repeating jobs", repeating_baseline, repeats=True)
        crowd.cancel(ids)
    if coflows > _FEW:
        crowd.register([crowd.one_flow() for _ in range(coflows - _FEW)])
        crowd.probe(f"{coflows:,} coflows", baseline)
        crowd.churn(f"{coflows:,} coflows")
        live = sum(each["state"] in ("waiting", "active") for each in emulation.client.coflows())
        queues = len(emulation.ovs.vsctl("--bare", "--columns=_uuid", "list", "Queue").split())
        print(f"  {live:,} are live, with {queues:,} queues")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--enforcement", choices=["meters", "auto", "priorities"], default="meters")
    parser.add_argument("--backend", choices=get_args(Backend), default="os-ken")
    parser.add_argument("--release", choices=["0.2.0"], help="run that release's controller, and not this tree's")
    parser.add_argument("--coflows", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=100, help=f"each is a ring of {_RING_HOSTS} flows")
    parser.add_argument("--seconds", type=float, default=8, help="of probing, for each figure")
    parser.add_argument("--log", type=Path, help="a file for the controller's log")
    options = parser.parse_args()
    if options.release:
        os.environ.update(compiled_environment(options.release))
    try:
        enter_namespaces()
    except CorbaError as error:
        raise SystemExit(str(error)) from None
    from mininet_scripts.emulation import Emulation

    settings: dict[str, Any] = {"enforcement": options.enforcement, "idle_timeout_s": 3600}
    emulation = Emulation(LAYOUT, options.backend, settings)
    try:
        with emulation:
            print(f"{options.release or 'this tree'} on {options.backend}, enforcement = {options.enforcement}")
            measure(emulation, options.coflows, options.jobs, options.seconds)
            complaints = re.findall(r".* (?:WARNING|ERROR) .*", emulation.controller.log())
            emulation.controller.kill()  # giving back every port would only take time
    finally:
        if options.log:
            options.log.write_text(emulation.controller.log())
    if complaints:
        raise SystemExit("\n".join([f"the controller complained {len(complaints)} times:", *complaints[:10]]))


if __name__ == "__main__":
    main()
