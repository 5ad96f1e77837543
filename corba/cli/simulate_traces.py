"""The commands that run a trace: simulate trace and simulate compare."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from corba.cli.options import (
    AlgorithmOption,
    AlgorithmsOption,
    CapacityOption,
    CapacityUnitOption,
    CsvOption,
    HostsOption,
    JsonOption,
    NetworkOption,
    PoliciesOption,
    PolicyOption,
    SeedOption,
    a_picture,
    read_given_network,
)
from corba.cli.output import counting
from corba.cli.running import warn
from corba.cli.timelines import TimelineOption, write_timelines
from corba.scheduling.algorithms import DEFAULT_ALGORITHM, Options
from corba.scheduling.policy import DEFAULT_POLICY
from corba.simulation.engine.events import Outcome, Simulation
from corba.simulation.engine.network import Settings, default_interval_s
from corba.simulation.reports import Row, write_csv
from corba.simulation.traces import hindsight, read_trace
from corba.simulation.traces.comparison import GROUPINGS, Contender, by_group, redealt, summary
from corba.simulation.traces.model import Trace
from corba.simulation.traces.replay import Variation, cct_statistics, coflow_rows, endpoints, replay
from corba.simulation.traces.timeline import Timeline
from topology.model import Network
from topology.text.choices import check_choice
from topology.text.decoding import name_of
from topology.text.places import printable

_COMPARED_POLICIES = DEFAULT_POLICY, "varys", "sincronia", "aalo"
TraceArgument = Annotated[
    str, typer.Argument(metavar="FILE", help="A coflow-benchmark or Sincronia trace, a table of timed flows, or -.")
]
CountLocalOption = Annotated[
    bool, typer.Option("--count-local", help="Send a flow from a host to itself out and back, as CoflowSim does.")
]
HideSizesOption = Annotated[
    bool, typer.Option("--hide-sizes", help="Show the policy only what each flow has sent, and whether it ended.")
]
DeadlinesOption = Annotated[
    float | None, typer.Option(metavar="X", help="Give each coflow a deadline of 1 to 1 + X times its time alone.")
]
LoadOption = Annotated[float, typer.Option(metavar="X", help="Let the coflows arrive X times as fast.")]
SkipOption = Annotated[int, typer.Option(metavar="N", min=0, help="Leave out the first N coflows.")]
CountOption = Annotated[int | None, typer.Option(metavar="N", min=1, help="Run only N coflows.")]
IntervalOption = Annotated[
    float | None,
    typer.Option(
        metavar="SECONDS",
        help="How often rates are revised while no coflow arrives or ends.",
        show_default="1, or less beside a policy of your own",
    ),
]
ExactOption = Annotated[
    bool, typer.Option("--exact", help="Even in a crowd, ask the policy about every coflow at every event. It is slow.")
]


class _Run(NamedTuple):
    trace: Trace
    settings: Settings
    timeline: Timeline | None = None


def trace(
    file: TraceArgument,
    network: NetworkOption,
    policy: PolicyOption = DEFAULT_POLICY,
    classes: Annotated[
        int | None, typer.Option(metavar="N", help="Carry the policy's order in N priority classes, in place of rates.")
    ] = None,
    algorithm: AlgorithmOption = DEFAULT_ALGORITHM,
    count_local: CountLocalOption = False,
    hide_sizes: HideSizesOption = False,
    deadlines: DeadlinesOption = None,
    load: LoadOption = 1.0,
    capacity: CapacityOption = None,
    capacity_unit: CapacityUnitOption = None,
    hosts: HostsOption = None,
    skip: SkipOption = 0,
    count: CountOption = None,
    interval: IntervalOption = None,
    exact: ExactOption = False,
    seed: SeedOption = 0,
    timeline: TimelineOption = None,
    csv: CsvOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run a trace on a network, with the trace's ports spread over its hosts."""
    from corba.cli.simulation_tables import print_replay

    settings = Settings(policy, algorithm, Options(seed), interval or 0.0, hide_sizes, classes, exact)
    variation, recorded = Variation(load, deadlines), Timeline() if timeline else None
    traced, fabric = read_trace(file).slice(skip, count), read_given_network(network, capacity, capacity_unit, hosts)
    if interval is None:
        settings = replace(settings, interval_s=default_interval_s([policy], traced.coflows, fabric.available_bps))
    [outcomes] = _replays([_Run(traced, settings, recorded)], fabric, count_local, variation)
    rows = coflow_rows(outcomes)
    scheduler = {"policy": policy, "algorithm": algorithm, "hide_sizes": hide_sizes}
    scheduler |= {"classes": classes} if classes else {}
    print_replay(scheduler, cct_statistics(outcomes), rows, as_json)
    if csv:
        write_csv(csv, rows)
    if timeline and recorded:
        write_timelines({policy: recorded}, timeline)


def compare(
    file: TraceArgument,
    network: NetworkOption,
    policy: PoliciesOption = None,
    algorithm: AlgorithmsOption = None,
    classes: Annotated[
        list[int] | None,
        typer.Option(metavar="N", help="Add rows for N priority classes in place of rates; repeat it for more."),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", dir_okay=False, callback=a_picture, help="Draw the CCTs, also by size and width."),
    ] = None,
    runs: Annotated[
        int, typer.Option(metavar="N", min=1, max=100_000, help="Repeat with new seeds, for 95% confidence intervals.")
    ] = 1,
    same_arrivals: Annotated[
        bool, typer.Option("--same-arrivals", help="In later runs, do not deal the coflows anew to the arrival times.")
    ] = False,
    by: Annotated[
        list[str] | None,
        typer.Option(metavar="size|width", help="Also give the figures by the coflows' size or width."),
    ] = None,
    count_local: CountLocalOption = False,
    hide_sizes: HideSizesOption = False,
    deadlines: DeadlinesOption = None,
    load: LoadOption = 1.0,
    capacity: CapacityOption = None,
    capacity_unit: CapacityUnitOption = None,
    hosts: HostsOption = None,
    skip: SkipOption = 0,
    count: CountOption = None,
    interval: IntervalOption = None,
    exact: ExactOption = False,
    seed: SeedOption = 0,
    timeline: TimelineOption = None,
    csv: CsvOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run a trace under each policy with each algorithm, and set their figures side by side.

    The policies are smallest-first, varys, sincronia and aalo, unless some are named. Given corba history, it sets what
    happened beside a simulation of the same coflows with no scheduler.
    """
    from corba.cli.simulation_tables import print_comparison

    for grouping in by or ():
        check_choice(grouping, GROUPINGS, "grouping", "--by")
    algorithms, variation = algorithm or [DEFAULT_ALGORITHM], Variation(load, deadlines)
    crossed = dict.fromkeys(product(policy or _COMPARED_POLICIES, algorithms, [None, *(classes or [])]))
    compared = [Settings(one, other, Options(seed), interval or 0.0, hide_sizes, n, exact) for one, other, n in crossed]
    traced, fabric = read_trace(file).slice(skip, count), read_given_network(network, capacity, capacity_unit, hosts)
    if interval is None:
        interval = default_interval_s(policy or (), traced.coflows, fabric.available_bps)
    is_history = any(coflow.name in traced.measured_s for coflow in traced.coflows)
    if is_history and variation != Variation():
        warn("--load and --deadlines change the coflows, so what was measured of them is left out")
        is_history = False
    if is_history:
        traced, same_arrivals = hindsight.without_deadlines(traced), True
        compared = compared if policy or classes or algorithms[1:] or timeline else []

    traces = [traced if same_arrivals or not number else redealt(traced, seed + number) for number in range(runs)]
    timelines = [Timeline() if timeline else None for _ in compared]
    planned = [
        _Run(each, replace(settings, options=Options(seed + number), interval_s=interval), None if number else recorded)
        for settings, recorded in zip(compared, timelines, strict=True)
        for number, each in enumerate(traces)
    ]
    hashings = [_Run(traced, each) for each in hindsight.unscheduled(seed, interval)] if is_history else []
    replays = _replays(planned + hashings, fabric, count_local, variation)
    replays = [hindsight.only_measured(traced, each) for each in replays] if is_history else replays
    contenders = [
        Contender(*_names(settings, algorithms), replays[number * runs :][:runs])
        for number, settings in enumerate(compared)
    ]
    recordings = {each.label: recorded for each, recorded in zip(contenders, timelines, strict=True) if recorded}
    if is_history:
        contenders = [*hindsight.contenders(traced, replays[len(planned) :], runs), *contenders]

    shown = ["policy", *["algorithm"] * (len(algorithms) > 1), *["source"] * is_history, *["classes"] * bool(classes)]
    rows, groups = _figures(contenders, shown)
    asked = [row for grouping in dict.fromkeys(by or ()) for row in groups[grouping]]
    scheduler: dict[str, Any] = {"algorithm": None if algorithms[1:] else algorithms[0], "hide_sizes": hide_sizes}
    scheduler |= {"runs": runs, "same_arrivals": same_arrivals} if runs > 1 else {}
    print_comparison(scheduler, rows, groups, list(dict.fromkeys(by or ())), as_json)
    if csv:
        write_csv(csv, rows + asked)
    if plot:
        from corba.simulation.traces.plots import plot_comparison  # imports Matplotlib

        plot_comparison(contenders, printable(f"{Path(name_of(file)).name} on {network}"), plot)
    write_timelines(recordings, timeline or [])


def _names(settings: Settings, algorithms: Sequence[str]) -> tuple[str, dict[str, Any]]:
    from corba.cli.simulation_tables import name_of_classes

    words = [
        settings.policy,
        algorithms[1:] and settings.algorithm,
        settings.classes and name_of_classes(settings.classes),
    ]
    keys = {"policy": settings.policy, "algorithm": settings.algorithm, "classes": settings.classes}
    return ", ".join(str(word) for word in words if word), keys | {"source": "simulated"}


def _figures(contenders: Sequence[Contender], shown: Sequence[str]) -> tuple[list[Row], dict[str, list[Row]]]:
    """A row for each contender; and by grouping, one for each group and contender. Ratios are to the first."""

    def row(contender: Contender, figures: Row) -> Row:
        return {key: contender.keys.get(key) for key in shown} | dict(figures) | dict.fromkeys(contender.unknown)

    base, groups = contenders[0].runs, {}
    for grouping in GROUPINGS:
        rows = [row(each, figures) for each in contenders for figures in by_group(grouping, each.runs, base)]
        groups[grouping] = sorted(rows, key=lambda each: each["from"])
    return [row(each, summary(each.runs, base)) for each in contenders], groups


def _replays(runs: Sequence[_Run], fabric: Network, count_local: bool, variation: Variation) -> list[list[Outcome]]:
    """Each run's outcomes. All are of the same coflows."""
    traced, replays = runs[0].trace, list[list[Outcome]]()
    if traced.missing:
        warn(f"the trace has {traced.missing} fewer coflows than its first line says")
    if not traced.nodes and traced.ports > len(endpoints(fabric)):
        warn(f"the trace has {traced.ports} ports and the network {len(endpoints(fabric))} hosts, so ports share hosts")
    with counting("Coflows") as report:

        def watch(simulation: Simulation) -> None:
            report(len(replays) * len(traced.coflows) + simulation.ended, len(runs) * len(traced.coflows))
            if timeline := runs[len(replays)].timeline:
                timeline.watch(simulation)

        for trace, settings, timeline in runs:
            settings = replace(settings, is_exact=True) if timeline else settings
            replays.append(replay(trace, fabric, settings, count_local, watch, variation))
            if timeline:
                timeline.close(replays[-1])
    return replays
