"""Deadlines met on real Open vSwitch among competing rough jobs, as root: python -m benchmarks.deadlines

docs/measurements.md describes the jobs.
"""

from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Annotated

import typer

from benchmarks.competing.runs import LAYOUT, LINK_BPS, Run, emulate_all
from corba.cli.output import make_table, plain_console
from corba.cli.running import make_app, run_app
from corba.errors import CorbaError
from mininet_scripts.competing import Conduct
from mininet_scripts.jobs import Mix, make_due_jobs, make_jobs

_DUE_JOBS = 16
_OURS = "with deadlines"

app = make_app("Count the deadlines that are met on real Open vSwitch, among rough jobs. Needs root.")


def plan_runs(seed: int, span_s: float, *, with_controls: bool) -> dict[str, Run]:
    """The same jobs, by how they register. Those with deadlines come first in each."""
    due = make_due_jobs(LAYOUT.hosts, _DUE_JOBS, span_s, LINK_BPS, seed)
    jobs = due + make_jobs(LAYOUT.hosts, Mix(4, 16, span_s), seed, rough=True)
    plain, options = [replace(job, deadline_s=None) for job in jobs], {"enforcement": "auto"}
    controls = {
        "with none": Run(f"plain-{seed}", plain, Conduct(), options),
        "unregistered": Run(f"unregistered-{seed}", plain, Conduct(registered=False), {}),
    }
    return {_OURS: Run(f"deadlines-{seed}", jobs, Conduct(), options)} | (controls if with_controls else {})


@app.command()
def main(
    seeds: Annotated[list[int] | None, typer.Argument(metavar="[SEED]...", help="0, 1 and 2 by default.")] = None,
    span_s: Annotated[float, typer.Option("--span", min=0, help="The seconds within which all jobs arrive.")] = 45.0,
    controls: Annotated[bool, typer.Option(help="Also run the same jobs with no deadlines, and unregistered.")] = True,
    at_once: Annotated[int, typer.Option("--jobs", min=1, help="How many emulations run at once.")] = 1,
    logs: Annotated[Path | None, typer.Option(metavar="FOLDER", help="Keep the controller's log of each run.")] = None,
) -> None:
    """Print how many of the promised deadlines were met, and how many would have been without a promise."""
    if logs:
        logs.mkdir(parents=True, exist_ok=True)
    planned = [plan_runs(seed, span_s, with_controls=controls) for seed in dict.fromkeys(seeds or range(3))]
    runs = [run for by_way in planned for run in by_way.values()]
    times = {run.name: outcome.times for run, outcome in emulate_all(runs, at_once, logs)}
    if failed := [run.name for run in runs if run.name not in times]:
        raise CorbaError(f"these runs failed: {', '.join(failed)}")
    asked_s = [job.deadline_s for by_way in planned for job in by_way[_OURS].jobs[:_DUE_JOBS]]
    promised_s = [each.promised_s or 0.0 for by_way in planned for each in times[by_way[_OURS].name][:_DUE_JOBS]]
    rows = []
    for way in planned[0]:
        due_s = [each.time_s for by_way in planned for each in times[by_way[way].name][:_DUE_JOBS]]
        others_s = [each.time_s for by_way in planned for each in times[by_way[way].name][_DUE_JOBS:]]
        used = sorted(time_s / deadline_s for time_s, deadline_s in zip(due_s, promised_s, strict=True))
        met, worst = sum(part <= 1 for part in used), " ".join(f"{part:.2f}" for part in used[-5:])
        rows.append([way, f"{met} of {len(used)}", worst, f"{fmean(others_s):.2f} s"])
    headings = ["jobs", "met", "worst times over deadlines", "the others' mean"]
    plain_console().print(make_table(headings, rows, left=["jobs"], ruled=False))
    refused = sum(first != last for first, last in zip(asked_s, promised_s, strict=True))
    print(f"{refused} were refused at first, and took the earliest that could be promised.")


if __name__ == "__main__":
    run_app(app)
