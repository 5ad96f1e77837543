"""A whole trace on one switch under each policy or with hidden sizes, or on a fat-tree under each algorithm:

python -m benchmarks.trace policies|hidden|skewed|routing [FOLDER]

FOLDER holds traces/FB2010-1Hr-150-0.txt, and perhaps CoflowSim's results as coflowsim/SEBF.csv and so on, with the
columns coflow_id, arrival_ms, cct_ms and isolation_bound_ms. Without it, a trace of the same kind is generated.
`skewed` is `hidden` after each flow's size is multiplied by a lognormal factor; a coflow keeps its total.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.routing_bound import least_mean_cct_s
from corba.cli.output import make_table, plain_console
from corba.scheduling.policy import POLICIES
from corba.simulation.traces import read_trace
from corba.simulation.traces.port_lines import MB
from topology.reading import read_network

SWITCH = "switch:ports=150,capacity=1048576000"
FAT_TREE = "fattree:k=6,alpha=3,capacity=1048576000"  # 162 hosts, with racks oversubscribed 3 to 1
SIZES = {"known sizes": [], "hidden sizes": ["--hide-sizes"], "fair": ["--policy", "fair"]}
SETTINGS = {
    **{
        what: {name: ["--network", SWITCH, "--count-local", *flags] for name, flags in SIZES.items()}
        for what in ("hidden", "skewed")
    },
    "policies": {name: ["--network", SWITCH, "--count-local", "--policy", name] for name in POLICIES},
    "routing": {name: ["--network", FAT_TREE, "--algorithm", name] for name in ("ecmp", "corba-fast", "corba-plus")},
}
HEADINGS = ["scheduler", "mean s", "of first", "median s", "p95 s", "p99 s", "alone s", "worst slowdown"]
HEADINGS += ["10% quicker than first", "10% slower", "wall s", "CPU s", "peak MiB"]


def generate(path: Path, coflows: int = 300, ports: int = 150) -> None:
    """Shuffles whose widths and sizes have heavy tails."""
    rng = np.random.default_rng(0)
    lines = [f"{ports} {coflows}"]
    for number, arrival_ms in enumerate(np.cumsum(rng.exponential(7000, coflows))):
        mappers, reducers = (rng.permutation(ports)[: int(ports ** rng.random())] for _ in range(2))
        sizes = [f"{port}:{len(mappers) * rng.lognormal(0, 1) * 10 ** (number % 3):.1f}" for port in reducers]
        lines.append(" ".join(map(str, [number, int(arrival_ms), len(mappers), *mappers, len(reducers), *sizes])))
    path.write_text("\n".join(lines))


def skew(source: Path, path: Path) -> None:
    """Write the trace flow by flow. A coflow whose flows are all of one size flatters a scheduler that guesses."""
    trace, rng = read_trace(source), np.random.default_rng(0)
    lines = [f"{trace.ports} {len(trace.coflows)}"]
    for coflow in trace.coflows:
        weight = coflow.bits * rng.lognormal(0, 1, len(coflow.bits))
        size_mb = weight / weight.sum() * coflow.bits.sum() / (8 * MB)
        flows = [f"{src} {dst} {mb:.6g}" for src, dst, mb in zip(coflow.src, coflow.dst, size_mb, strict=True)]
        counts = len(flows), len(set(coflow.src)), len(set(coflow.dst))
        lines.append(" ".join(map(str, [coflow.name, round(coflow.arrival_s * 1000), *counts, *flows])))
    path.write_text("\n".join(lines))


def simulate(trace: Path, flags: list[str]) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Each coflow's CCT and its time alone, and what the whole command cost."""
    command = [str(Path(sys.executable).with_name("corba")), "simulate", "trace", str(trace), "--json", *flags]
    subprocess.run([*command, "--count", "20"], check=True, stdout=subprocess.DEVNULL)  # compiles, on a first run
    started_s = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        assert process.stdout
        coflows = json.load(process.stdout)["coflows"]
        usage = os.wait4(process.pid, 0)[2]
    cost = [time.perf_counter() - started_s, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024]
    cct_s, alone_s = np.array([(coflow["cct_s"], coflow["alone_s"]) for coflow in coflows]).T
    return cct_s, alone_s, [f"{figure:.1f}" for figure in cost]


def figures(cct_s: np.ndarray, alone_s: np.ndarray, first_s: np.ndarray) -> list[str]:
    slowdown = cct_s[alone_s > 0] / alone_s[alone_s > 0]
    times = [cct_s.mean(), cct_s.mean() / first_s.mean(), *np.percentile(cct_s, [50, 95, 99]), alone_s.mean()]
    counts = [(cct_s < 0.9 * first_s).sum(), (cct_s > 1.1 * first_s).sum()]
    return [*(f"{figure:,.3f}" for figure in [*times, slowdown.max()]), *map(str, counts)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=SETTINGS)
    parser.add_argument("folder", nargs="?", type=Path)
    arguments = parser.parse_args()
    results, theirs = {}, {}
    if arguments.folder and arguments.what == "policies":
        for path in sorted(arguments.folder.glob("coflowsim/*.csv"), reverse=True):
            cct_s, alone_s = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(2, 3)).T / 1000
            theirs[f"CoflowSim {path.stem}"] = (cct_s, alone_s, [])
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.folder:
            trace = arguments.folder / "traces/FB2010-1Hr-150-0.txt"
        else:
            generate(trace := Path(scratch, "trace.txt"))
        if arguments.what == "skewed":
            skew(trace, skewed := Path(scratch, "skewed.txt"))
            trace = skewed
        results |= {name: simulate(trace, flags) for name, flags in SETTINGS[arguments.what].items()} | theirs
        if arguments.what == "routing":
            print(f"No mean can be under {least_mean_cct_s(read_trace(trace), read_network(FAT_TREE)):.2f} s")
    first_s = next(iter(results.values()))[0]
    rows = [[name, *figures(cct_s, alone_s, first_s), *cost] for name, (cct_s, alone_s, cost) in results.items()]
    plain_console().print(make_table(HEADINGS, rows, left=["scheduler"]))


if __name__ == "__main__":
    main()
