"""Timelines as a picture. Each has a panel of links, coloured by who had them, and one of coflows and their waits."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from corba.scheduling.problem import Floats
from corba.simulation.traces.timeline import NONE, Span, Timeline
from topology.text.places import printable

_MOST_ROWS, _COLUMNS, _ROW_PIXELS = 18, 900, 16
_PAIRS = [colormaps["tab20"](number)[:3] for number in range(20) if number not in (14, 15)]  # without its greys
# One for each coflow that is shown; then for all the others, for none, for a coflow's own sending, and for nothing.
_COLOURS = np.array([*_PAIRS[::2], *_PAIRS[1::2], (0.6, 0.6, 0.6), (0.25, 0.25, 0.25), (0.9, 0.9, 0.9), (1, 1, 1)])
_OTHERS, _NOBODY, _SENDING = _MOST_ROWS, _MOST_ROWS + 1, _MOST_ROWS + 2

_Band = tuple[int, float, float, float]  # a colour, a start, an end, and a height from 0 to 1


def draw_timelines(timelines: Mapping[str, Timeline], path: Path) -> None:
    """They are of the same coflows. Those that waited or were waited for longest are shown, and the busiest links."""
    stakes, busy = defaultdict[int, float](float), defaultdict[int, float](float)
    for timeline in timelines.values():
        for wait in timeline.waits:
            stakes[wait.coflow] += wait.seconds
            stakes[wait.other] += wait.seconds
        for use in timeline.uses:
            busy[use.channel] += use.seconds
    first = next(iter(timelines.values()))
    coflows = sorted(sorted(range(len(first.outcomes)), key=lambda number: -stakes[number])[:_MOST_ROWS])
    channels = sorted(sorted(busy, key=lambda channel: -busy[channel])[:_MOST_ROWS], key=lambda c: str(first.links[c]))
    colour = defaultdict(lambda: _OTHERS, {NONE: _NOBODY} | {number: place for place, number in enumerate(coflows)})
    outcomes = [outcome for timeline in timelines.values() for outcome in timeline.outcomes]
    start_s = min(outcome.arrival_s for outcome in outcomes)
    end_s = max(outcome.arrival_s + (outcome.cct_s or 0) for outcome in outcomes)
    edges_s = np.linspace(start_s, end_s if end_s > start_s else start_s + 1, _COLUMNS + 1)

    height = 1.2 + 0.22 * max(len(coflows), len(channels), 4)
    figure = Figure(figsize=(14, height * len(timelines) + 0.9), layout="constrained")
    names = [_short(first.outcomes[number].name) for number in coflows]
    panels = figure.subplots(len(timelines), 2, sharex=True, squeeze=False)
    for (label, timeline), (left, right) in zip(timelines.items(), panels, strict=True):
        uses = _bands(((use.channel, colour[use.coflow], use) for use in timeline.uses), channels)
        links = [" > ".join(map(_short, timeline.links[channel])) for channel in channels]
        _draw(left, f"{label}: who had each link", links, [_row(each, edges_s) for each in uses], edges_s)
        waits = _bands(((wait.coflow, colour[wait.other], wait) for wait in timeline.waits), coflows)
        for number, bands in zip(coflows, waits, strict=True):
            outcome = timeline.outcomes[number]
            bands.append((_SENDING, outcome.arrival_s, outcome.arrival_s + (outcome.cct_s or 0), 1.0))
        _draw(right, "Whom each coflow waited for", names, [_row(each, edges_s) for each in waits], edges_s)
    entries = [*enumerate(names), (_OTHERS, "the others"), (_SENDING, "not waiting"), (_NOBODY, "waiting for nobody")]
    handles = [Patch(color=tuple(_COLOURS[place]), label=name) for place, name in entries]
    for text in figure.legend(handles=handles, loc="outside lower center", ncols=11, frameon=False).get_texts():
        text.set_parse_math(False)
    figure.savefig(path, dpi=100)


def _short(name: object) -> str:
    return printable(str(name))[:16]


def _bands(spans: Iterable[tuple[int, int, Span]], rows: Sequence[int]) -> list[list[_Band]]:
    by_row: dict[int, list[_Band]] = {row: [] for row in rows}
    for row, colour, span in spans:
        if row in by_row:
            by_row[row].append((colour, span.start_s, span.end_s, span.part))
    return list(by_row.values())


def _row(bands: Sequence[_Band], edges_s: Floats) -> Floats:
    """Pixels, with each colour as high as its mean in that column. What comes last only fills up."""
    heights = np.zeros((len(_COLOURS) - 1, _COLUMNS))
    for colour, start_s, end_s, height in bands:
        heights[colour] += height * np.diff(np.clip(edges_s, start_s, end_s)) / (edges_s[1] - edges_s[0])
    heights[_SENDING] = np.maximum(heights[_SENDING] - heights[:_SENDING].sum(axis=0), 0.0)
    levels = (np.arange(_ROW_PIXELS, 0, -1) - 0.5) / (_ROW_PIXELS - 3)  # the top is a gap between rows
    return _COLOURS[(heights.cumsum(axis=0) < levels[:, None, None]).sum(axis=1)]


def _draw(axes: Axes, title: str, names: Sequence[str], rows: Sequence[Floats], edges_s: Floats) -> None:
    if rows:
        extent = edges_s[0], edges_s[-1], len(rows) - 0.5, -0.5
        axes.imshow(np.concatenate(rows), aspect="auto", extent=extent, interpolation="nearest")
    axes.set_yticks(range(len(names)), names, fontsize=8, parse_math=False)
    axes.set_title(printable(title), loc="left", fontsize=11, parse_math=False)
    axes.set_xlabel("s")
    axes.spines[["top", "right"]].set_visible(False)
