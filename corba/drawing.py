"""A plan as a picture: the network, with each route's links coloured by how full the plan makes them."""

import os
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter
from numpy.typing import NDArray

from corba.placement import place_nodes
from corba.planning import Plan
from topology.errors import InputError
from topology.model import Network
from topology.text.places import printable
from topology.units import format_duration

_SUFFIXES = (".png", ".svg", ".pdf")
_LOAD_COLOURS = LinearSegmentedColormap.from_list("load", ["#14b8a6", "#84cc16", "#f5a50b", "#ef4444"])
_IDLE, _NODE, _END, _BOTTLENECK = "#d5dbe6", "#3b4760", "#2563eb", "#e9a8f2"
_MAX_LABELS = 64
_LABEL_ROOM = 0.011  # of the picture's width
_MAX_LABEL_LENGTH = 18


def check_plot_name(path: str | os.PathLike[str]) -> None:
    """Raise InputError unless the path's suffix is that of a format that can be drawn."""
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(str(path), f"a plot's name must end in one of {', '.join(_SUFFIXES)}")


def draw_plan(network: Network, plan: Plan, path: str | os.PathLike[str]) -> None:
    """Write the picture as PNG, SVG or PDF, as the path's suffix says."""
    check_plot_name(path)
    placement = place_nodes(
        [node.is_host for node in network.nodes], [(link.source, link.target) for link in network.links]
    )
    points = np.array(placement.points)
    figure = Figure(figsize=(12, 5.5 if placement.tiered else 9), layout="constrained")
    axes = figure.add_subplot()
    axes.set_axis_off()
    axes.margins(0.03, 0.08)
    scale = float(np.clip(12 / np.sqrt(len(network.links) + 1), 0.15, 1))  # finer marks in a larger network
    _draw_links(axes, network, plan, points, scale)
    _draw_nodes(axes, network, plan, points, scale)
    bound = f"lower bound {format_duration(plan.lower_bound_s)}, gap {plan.gap:.1%}"
    axes.set_title(f"{plan.algorithm}: CCT {format_duration(plan.cct_s)} ({bound})", loc="left")
    keys = [
        Line2D([], [], color=_BOTTLENECK, linewidth=7, label="bottleneck"),
        Line2D([], [], color=_IDLE, label="unused"),
        Line2D([], [], color=_END, marker="o", linestyle="", label="end of a flow"),
    ]
    figure.legend(handles=keys, loc="outside lower left", ncols=len(keys), frameon=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the font lacks
        figure.savefig(path, dpi=130)


def _fullness(network: Network, plan: Plan) -> dict[int, float]:
    """The share of each used link's available bandwidth that the plan takes, in its fuller direction."""
    rate_bps: defaultdict[tuple[int, object], float] = defaultdict(float)
    for flow in plan.flows:
        for link, sender in zip(flow.links, flow.path, strict=False):
            rate_bps[link, sender if network.duplex else None] += flow.rate_bps
    fullest_last = sorted((bps / network.links[link].available_bps, link) for (link, _), bps in rate_bps.items())
    return {link: share for share, link in fullest_last}


def _draw_links(axes: Axes, network: Network, plan: Plan, points: NDArray[np.float64], scale: float) -> None:
    segments = [points[[link.source, link.target]] for link in network.links]
    fullness = _fullness(network, plan)
    used = sorted(fullness, key=fullness.__getitem__)
    axes.add_collection(LineCollection(segments, colors=_IDLE, linewidths=0.8 * scale))
    bottlenecks = [segments[link] for link in plan.bottleneck_links]
    axes.add_collection(LineCollection(bottlenecks, colors=_BOTTLENECK, linewidths=2 + 6 * scale, capstyle="round"))
    routes = LineCollection([segments[link] for link in used], cmap=_LOAD_COLOURS, linewidths=0.3 + 1.7 * scale)
    routes.set_array([fullness[link] for link in used])
    routes.set_clim(0, 1)
    axes.add_collection(routes)
    label = "planned share of the available bandwidth"
    axes.figure.colorbar(routes, ax=axes, label=label, format=PercentFormatter(1), shrink=0.75, aspect=35, pad=0.01)


def _draw_nodes(axes: Axes, network: Network, plan: Plan, points: NDArray[np.float64], scale: float) -> None:
    ends = {end for flow in plan.flows for end in (flow.src, flow.dst)}
    on_routes = {node for flow in plan.flows for node in flow.path}
    for is_host, marker, area in ((True, "o", 30), (False, "s", 70)):
        group = [position for position, node in enumerate(network.nodes) if node.is_host == is_host]
        fills = [_END if network.nodes[position].id in ends else "white" for position in group]
        x, y = points[group].T
        axes.scatter(x, y, area * scale**2, marker=marker, facecolors=fills, edgecolors=_NODE, lw=scale, zorder=3)
    everyone = {node.id for node in network.nodes}
    named = next((ids for ids in (everyone, on_routes, ends) if len(ids) <= _MAX_LABELS), set())
    taken: list[NDArray[np.float64]] = []
    for node, point in zip(network.nodes, points, strict=True):
        if node.id in named and all(np.abs(point - other).max() > _LABEL_ROOM for other in taken):
            taken.append(point)
            name = printable(node.label or str(node.id))[:_MAX_LABEL_LENGTH]
            axes.annotate(
                name,
                point,
                (0, -7 if node.is_host else 7),
                textcoords="offset points",
                ha="center",
                va="top" if node.is_host else "bottom",
                rotation=90 if node.is_host and (len(name) > 4 or scale < 1) else 0,
                size=7.5,
                color=_NODE,
                bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.75, "pad": 0.6},
                parse_math=False,
            )
