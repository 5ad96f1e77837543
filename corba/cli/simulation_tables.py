"""Printing what the simulator found."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

from corba.cli.output import make_table, plain_console, print_json
from corba.simulation.jobs import JobOutcome
from corba.simulation.paper.estimates import Samples, run_rows
from corba.simulation.paper.sweep import Results
from corba.simulation.reports import Row
from topology.text.places import printable
from topology.units import format_duration, format_rate, format_size

_Columns = dict[str, tuple[str, Callable[[Any], str]]]  # by field: its heading, and how to show it


def _or(blank: str, show: Callable[[float], str] = format_duration) -> Callable[[float | None], str]:
    return lambda value: blank if value is None else show(value)


_METRICS: _Columns = {
    "cct_s": ("CCT", format_duration),
    "allocated_bps": ("allocated", format_rate),
    "mean_hops": ("hops", "{:.2f}".format),
    "cpu_s": ("running time", format_duration),
}
_COFLOW_COLUMNS: _Columns = {
    "flows": ("flows", "{:,}".format),
    "arrival_s": ("arrival", format_duration),
    "cct_s": ("CCT", _or("refused")),
    "alone_s": ("alone", format_duration),
    "weight": ("weight", "{:g}".format),
    "deadline_s": ("deadline", _or("")),
}
_SUMMARY: _Columns = {
    "mean_cct_s": ("mean CCT", _or("-")),
    "weighted_mean_cct_s": ("weighted", _or("-")),
    "median_cct_s": ("median", _or("-")),
    "p95_cct_s": ("p95", _or("-")),
    "p99_cct_s": ("p99", _or("-")),
    "max_cct_s": ("longest", _or("-")),
    "mean_alone_s": ("mean alone", _or("-")),
    "worst_slowdown": ("worst slowdown", _or("-", "{:,.2f}".format)),
}
_SCHEDULER: _Columns = {
    "policy": ("policy", str),
    "algorithm": ("algorithm", _or("", str)),
    "source": ("source", str),
    "classes": ("classes", _or("ideal", str)),
}
_JOB_COLUMNS: _Columns = {
    "compute_s": ("compute", format_duration),
    "alone_step_s": ("step alone", format_duration),
    "ecmp_step_s": ("under ECMP", format_duration),
    "step_s": ("under CoRBA", format_duration),
    "ratio": ("of ECMP's", "{:.2f}".format),
}
_HINDSIGHT = (
    "Unscheduled is ECMP with fair shares among flows, over several hashings. A simulation has no headers, delays or\n"
    "slow senders, and so flatters whatever it runs."
)
_COMPARED = ("mean_cct_s", "weighted_mean_cct_s", "median_cct_s", "p99_cct_s", "worst_slowdown")


def name_of_classes(count: int) -> str:
    return "1 class" if count == 1 else f"{count} classes"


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
    scheduler: Mapping[str, Any], statistics: Mapping[str, Any], coflows: Sequence[Mapping[str, Any]], as_json: bool
) -> None:
    """Each coflow's CCT, and under them the summary, where a terminal leaves it in view."""
    if as_json:
        print_json({**scheduler, **statistics, "coflows": coflows})
        return
    columns = {name: shown for name, shown in _COFLOW_COLUMNS.items() if name in coflows[0]}
    rows = [[row["id"], *(show(row[name]) for name, (_, show) in columns.items())] for row in coflows]
    console = plain_console()
    console.print(make_table(["coflow", *(heading for heading, _ in columns.values())], rows, left=["coflow"]))
    hidden = ", with sizes hidden" if scheduler["hide_sizes"] else ""
    classes = f", in {name_of_classes(scheduler['classes'])}" if "classes" in scheduler else ""
    under = f"{scheduler['policy']} and {scheduler['algorithm']}{classes}{hidden}"
    console.print(f"\n{len(coflows):,} coflows under {under}")
    if statistics["deadlines"]:
        counts = "Deadlines: {deadlines:,} asked, {deadlines_admitted:,} admitted, {deadlines_met:,} met"
        console.print(f"{counts.format_map(statistics)}. The times leave out refused coflows")
    columns = _summary_columns(_SUMMARY, [statistics])
    summary = [show(statistics[name]) for name, (_, show) in columns.items()]
    console.print(make_table([heading for heading, _ in columns.values()], [summary], left=[]))


def print_comparison(
    scheduler: Mapping[str, Any],
    rows: Sequence[Row],
    groups: Mapping[str, Sequence[Row]],
    by: Sequence[str],
    as_json: bool,
) -> None:
    """A row for each scheduler, whose mean is set against the first's; then a table for each grouping in `by`."""
    if as_json:
        print_json({**scheduler, "policies": rows, **{f"by_{name}": each for name, each in groups.items()}})
        return
    _print_schedulers(rows, {})
    for grouping in by:
        print()
        grouped = [{**row, "group": _group_name(row)} for row in groups[grouping]]
        _print_schedulers(grouped, {"group": (grouping, str), "coflows": ("coflows", "{:,}".format)})
    if "runs" in scheduler:
        varied = "a new seed" + " and a new order of arrival" * (not scheduler["same_arrivals"])
        print(f"\n± is a 95% confidence interval over {scheduler['runs']} paired runs. Each has {varied}.")
    if "source" in rows[0]:
        print(f"\n{_HINDSIGHT}")


def _print_schedulers(rows: Sequence[Row], first: _Columns) -> None:
    columns = first | {name: shown for name, shown in _SCHEDULER.items() if name in rows[0]}
    columns |= _summary_columns({name: _SUMMARY[name] for name in _COMPARED}, rows)
    if any(row["deadlines"] for row in rows):
        columns |= {"deadlines": ("deadlines", "{:,}".format)} if "ci95_ratio" in rows[0] else {}
        columns |= {"deadlines_admitted": ("admitted", "{:,}".format), "deadlines_met": ("met", "{:,}".format)}
    elif any(row["ratio"] for row in rows):
        columns |= {"ratio": ("of first", _or("-", "{:.3f}".format))}
    cells = [[show(row[name]) + _interval(row, name) for name, (_, show) in columns.items()] for row in rows]
    headings = [heading for heading, _ in columns.values()]
    plain_console().print(make_table(headings, cells, left=["size", "width", "policy", "algorithm", "source"]))


def _interval(row: Row, name: str) -> str:
    if (margin := row.get(f"ci95_{name}")) is None or not row[name]:
        return ""
    return f" ± {margin:.3f}" if name == "ratio" else f" ± {margin / row[name]:.1%}"


def _group_name(row: Row) -> str:
    if row["by"] == "size":
        return f"{format_size(row['from'])} to {format_size(row['below'])}"
    return f"{row['from']:,} to {row['below'] - 1:,}"


def _summary_columns(columns: _Columns, rows: Sequence[Mapping[str, Any]]) -> _Columns:
    """Without the weighted mean, if it says nothing new."""
    is_weighted = any(row["weighted_mean_cct_s"] != row["mean_cct_s"] for row in rows)
    return {name: shown for name, shown in columns.items() if is_weighted or name != "weighted_mean_cct_s"}


def print_jobs(settings: Mapping[str, Any], outcomes: Mapping[int | None, Sequence[JobOutcome]], as_json: bool) -> None:
    """A row for each job, with its mean step times. `outcomes` are by number of classes, and None is ideal rates."""
    by_classes = {count: jobs for count, jobs in outcomes.items() if count is not None}
    records, rows = [], []
    for number, job in enumerate(outcomes[None]):
        steps_s = {count: jobs[number].step_s for count, jobs in by_classes.items()}
        record = {key: getattr(job, key) for key in ("name", *_JOB_COLUMNS, "ecmp_steps_s")}
        records.append(record | ({"step_s_by_classes": steps_s} if steps_s else {}))
        figures = [show(record[name]) for name, (_, show) in _JOB_COLUMNS.items()]
        rows.append([job.name, *figures, *map(format_duration, steps_s.values())])
    if as_json:
        print_json({**settings, "jobs": records})
        return
    headings = ["job", *(heading for heading, _ in _JOB_COLUMNS.values()), *map(name_of_classes, by_classes)]
    if "policy" in settings:
        headings[headings.index("under CoRBA")] = f"under {printable(settings['policy'])}"
    plain_console().print(make_table(headings, rows, left=["job"]))


def print_claims(claims: Sequence[Mapping[str, str]]) -> None:
    if claims:
        headings = list(claims[0])
        plain_console().print(make_table(headings, [list(claim.values()) for claim in claims], left=headings[:-2]))
