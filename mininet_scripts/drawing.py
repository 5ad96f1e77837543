"""One coflow, sent without CoRBA and with it, as a picture."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mininet_scripts.measuring import Measurement

_GREY, _BLUE = "#8a94a6", "#2563eb"


def draw_finishes(unregistered: Measurement, registered: Measurement, path: Path) -> None:
    """A bar for each flow, as long as it took, and a line where the job can go on."""
    figure = Figure(figsize=(10, 2.7), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    _draw(left, unregistered, "Without CoRBA (ECMP)", _GREY)
    _draw(right, registered, "With CoRBA", _BLUE)
    left.set_xlim(left=0)
    left.set_ylabel(f"{len(registered.finish_s)} TCP flows")
    figure.savefig(path, dpi=110)


def _draw(axes: Axes, measurement: Measurement, title: str, colour: str) -> None:
    finishes_s = sorted(finish_s or 0.0 for finish_s in measurement.finish_s)
    axes.barh(range(len(finishes_s)), finishes_s, left=measurement.registration_s, height=0.7, color=colour)
    axes.axvline(measurement.time_s, color="black", linewidth=1)
    axes.set_title(f"{title}: the job waits {measurement.time_s:.1f} s", loc="left", fontsize=11)
    axes.set(xlabel="seconds from arrival", yticks=[])
    axes.spines[["top", "right"]].set_visible(False)
