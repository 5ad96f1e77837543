"""Several policies' CCTs on one trace, as a picture."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from corba.simulation.engine.events import Outcome
from corba.simulation.reports import COLOURS, save_plot

_DASHES = ("-", "--", "-.", ":")  # so that equal results don't hide each other


def plot_distributions(outcomes: Mapping[str, Sequence[Outcome]], title: str, path: Path) -> None:
    """For each policy, the part of its admitted coflows that end within a time; and the tail, which sets the mean."""
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    body, tail = figure.subplots(1, 2)
    for (policy, each), colour, dashes in zip(outcomes.items(), cycle(COLOURS), cycle(_DASHES)):
        cct_s = np.sort([outcome.cct_s for outcome in each if outcome.cct_s is not None])
        ended, shown = np.arange(len(cct_s)) / max(len(cct_s), 1), cct_s > 0  # a logarithmic axis has no 0
        style = {"color": colour, "ls": dashes, "lw": 1.4}
        body.step(cct_s[shown], ended[shown] + 1 / max(len(cct_s), 1), where="post", label=policy, **style)
        tail.step(cct_s[shown], 1 - ended[shown], where="pre", **style)
    _label(body, "Part of the coflows that end within it")
    _label(tail, "Part that take as long or longer", yscale="log")
    save_plot(figure, title, path)


def _label(axes: Axes, title: str, yscale: str = "linear") -> None:
    if any(np.size(line.get_xdata()) for line in axes.lines):
        axes.set(xscale="log", yscale=yscale)
    axes.set_title(title, loc="left", fontsize=11)
    axes.set_xlabel("CCT, s")
