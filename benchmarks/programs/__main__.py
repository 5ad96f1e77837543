"""Times of Open MPI, Dask and rsync with CORBA_JOB, over their times with no agent and no classes. It needs root."""

import multiprocessing
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from statistics import fmean
from typing import Annotated

import typer

from benchmarks.programs.kinds import KINDS
from benchmarks.programs.trial import LARGE_BYTES, NETWORK, SMALL_BYTES, Outcome, credited_bytes, run_trial
from corba.cli.output import make_table, plain_console
from corba.cli.running import make_app, run_app
from corba.errors import CorbaError
from mininet_scripts.layout import Layout
from mininet_scripts.namespaces import enter_namespaces
from topology.errors import InputError

LAYOUT = Layout(NETWORK)
LONE_RUNS = 6  # one run's time varies by a tenth, with us or without
app = make_app(__doc__)


def emulate(kind: str, routers: bool, enforcement: str, arrival_s: float) -> tuple[dict[str, Outcome], Counter[str]]:
    from mininet_scripts.emulation import Emulation

    enter_namespaces()
    is_named = enforcement != "none"
    agents = LAYOUT.hosts if is_named else ()
    with Emulation(LAYOUT, options={"enforcement": enforcement}, routers=routers, agents=agents) as emulation:
        outcomes = run_trial(emulation, kind, is_named=is_named, arrival_s=arrival_s, lone_runs=LONE_RUNS)
        return outcomes, credited_bytes(emulation)


def emulate_apart(*arguments: object) -> tuple[dict[str, Outcome], Counter[str]]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(emulate, *arguments).result()


@app.command()
def main(
    kinds: Annotated[list[str] | None, typer.Argument(metavar="[PROGRAM]...", help=f"Of {', '.join(KINDS)}.")] = None,
    runs: Annotated[int, typer.Option(min=1, help="The small job arrives a second later in each.")] = 3,
    routers: Annotated[bool, typer.Option("--routers", help="Use plain routers, and no OpenFlow.")] = False,
    enforcement: Annotated[str, typer.Option(metavar="WAY", help="The controller's key.")] = "priorities",
) -> None:
    """Print each program's mean ratios, with their ranges, and the bytes credited over the payload."""
    if unknown := [kind for kind in kinds or () if kind not in KINDS]:
        raise InputError("program", f'there is no "{unknown[0]}"; choose from {", ".join(KINDS)}')
    rows, pairs = [], len(LAYOUT.hosts) * (len(LAYOUT.hosts) - 1)
    for kind in kinds or KINDS:
        figures: list[list[float]] = []
        for run in range(runs):
            (ours, credited), (plain, _) = (emulate_apart(kind, routers, way, 3 + run) for way in (enforcement, "none"))
            if any(ours[job].result != plain[job].result for job in ours):
                raise CorbaError(f"{kind} gave other results with the variable than without")
            times = (f"{job} {ours[job].time_s:.2f} s and {plain[job].time_s:.2f} s" for job in ours)
            print(f"{kind}, with and without: {'; '.join(times)}", file=sys.stderr)
            small_bytes = (LONE_RUNS + 1) * SMALL_BYTES * pairs
            shares = credited["small"] / small_bytes, credited["large"] / (LARGE_BYTES * pairs)
            figures.append([*(ours[job].time_s / plain[job].time_s for job in ("small", "large", "lone")), *shares])
        columns = zip(*figures, strict=True)
        rows.append([kind, *(f"{fmean(each):.2f} ({min(each):.2f}-{max(each):.2f})" for each in columns)])
    headings = ["program", "small", "large", "lone", "small's bytes", "large's bytes"]
    plain_console().print(make_table(headings, rows, left=["program"], ruled=False))


if __name__ == "__main__":
    run_app(app)
