"""The controller at scale, against fake switches over TCP on loopback.

python -m benchmarks.controller [PART ...] [--k 14] [--backend os-ken|ryu] [--release 0.2.0]

The parts are idle, latency, throughput, solve, memory and wide; the default is all. In the first three a release,
which is taken from the history, takes turns with this tree, and the figures in brackets are ratios to it.
"""

import argparse
import gc
import json
import os
import random
import re
import statistics
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from http.client import HTTPConnection
from pathlib import Path
from typing import Any
from unittest.mock import patch

from tests.controller.live import COMMANDS, LiveController
from tests.dataplane.release import COMMITS, compiled_environment
from topology.generators import fat_tree

PARTS = ("idle", "latency", "throughput", "solve", "memory", "wide")
_CLIENTS = 8


def call(url: str, method: str, target: str, body: bytes | None = None) -> tuple[float, Any]:
    """The seconds that one request takes, and its answer."""
    connection = HTTPConnection(url.removeprefix("http://"))
    started_s = time.perf_counter()
    connection.request(method, target, body, {"Content-Type": "application/json"})
    response = connection.getresponse()
    data = response.read()
    elapsed_s = time.perf_counter() - started_s
    connection.close()
    if response.status >= 300:
        raise RuntimeError(f"{method} {target}: {data!r}")
    return elapsed_s, json.loads(data)


def random_coflow(live: LiveController, rng: random.Random, width: int) -> bytes:
    hosts = list(live.fakes.hosts)
    ends = (rng.sample(hosts, 2) for _ in range(width))
    flows = [
        {"src": src, "dst": dst, "size": rng.randint(10**8, 10**9), "dst_port": rng.randint(1, 65535)}
        for src, dst in ends
    ]
    return json.dumps({"flows": flows}).encode()


def resident_mb(live: LiveController) -> float:
    return int(Path(f"/proc/{live.process.pid}/statm").read_text().split()[1]) * 4096 / 1e6


def cpu_s(live: LiveController) -> float:
    return sum(map(int, Path(f"/proc/{live.process.pid}/stat").read_text().rpartition(")")[2].split()[11:13])) / 100


def percentiles_s(times_s: list[float]) -> tuple[float, float]:
    cuts = statistics.quantiles(times_s, n=100, method="inclusive")
    return cuts[49], cuts[98]


def percentiles_ms(times_s: list[float], baseline_s: list[float] | None = None) -> str:
    ours = percentiles_s(times_s)
    ratios = (
        [f" ({a / b:.2f})" for a, b in zip(ours, percentiles_s(baseline_s), strict=True)] if baseline_s else ["", ""]
    )
    return f"p50 {ours[0] * 1000:.1f} ms{ratios[0]}, p99 {ours[1] * 1000:.1f} ms{ratios[1]}"


def measure_idling(live: LiveController, released: LiveController) -> None:
    before_s = cpu_s(live), cpu_s(released)
    time.sleep(10)
    ours, theirs = (cpu_s(live) - before_s[0]) / 10, (cpu_s(released) - before_s[1]) / 10
    print(f"idle: {ours:.1%} of a core ({ours / theirs:.2f}), {resident_mb(live):.0f} MB")
    print(f"  the release: {theirs:.1%} of a core, {resident_mb(released):.0f} MB")


def time_registrations(
    live: LiveController, requests: int, width: int, rest_s: float = 0.0, seed: int = 0
) -> list[float]:
    """Each is cancelled before the next. The first warms up, and does not count."""
    rng, posts_s = random.Random(seed), []
    for _ in range(requests + 1):
        elapsed_s, coflow = call(live.url, "POST", "/v1/coflows", random_coflow(live, rng, width))
        posts_s.append(elapsed_s)
        call(live.url, "DELETE", f"/v1/coflows/{coflow['id']}")
        time.sleep(rest_s)
    return posts_s[1:]


@contextmanager
def released_controller(version: str, k: int, backend: str) -> Iterator[LiveController]:
    with tempfile.TemporaryDirectory() as folder, ExitStack() as running:
        with patch.dict(os.environ, compiled_environment(version)):
            released = running.enter_context(LiveController(folder, fat_tree(k), backend, idle_timeout_s=3600))
        assert released.client.health()["version"] == version
        gc.freeze()
        yield released


def measure_latency(live: LiveController, released: LiveController, requests: int) -> None:
    """The two take turns, as the machine's speed drifts."""
    times_s: dict[LiveController, list[float]] = {live: [], released: []}
    for turn in range(requests // 10):
        for each, own_s in times_s.items():
            own_s += time_registrations(each, 10, 100, seed=turn)
    print(f"POST to confirmed, 100 flows: {percentiles_ms(times_s[live], times_s[released])}")
    print(f"  the release: {percentiles_ms(times_s[released])}")


def churn(live: LiveController, seeds: range) -> float:
    """The seconds that the clients take to register and complete a coflow of 4 flows for each seed."""

    def register_and_complete(body: bytes) -> None:
        coflow = call(live.url, "POST", "/v1/coflows", body)[1]
        call(live.url, "POST", f"/v1/coflows/{coflow['id']}/complete")

    bodies = [random_coflow(live, random.Random(seed), 4) for seed in seeds]
    started_s = time.perf_counter()
    with ThreadPoolExecutor(_CLIENTS) as threads:
        list(threads.map(register_and_complete, bodies))
    return time.perf_counter() - started_s


def measure_throughput(live: LiveController, released: LiveController, turns: int) -> None:
    """The first turn warms up, and does not count."""
    coflows = 200
    per_s: dict[LiveController, list[float]] = {live: [], released: []}
    used_s = {each: -cpu_s(each) for each in per_s}
    for turn in range(turns + 1):
        for each, own in per_s.items():
            own.append(coflows / churn(each, range(turn * coflows, (turn + 1) * coflows)))
    ours, theirs = (statistics.median(own[1:]) for own in per_s.values())
    ours_ms, theirs_ms = (1000 * (used_s[each] + cpu_s(each)) / coflows / (turns + 1) for each in per_s)
    print(f"coflows of 4 flows from {_CLIENTS} clients: {ours:.0f} a second ({ours / theirs:.2f})")
    print(f"  the release: {theirs:.0f} a second")
    print(f"  processor time for each, without the solver's: {ours_ms:.1f} ms; the release {theirs_ms:.1f} ms")


def measure_beside_wide(live: LiveController, width: int) -> None:
    """The rests spread the registrations over all that the controller does for the wide coflow."""
    alone_s = time_registrations(live, 100, 1, rest_s=0.02)
    elapsed_s, wide = call(live.url, "POST", "/v1/coflows", random_coflow(live, random.Random(2), width))
    beside_s = time_registrations(live, 150, 1, rest_s=0.1)
    call(live.url, "DELETE", f"/v1/coflows/{wide['id']}")
    print(f"one flow, alone: {percentiles_ms(alone_s)}")
    print(f"  beside {width:,} flows, which took {elapsed_s:.1f} s: {percentiles_ms(beside_s, alone_s)}")


def measure_long_solve(live: LiveController) -> None:
    body = random_coflow(live, random.Random(1), 2000)
    with ThreadPoolExecutor() as threads:
        solving = threads.submit(call, live.url, "POST", "/v1/coflows?algorithm=corba", body)
        health_s = []
        while not solving.done():
            health_s.append(call(live.url, "GET", "/healthz")[0])
            time.sleep(0.01)
    elapsed_s, coflow = solving.result()
    call(live.url, "DELETE", f"/v1/coflows/{coflow['id']}")
    print(f"/healthz during a registration of {elapsed_s:.1f} s (2,000 flows, corba): {percentiles_ms(health_s)}")


def measure_memory(live: LiveController, coflows: int) -> None:
    sizes_mb, elapsed_s = [], 0.0
    for fifth in range(5):
        elapsed_s += churn(live, range(fifth * coflows // 5, (fifth + 1) * coflows // 5))
        sizes_mb.append(resident_mb(live))
    print(f"memory after each fifth of {coflows:,} coflows of 4 flows: {', '.join(f'{mb:.0f}' for mb in sizes_mb)} MB")
    print(f"  last over first {sizes_mb[-1] / sizes_mb[0]:.3f}; {coflows / elapsed_s:.0f} coflows a second")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", default=PARTS)
    parser.add_argument("--k", type=int, default=14)
    parser.add_argument("--backend", choices=list(COMMANDS), default="os-ken")
    parser.add_argument("--release", choices=list(COMMITS), default="0.2.0")
    parser.add_argument("--requests", type=int, default=200, help="for latency")
    parser.add_argument("--turns", type=int, default=5, help="for throughput, of 200 coflows each")
    parser.add_argument("--coflows", type=int, default=10_000, help="for memory")
    parser.add_argument("--wide", type=int, default=20_000, help="the flows of the wide coflow")
    options = parser.parse_args()
    parts = set(options.parts)
    if unknown := parts.difference(PARTS):
        parser.error(f"{min(unknown)} is not a part; choose from {', '.join(PARTS)}")
    with (
        tempfile.TemporaryDirectory() as folder,
        LiveController(folder, fat_tree(options.k), options.backend, idle_timeout_s=3600) as live,
    ):
        gc.freeze()  # or collecting the fakes' rules would show as the controller's latency
        health = live.client.health()
        rules = sum(len(switch.rules) for switch in live.fakes.switches.values())
        print(
            f"{options.backend}: {health['switches']} switches, {health['links']} directed links: {live.links_s:.1f} s"
        )
        print(f"{health['hosts']} hosts, {rules:,} rules: {live.hosts_s:.1f} s")
        if parts & {"idle", "latency", "throughput"}:
            with released_controller(options.release, options.k, options.backend) as released:
                if "idle" in parts:
                    measure_idling(live, released)
                if "latency" in parts:
                    measure_latency(live, released, options.requests)
                if "throughput" in parts:
                    measure_throughput(live, released, options.turns)
        if "solve" in parts:
            measure_long_solve(live)
        if "memory" in parts:
            measure_memory(live, options.coflows)
        if "wide" in parts:
            measure_beside_wide(live, options.wide)
        if complaints := re.findall(r".* (?:WARNING|ERROR) .*", live.log()):
            raise SystemExit("\n".join(complaints[:20]))


if __name__ == "__main__":
    main()
