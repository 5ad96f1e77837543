"""The commands that run a trace: simulate trace and simulate compare."""

from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Annotated

import typer

from corba.cli.options import (
    AlgorithmOption,
    CapacityOption,
    CapacityUnitOption,
    CsvOption,
    HostsOption,
    IntervalOption,
    JsonOption,
    PolicyOption,
    SeedOption,
    a_picture,
    read_given_network,
)
from corba.cli.output import counting
from corba.cli.running import warn
from corba.scheduling.algorithms import DEFAULT_ALGORITHM, Options
from corba.scheduling.policy import DEFAULT_POLICY, POLICIES
from corba.simulation.engine.events import Outcome, Simulation
from corba.simulation.engine.network import Settings
from corba.simulation.reports import write_csv
from corba.simulation.traces import hindsight, read_trace
from corba.simulation.traces.model import Trace
from corba.simulation.traces.replay import Variation, cct_statistics, coflow_rows, endpoints, replay
from topology.model import Network
from topology.text.decoding import name_of
from topology.text.places import printable

_UNSCHEDULED, _HAPPENED = "unscheduled", "as it happened"
_COMPARED_POLICIES = DEFAULT_POLICY, "varys", "sincronia", "aalo"
TraceArgument = Annotated[
    str, typer.Argument(metavar="FILE", help="A coflow-benchmark or Sincronia trace, a table of timed flows, or -.")
]
NetworkOption = Annotated[
    str, typer.Option("--network", metavar="NETWORK", help="A network file, or a generator such as switch:ports=150.")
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
    interval: IntervalOption = Settings.interval_s,
    seed: SeedOption = 0,
    csv: CsvOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run a trace on a network, with the trace's ports spread over its hosts."""
    from corba.cli.simulation_tables import print_replay

    settings = Settings(policy, algorithm, Options(seed), interval, hide_sizes, classes)
    variation = Variation(load, deadlines)
    traced, fabric = read_trace(file).slice(skip, count), read_given_network(network, capacity, capacity_unit, hosts)
    [outcomes] = _replays(traced, fabric, [settings], count_local, variation)
    rows = coflow_rows(outcomes)
    scheduler = {"policy": policy, "algorithm": algorithm, "hide_sizes": hide_sizes}
    scheduler |= {"classes": classes} if classes else {}
    print_replay(scheduler, cct_statistics(outcomes), rows, as_json)
    if csv:
        write_csv(csv, rows)


def compare(
    file: TraceArgument,
    network: NetworkOption,
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help=f"Repeat it for each of {', '.join(POLICIES)} to compare.",
            show_default=", ".join(_COMPARED_POLICIES),
        ),
    ] = None,
    classes: Annotated[
        list[int] | None,
        typer.Option(metavar="N", help="Add rows for N priority classes in place of rates; repeat it for more."),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", dir_okay=False, callback=a_picture, help="Draw the CCTs' distribution."),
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
    interval: IntervalOption = Settings.interval_s,
    seed: SeedOption = 0,
    csv: CsvOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run a trace under several policies or numbers of classes, and set their figures side by side.

    Given corba history, it sets what happened beside a simulation of the same coflows with no scheduler.
    """
    from corba.cli.simulation_tables import name_of_classes, print_comparison

    pairs, variation = product(policy or _COMPARED_POLICIES, [None, *(classes or [])]), Variation(load, deadlines)
    compared = {
        f"{name}, {name_of_classes(number)}" if number else name: Settings(
            name, algorithm, Options(seed), interval, hide_sizes, number
        )
        for name, number in pairs
    }
    traced, fabric = read_trace(file).slice(skip, count), read_given_network(network, capacity, capacity_unit, hosts)
    is_history = any(coflow.name in traced.measured_s for coflow in traced.coflows)
    if is_history and variation != Variation():
        warn("--load and --deadlines change the coflows, so what was measured of them is left out")
        is_history = False
    if is_history:
        hashings = hindsight.unscheduled(seed, interval)
        outcomes = _with_hindsight(traced, fabric, hashings, compared if policy or classes else {}, count_local)
    else:
        outcomes = dict(
            zip(compared, _replays(traced, fabric, [*compared.values()], count_local, variation), strict=True)
        )
    rows = []
    for label, each in outcomes.items():
        settings = compared.get(label)
        row: dict[str, object] = {"policy": settings.policy if settings else label}
        row |= {"source": "measured" if label == _HAPPENED else "simulated"} if is_history else {}
        row |= {"classes": settings and settings.classes} if classes else {}
        # A history does not say how long each would have taken alone on the routes that it had.
        unknown = dict.fromkeys(["mean_alone_s", "worst_slowdown"] if label == _HAPPENED else [])
        rows.append(row | cct_statistics(each) | unknown)
    print_comparison({"algorithm": algorithm, "hide_sizes": hide_sizes}, rows, as_json)
    if csv:
        write_csv(csv, rows)
    if plot:
        from corba.simulation.traces.plots import plot_distributions  # imports Matplotlib

        plot_distributions(outcomes, printable(f"{Path(name_of(file)).name} on {network}"), plot)


def _with_hindsight(
    traced: Trace, fabric: Network, hashings: Sequence[Settings], compared: Mapping[str, Settings], count_local: bool
) -> dict[str, list[Outcome]]:
    """The outcomes of the coflows that were measured: with no scheduler, as it happened, and under each setting."""
    settings = [*hashings, *compared.values()]
    replays = _replays(hindsight.without_deadlines(traced), fabric, settings, count_local, Variation())
    replays = [hindsight.only_measured(traced, each) for each in replays]
    return {
        _UNSCHEDULED: [outcome for each in replays[: len(hashings)] for outcome in each],
        _HAPPENED: hindsight.as_measured(traced, replays[0]),
        **dict(zip(compared, replays[len(hashings) :], strict=True)),
    }


def _replays(
    traced: Trace, fabric: Network, settings: Sequence[Settings], count_local: bool, variation: Variation
) -> list[list[Outcome]]:
    """The trace's outcomes under each of the settings."""
    count = len(traced.coflows)
    if traced.missing:
        warn(f"the trace has {traced.missing} fewer coflows than its first line says")
    if not traced.nodes and traced.ports > len(endpoints(fabric)):
        warn(f"the trace has {traced.ports} ports and the network {len(endpoints(fabric))} hosts, so ports share hosts")
    replays: list[list[Outcome]] = []
    with counting("Coflows") as report:

        def watch(run: Simulation) -> None:
            report(len(replays) * count + run.ended, len(settings) * count)

        for each in settings:
            replays.append(replay(traced, fabric, each, count_local, watch, variation))
    return replays
