"""Printing what the simulator found."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

from corba.cli.output import make_table, plain_console, print_json
from corba.simulation.estimates import Samples, run_rows
from corba.simulation.sweep import Results
from topology.units import format_duration, format_rate

_METRICS: dict[str, tuple[str, Callable[[float], str]]] = {
    "cct_s": ("CCT", format_duration),
    "allocated_bps": ("allocated", format_rate),
    "mean_hops": ("hops", "{:.2f}".format),
    "cpu_s": ("running time", format_duration),
}
_STATISTICS = {
    "mean_cct_s": "mean CCT",
    "median_cct_s": "median",
    "p95_cct_s": "p95",
    "p99_cct_s": "p99",
    "max_cct_s": "longest",
    "mean_alone_s": "mean alone",
}


def print_sweep(results: Results, as_json: bool) -> None:
    """Each algorithm's means at each point. Only the settings that were swept get a column."""
    means = Samples(results).rows()
    if as_json:
        print_json({"means": means, "runs": run_rows(results)})
        return
    swept = [name for name in asdict(next(iter(results)).scenario) if len({row[name] for row in means}) > 1]
    metrics = {name: shown for name, shown in _METRICS.items() if name in means[0]}
    headings = [*swept, "algorithm", *(heading for heading, _ in metrics.values())]
    rows = []
    for row in means:
        figures = [show(row[name]) for name, (_, show) in metrics.items()]
        if row["ci95_cct_s"] is not None:
            figures[0] += f" ± {row['ci95_cct_s'] / row['cct_s']:.0%}"
        rows.append([*(f"{row[name]:g}" for name in swept), row["algorithm"], *figures])
    plain_console().print(make_table(headings, rows, left=["algorithm"]))


def print_replay(
    scheduler: Mapping[str, Any], statistics: Mapping[str, float], coflows: Sequence[Mapping[str, Any]], as_json: bool
) -> None:
    """Each coflow's CCT, and under them the summary, where a terminal leaves it in view."""
    if as_json:
        print_json({**scheduler, **statistics, "coflows": coflows})
        return
    times = ("arrival_s", "cct_s", "alone_s")
    rows = [[row["id"], f"{row['flows']:,}", *(format_duration(row[time]) for time in times)] for row in coflows]
    console = plain_console()
    console.print(make_table(["coflow", "flows", "arrival", "CCT", "alone"], rows, left=["coflow"]))
    hidden = ", with sizes hidden" if scheduler["hide_sizes"] else ""
    console.print(f"\n{len(coflows):,} coflows under {scheduler['policy']} and {scheduler['algorithm']}{hidden}")
    summary = [*(format_duration(statistics[name]) for name in _STATISTICS), f"{statistics['worst_slowdown']:,.2f}"]
    console.print(make_table([*_STATISTICS.values(), "worst slowdown"], [summary], left=[]))


def print_claims(claims: Sequence[Mapping[str, str]]) -> None:
    if claims:
        headings = list(claims[0])
        plain_console().print(make_table(headings, [list(claim.values()) for claim in claims], left=headings[:-2]))
