"""Spark's stages with CoRBA over the same without, on Mininet, as root: python -m benchmarks.spark [lone] [beside]"""

import argparse
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import fmean, median
from typing import Any

from corba.client import Client
from mininet_scripts.emulation import Emulation
from mininet_scripts.layout import Layout
from mininet_scripts.namespaces import SCRATCH, enter_namespaces
from tests.spark.cluster import Application, Cluster
from topology.generators import leaf_spine

WORKERS = ["h2", "h3", "h5", "h6"]
LONE_MB, LARGE_MB, SMALL_MB = 24, 80, 10
SMALL_STAGES = 3
HEAD_START_S = 1.0  # of the large application
REST_S = 2.5  # for the controller to see that the links are idle

Stage = dict[str, Any]
Timing = tuple[str, bool, float]  # a line of the table, whether with CoRBA, and a time


class Job:
    """A shuffle whose map stage runs once, so that every run fetches the same blocks from the same hosts."""

    def __init__(self, app: Application, megabytes: int, waves: int, client: Client, delays_s: list[float]) -> None:
        self._app, self._rows, self._client, self._delays_s = app, f"rows_{megabytes}", client, delays_s
        # Warming up on a small shuffle starts Python's workers, opens the connections and loads our modules.
        app.run("attachment = corba.spark.attach(spark); checksum(shuffled(sc, 4, 4)); attachment.detach()")
        app.run(f"{self._rows} = shuffled(sc, {megabytes}, {waves * len(WORKERS)}); run_maps({self._rows})")
        self._name = app.run("result = sc.appName")

    def run(self, attached: bool, times: int = 1) -> list[Stage]:
        """What Spark recorded of each run of the reduce stage."""
        work = f"result = [checksum({self._rows}) and last_stage(sc) for _ in range({times})]"
        stages = self._app.run(
            f"attachment = corba.spark.attach(spark); {work}; attachment.detach()" if attached else work
        )
        if attached:
            self._delays_s += map(self._delay_s, stages)
        return stages

    def _delay_s(self, stage: Stage) -> float:
        name = f"stage {stage['name']} of {self._name}"
        times_s = [coflow["registered_unix_s"] for coflow in self._client.coflows() if coflow["name"] == name]
        if not times_s:
            raise SystemExit(f"{name} was never registered, so it measures nothing:\n{self._app.log()[-2000:]}")
        return min(times_s) - stage["start_unix_s"]


def lone(job: Job) -> Iterator[Timing]:
    """Each run after traffic follows one without CoRBA at once."""
    for attached in True, False:
        time.sleep(REST_S)
        yield "lone, on idle links", attached, total_s(job.run(attached))
    for attached in False, True:
        yield "lone, right after other traffic", attached, total_s(job.run(attached))


def beside(large: Job, small: Job) -> Iterator[Timing]:
    for attached in False, True:
        time.sleep(REST_S)
        with ThreadPoolExecutor() as pool:
            running = pool.submit(large.run, attached)
            time.sleep(HEAD_START_S)
            small_s = total_s(small.run(attached, SMALL_STAGES))
            large_s = total_s(running.result())
        yield f"small application, {SMALL_STAGES} stages", attached, small_s
        yield "large application", attached, large_s
        yield "mean of both", attached, fmean([small_s, large_s])


def total_s(stages: list[Stage]) -> float:
    return sum(stage["time_s"] for stage in stages)


def measure(cases: list[str], repeats: int, waves: int) -> tuple[list[Timing], list[float]]:
    """The timings, and how long after its start each stage was registered."""
    timings: list[Timing] = []
    delays_s: list[float] = []
    names = ["large", "small"] if "beside" in cases else ["large"]
    layout = Layout(leaf_spine(leaves=2, spines=2, hosts=3, capacity_bps=10e6))
    with Emulation(layout, options={"enforcement": "auto"}) as emulation:
        cluster = Cluster(emulation, Path(tempfile.mkdtemp(dir=SCRATCH)), "h1", WORKERS, len(names))
        apps = [cluster.start_application(name) for name in names]
        if "lone" in cases:
            job = Job(apps[0], LONE_MB, waves, emulation.client, delays_s)
            timings += [timing for _ in range(repeats) for timing in lone(job)]
        if "beside" in cases:
            large = Job(apps[0], LARGE_MB, waves, emulation.client, delays_s)
            small = Job(apps[1], SMALL_MB, 1, emulation.client, delays_s)
            timings += [timing for _ in range(repeats) for timing in beside(large, small)]
    return timings, delays_s


def report(timings: list[Timing], delays_s: list[float]) -> None:
    lines: defaultdict[str, defaultdict[bool, list[float]]] = defaultdict(lambda: defaultdict(list))
    for line, attached, time_s in timings:
        lines[line][attached].append(time_s)
    print("| | Without, s | With, s | Ratio |\n|---|---|---|---|")
    for line, times_s in lines.items():
        cells = [f"{fmean(each):.2f} ({min(each):.2f} to {max(each):.2f})" for each in (times_s[False], times_s[True])]
        print(f"| {line.capitalize()} | {' | '.join(cells)} | {fmean(times_s[True]) / fmean(times_s[False]):.2f} |")
    print(f"\nRegistered {median(delays_s):.2f} s after a stage's start (median), and at most {max(delays_s):.2f} s.")
    print("TCP:", Path("/proc/sys/net/ipv4/tcp_congestion_control").read_text().strip())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help="lone or beside; both by default")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--waves", type=int, default=1, help="of the tasks of the lone and the large shuffle")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - {"lone", "beside"}:
        parser.error(f'"{min(unknown)}" is not a case; give lone or beside')
    if min(arguments.repeats, arguments.waves) < 1:
        parser.error("--repeats and --waves take a number from 1 up")
    enter_namespaces()
    report(*measure(arguments.cases or ["lone", "beside"], arguments.repeats, arguments.waves))


if __name__ == "__main__":
    main()
