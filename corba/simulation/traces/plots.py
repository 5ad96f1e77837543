"""Several schedulers' CCTs on one trace, as a picture."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from corba.simulation.reports import COLOURS, save_plot
from corba.simulation.traces.comparison import GROUPINGS, Contender, by_group

_DASHES = ("-", "--", "-.", ":")  # so that equal results don't hide each other


def plot_comparison(contenders: Sequence[Contender], title: str, path: Path) -> None:
    """The admitted coflows' distribution and its tail, which sets the mean; and the mean by size and by width."""
    figure = Figure(figsize=(11, 8), layout="constrained")
    body, tail, *grouped = figure.subplots(2, 2).flat
    for contender, colour, dashes in zip(contenders, cycle(COLOURS), cycle(_DASHES)):
        cct_s = np.sort([outcome.cct_s for outcome in contender.outcomes if outcome.cct_s is not None])
        ended, shown = np.arange(len(cct_s)) / max(len(cct_s), 1), cct_s > 0  # a logarithmic axis has no 0
        style = {"color": colour, "ls": dashes, "lw": 1.4}
        body.step(cct_s[shown], ended[shown] + 1 / max(len(cct_s), 1), where="post", label=contender.label, **style)
        tail.step(cct_s[shown], 1 - ended[shown], where="pre", **style)
        for axes, grouping in zip(grouped, GROUPINGS, strict=True):
            _plot_groups(axes, by_group(grouping, contender.runs, contender.runs), style)
    _label(body, "Part of the coflows that end within it", "CCT, s", yscale="linear")
    _label(tail, "Part that take as long or longer", "CCT, s")
    _label(grouped[0], "Mean CCT in s, and the p99 as a dash", "bytes in the coflow, from")
    _label(grouped[1], "Mean CCT in s, and the p99 as a dash", "flows in the coflow, from")
    save_plot(figure, title, path)


def _plot_groups(axes: Axes, groups: Sequence[Mapping[str, Any]], style: Mapping[str, Any]) -> None:
    if groups := [group for group in groups if group["from"] and group["mean_cct_s"]]:
        least, mean_s, p99_s = ([group[key] for group in groups] for key in ("from", "mean_cct_s", "p99_cct_s"))
        margins_s = [group.get("ci95_mean_cct_s") or 0.0 for group in groups]
        axes.errorbar(least, mean_s, margins_s, marker="o", ms=3, **style)
        axes.plot(least, p99_s, "_", ms=12, color=style["color"])


def _label(axes: Axes, title: str, across: str, yscale: str = "log") -> None:
    if any(np.size(line.get_xdata()) for line in axes.lines):
        axes.set(xscale="log", yscale=yscale)
    axes.set_title(title, loc="left", fontsize=11)
    axes.set_xlabel(across)
