"""The runs of benchmarks.competing. Each has an emulation of its own, so that no traffic colours the next."""

import json
import os
import pickle
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from statistics import fmean

from corba.coflow import Coflow, Flow
from corba.errors import CorbaError
from mininet_scripts.competing import Conduct, JobTime, run_jobs
from mininet_scripts.jobs import Job
from mininet_scripts.layout import Layout
from mininet_scripts.namespaces import enter_namespaces
from topology.errors import InputError
from topology.generators import leaf_spine

LINK_BPS = 10e6
NETWORK = leaf_spine(leaves=4, spines=2, hosts=4, capacity_bps=LINK_BPS)
LAYOUT = Layout(NETWORK)

IDLE = "(idle)"


@dataclass(frozen=True)
class Setting:
    """What the jobs run on."""

    routers: bool = False
    agent_step: int = 0  # every nth host has an agent
    speed: int = 1  # multiplies the links' rates
    is_plain: bool = False  # the jobs are processes, which have at most CORBA_JOB


@dataclass(frozen=True)
class Run:
    """One emulation."""

    name: str
    jobs: Sequence[Job]
    conduct: Conduct
    options: Mapping[str, str]
    is_stock: bool = False  # the userspace datapath keeps its own small send buffer
    setting: Setting = field(default_factory=Setting)


@dataclass(frozen=True)
class Outcome:
    """`cores` is the processor time that each program took in a second, and `machine_busy` the share of all cores."""

    times: Sequence[JobTime]
    cores: Mapping[str, float]
    machine_busy: float

    @property
    def mean_s(self) -> float:
        return fmean(each.time_s for each in self.times)


def emulate(run: Run, logs: Path | None) -> Outcome:
    """Make the run in this process, which must be in namespaces of its own."""
    from benchmarks.competing.plain import run_plain_jobs
    from mininet_scripts.emulation import Emulation

    setting = run.setting
    emulation = Emulation(
        Layout(NETWORK, setting.speed),
        options=run.options,
        widens_buffer=not run.is_stock,
        routers=setting.routers,
        agents=LAYOUT.hosts[:: setting.agent_step] if setting.agent_step else (),
    )
    try:
        with emulation:
            # As on a network that has been up for a while, every host has spoken and the client has loaded its code.
            ring = [Flow(LAYOUT.hosts[number - 1], host, 1) for number, host in enumerate(LAYOUT.hosts)]
            emulation.send(ring, register=False).wait(30)
            emulation.client.plan(Coflow(emulation.addressed(ring[:1])))
            emulation.settle()
            started_s, before = time.monotonic(), processor_times_s()
            times = (run_plain_jobs if setting.is_plain else run_jobs)(emulation, run.jobs, run.conduct)
            wall_s = time.monotonic() - started_s
            cores = {name: (used_s - before.get(name, 0)) / wall_s for name, used_s in processor_times_s().items()}
            machine_busy = 1 - cores.pop(IDLE) / (os.cpu_count() or 1)
            return Outcome(times, {name: share for name, share in cores.items() if share >= 0.005}, machine_busy)
    finally:
        if logs:
            (logs / f"{run.name}.log").write_text(emulation.controller.log())


def processor_times_s() -> dict[str, float]:
    """What each program in our namespace has used, and how long the machine's processors have been idle."""
    ticks = Counter({IDLE: sum(map(int, Path("/proc/stat").read_text().split()[4:6]))})
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):  # it has just ended
            head, _, figures = stat.read_text().rpartition(")")
            program = "senders" if stat.parent.name == str(os.getpid()) else head.partition("(")[2]
            program = "agents" if b"corba.agent" in (stat.parent / "cmdline").read_bytes() else program
            ticks[program] += sum(map(int, figures.split()[11:15]))
    return {program: count / os.sysconf("SC_CLK_TCK") for program, count in ticks.items()}


def serve() -> None:
    """Be the child process of `emulate_apart`."""
    run, logs = pickle.load(sys.stdin.buffer)
    try:
        enter_namespaces()
        pickle.dump(emulate(run, logs), sys.stdout.buffer)
    except (CorbaError, InputError) as error:
        sys.exit(str(error))


def emulate_apart(run: Run, logs: Path | None) -> Outcome:
    command = [sys.executable, "-c", "from benchmarks.competing.runs import serve; serve()"]
    done = subprocess.run(command, input=pickle.dumps((run, logs)), capture_output=True)
    if done.returncode:
        raise CorbaError(done.stderr.decode(errors="replace").strip() or f"it ended with status {done.returncode}")
    return pickle.loads(done.stdout)


def emulate_all(runs: Sequence[Run], at_once: int, logs: Path | None) -> Iterator[tuple[Run, Outcome]]:
    """Yield the runs as they end. One that fails is reported and left out, so that the others are not lost."""
    pool = ThreadPoolExecutor(at_once)
    try:
        started = {pool.submit(emulate_apart, run, logs): run for run in runs}
        for number, future in enumerate(as_completed(started), 1):
            place = f"{number} of {len(runs)}, {started[future].name}"
            try:
                outcome = future.result()
            except CorbaError as error:
                print(f"{place} failed: {error}", file=sys.stderr)
                continue
            programs = ", ".join(f"{program} {share:.2f}" for program, share in outcome.cores.items())
            load = f"{sum(outcome.cores.values()):.2f} cores ({programs}), machine {outcome.machine_busy:.0%} busy"
            print(f"{place}: mean {outcome.mean_s:.2f} s; {load}", file=sys.stderr)
            yield started[future], outcome
    finally:
        pool.shutdown(cancel_futures=True)


def read_controls(path: Path | None) -> dict[str, Outcome]:
    if path is None or not path.exists():
        return {}
    try:
        return {
            name: Outcome(**saved | {"times": [JobTime(**each) for each in saved["times"]]})
            for name, saved in json.loads(path.read_text()).items()
        }
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(str(path), f"can't be read as saved controls ({error}); name another file") from error


def save_control(path: Path, name: str, outcome: Outcome) -> None:
    controls = read_controls(path) | {name: outcome}
    path.write_text(json.dumps({name: asdict(each) for name, each in controls.items()}, indent=1) + "\n")
