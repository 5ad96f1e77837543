"""Mean time of competing jobs, over that of the same jobs unregistered, as root: python -m benchmarks.competing

docs/measurements.md describes the jobs and the cases.
"""

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from statistics import fmean, median
from typing import Annotated, Any

import typer

from benchmarks.competing.runs import LAYOUT, Outcome, Run, Setting, emulate_all, read_controls, save_control
from corba.cli.options import JsonOption
from corba.cli.output import make_table, plain_console, print_json
from corba.cli.running import make_app
from corba.errors import CorbaError
from mininet_scripts.competing import Conduct
from mininet_scripts.jobs import Mix, at_length, at_size, make_jobs
from topology.errors import InputError
from topology.units import format_size

MIXES = {"busy": Mix(4, 16, 14), "light": Mix(2, 8, 21), "lone": Mix(1, 0, 0), "lone-small": Mix(0, 1, 0)}


@dataclass(frozen=True)
class Case:
    mix: str
    target: float
    rough: bool = False
    conduct: Conduct = field(default_factory=Conduct)
    enforcement: str = "auto"
    length: float = 1.0
    setting: Setting = field(default_factory=Setting)


CASES = {
    "exact": Case("busy", 0.65, conduct=Conduct(reads_eta=True)),
    "rough": Case("busy", 0.70, rough=True),
    "unknown": Case("busy", 0.80, rough=True, conduct=Conduct(knows_sizes=False)),
    "bbr": Case("busy", 0.70, conduct=Conduct(reads_eta=True, congestion_control="bbr")),
    "meters-busy": Case("busy", 1.05, rough=True, enforcement="meters"),
    "meters-light": Case("light", 1.05, rough=True, enforcement="meters"),
    "lone-exact": Case("lone", 1.05, conduct=Conduct(reads_eta=True)),
    "lone-rough": Case("lone", 1.05, rough=True),
    "lone-small-exact": Case("lone-small", 1.05),
    "lone-small-rough": Case("lone-small", 1.05, rough=True),
    "short": Case("busy", 1.0, length=0.1),
    "lone-short": Case("lone", 1.05, length=0.1),
}
_BY_CLASS = {"exact": 0.60, "rough": 0.70, "unknown": 0.75}
for _name, _target in (_BY_CLASS | {"short": 0.75, "lone-short": 1.05}).items():
    _case = CASES[f"priorities-{_name}"] = replace(CASES[_name], target=_target, enforcement="priorities")
    if _name in _BY_CLASS:
        CASES[f"priorities-{_name}-bbr"] = replace(_case, conduct=replace(_case.conduct, congestion_control="bbr"))
for _prefix, _setting, _targets in [
    ("agents", Setting(agent_step=1), {"exact": 0.50, "short": 0.70, "rough": 0.70}),
    ("routers", Setting(True, 1), {"exact": 0.65, "rough": 0.72, "unknown": 0.72, "short": 0.70}),
    ("fast-routers", Setting(True, 1, speed=10), {"exact": 0.65, "rough": 0.72, "unknown": 0.72}),
    ("half-routers", Setting(True, 2), {"exact": 1.0, "rough": 1.0, "unknown": 1.0}),
    ("variable", Setting(agent_step=1, is_plain=True), {"rough": 0.75}),
    ("variable-routers", Setting(True, 1, is_plain=True), {"rough": 0.75}),
]:
    for _name, _target in _targets.items():
        _case = CASES[f"{_prefix}-{_name}"] = replace(CASES[f"priorities-{_name}"], target=_target, setting=_setting)
        if _name == "exact" and _prefix in ("agents", "routers"):
            CASES[f"{_prefix}-exact-bbr"] = replace(_case, conduct=replace(_case.conduct, congestion_control="bbr"))


def plan_runs(
    name: str,
    seed: int,
    options: Mapping[str, str],
    *,
    completes: bool = True,
    waits: bool = True,
    is_stock: bool = False,
    length: float | None = None,
) -> tuple[Run, Run]:
    """A case's run and its control. Controls are named by what they send, so that a saved one fits or is not found."""
    case = CASES[name]
    jobs = at_length(make_jobs(LAYOUT.hosts, MIXES[case.mix], seed, rough=case.rough), length or case.length)
    jobs, tcp = at_size(jobs, case.setting.speed), case.conduct.congestion_control
    sent = [
        (job.arrival_s, [(flow.src, flow.dst, flow.size_bytes) for flow in job.flows], list(map(asdict, job.delays)))
        for job in jobs
    ]
    digest = hashlib.sha256(json.dumps(sent).encode()).hexdigest()[:8]
    control = f"control-{case.mix}-{'rough' if case.rough else 'exact'}-{tcp}-{seed}-{digest}" + "-stock" * is_stock
    control += "-routers" * case.setting.routers + "-plain" * case.setting.is_plain
    plain = {"enforcement": "none"} if case.setting.routers else {}  # so that their ports have no classes
    conduct = replace(case.conduct, completes=completes, waits=waits)
    return (
        Run(f"{name}-{seed}", jobs, conduct, {"enforcement": case.enforcement, **options}, is_stock, case.setting),
        Run(
            control,
            jobs,
            Conduct(registered=False, congestion_control=tcp),
            plain,
            is_stock,
            replace(case.setting, agent_step=0),
        ),
    )


def compare(run: Run, ours: Outcome, control: Outcome) -> dict[str, Any]:
    jobs = [
        {"name": job.name, "arrival_s": job.arrival_s, "bytes": job.size_bytes, "unregistered_s": plain.time_s}
        | asdict(registered)
        for job, registered, plain in zip(run.jobs, ours.times, control.times, strict=True)
    ]
    return {
        "ratio": ours.mean_s / control.mean_s,
        "mean_s": ours.mean_s,
        "unregistered_mean_s": control.mean_s,
        "cores": ours.cores,
        "machine_busy": ours.machine_busy,
        "jobs": jobs,
    }


def summarize(name: str, by_seed: Mapping[int, dict[str, Any]]) -> dict[str, Any]:
    """The seeds' mean ratio, and the median error of all their forecasts. A missing forecast is infinitely wrong."""
    errors = [
        math.inf if job["eta_s"] is None else abs(job["eta_s"] / job["left_s"] - 1)
        for result in by_seed.values()
        for job in result["jobs"]
        if job["left_s"]
    ]
    eta_error = median(errors or [math.inf])
    return {
        "case": name,
        "ratio": fmean(result["ratio"] for result in by_seed.values()),
        "target": CASES[name].target,
        "eta_error": eta_error if eta_error < math.inf else None,
        "seeds": [{"seed": seed} | result for seed, result in by_seed.items()],
    }


def print_jobs(name: str, result: Mapping[str, Any]) -> None:
    keys = ["arrival_s", "registration_s", "time_s", "unregistered_s", "eta_s", "left_s"]
    rows = [
        [job["name"], format_size(job["bytes"]), *("-" if job[key] is None else f"{job[key]:.2f}" for key in keys)]
        for job in result["jobs"]
    ]
    print(f"{name}, seed {result['seed']}")
    plain_console().print(make_table(["job", "size", *keys], rows, left=["job"], ruled=False))
    print()


def print_cases(cases: Sequence[Mapping[str, Any]]) -> None:
    rows = [
        [
            case["case"],
            *(f"{fmean(seed[key] for seed in case['seeds']):.2f} s" for key in ("mean_s", "unregistered_mean_s")),
            " ".join(f"{seed['ratio']:.2f}" for seed in case["seeds"]),
            f"{case['ratio']:.2f}",
            f"{case['target']:.2f}",
            "-" if case["eta_error"] is None else f"{case['eta_error']:.0%}",
        ]
        for case in cases
    ]
    headings = ["case", "registered", "unregistered", "by seed", "ratio", "target", "eta error"]
    plain_console().print(make_table(headings, rows, left=["case"], ruled=False))


app = make_app("Time competing jobs over real TCP, registered and not. Needs root.")


@app.command()
def main(
    names: Annotated[list[str] | None, typer.Argument(metavar="[CASE]...", help=f"Of {', '.join(CASES)}.")] = None,
    seeds: Annotated[str, typer.Option(metavar="LIST", help="The seeds, with commas between them.")] = "0,1,2",
    keys: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="A key of the controller; may be repeated.")
    ] = None,
    length: Annotated[
        float | None, typer.Option(min=0.001, help="Multiply sizes and times by this, in place of the case's own.")
    ] = None,
    complete: Annotated[bool, typer.Option(help="Whether a job tells the controller of its end.")] = True,
    wait: Annotated[bool, typer.Option(help="Whether a job waits for the answer before it sends.")] = True,
    stock: Annotated[bool, typer.Option("--stock", help="Keep Open vSwitch's own small send buffer.")] = False,
    controls: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Reuse the unregistered runs saved here, and add new ones.")
    ] = None,
    only_controls: Annotated[bool, typer.Option("--only-controls", help="Make only the unregistered runs.")] = False,
    at_once: Annotated[int, typer.Option("--jobs", min=1, help="How many emulations run at once.")] = 1,
    each: Annotated[bool, typer.Option("--each", help="Show each job's times.")] = False,
    logs: Annotated[Path | None, typer.Option(metavar="FOLDER", help="Keep the controller's log of each run.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Print each case's mean job time over that of the same jobs unregistered."""
    names = names or list(CASES)
    if unknown := [name for name in names if name not in CASES]:
        raise InputError("case", f'there is no "{unknown[0]}"; choose from {", ".join(CASES)}')
    if not all(word.strip().isdecimal() for word in seeds.split(",")):
        raise InputError("--seeds", f'"{seeds}" is not a list such as 0,1,2')
    if malformed := [key for key in keys or () if "=" not in key]:
        raise InputError("--set", f'"{malformed[0]}" has no value; write it as in lending=false')
    if controls and not controls.parent.is_dir():
        raise InputError("--controls", f"there is no folder {controls.parent}")
    if logs:
        logs.mkdir(parents=True, exist_ok=True)
    options = dict(key.split("=", 1) for key in keys or ())
    pairs = {
        (name, seed): plan_runs(name, seed, options, completes=complete, waits=wait, is_stock=stock, length=length)
        for seed in map(int, seeds.split(","))
        for name in names
    }
    outcomes = read_controls(controls)
    wanted = {run.name: run for pair in pairs.values() for run in pair[only_controls:] if run.name not in outcomes}
    for run, outcome in emulate_all(list(wanted.values()), at_once, logs):
        outcomes[run.name] = outcome
        if controls and not run.conduct.registered:
            save_control(controls, run.name, outcome)

    results: dict[str, dict[int, dict[str, Any]]] = {}
    for (name, seed), (run, control) in pairs.items():
        if run.name in outcomes and control.name in outcomes:
            results.setdefault(name, {})[seed] = compare(run, outcomes[run.name], outcomes[control.name])
    cases = [summarize(name, by_seed) for name, by_seed in results.items()]
    if as_json:
        print_json({"cases": cases})
    elif cases:
        for case in cases if each else ():
            for result in case["seeds"]:
                print_jobs(case["case"], result)
        print_cases(cases)
    if failed := [name for name in wanted if name not in outcomes]:
        raise CorbaError(f"these runs failed, and are left out: {', '.join(failed)}")
