"""Writing timelines to the files that --timeline names."""

import csv
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated

import typer

from corba.cli.options import in_a_folder
from corba.simulation.traces.timeline import Timeline
from topology.errors import InputError
from topology.text.places import as_cell

_SUFFIXES = ".png", ".svg", ".pdf", ".csv", ".json"
_COLUMNS = (
    "scheduler",
    "kind",
    "coflow",
    "link_src",
    "link_dst",
    "start_s",
    "end_s",
    "rate_bps",
    "waited_for",
    "seconds",
)


def _timeline_files(paths: list[Path] | None) -> list[Path]:
    for path in paths or ():
        if path.suffix.lower() not in _SUFFIXES:
            raise InputError(str(path), f"a timeline's name must end in one of {', '.join(_SUFFIXES)}")
        in_a_folder(path)
    return paths or []


TimelineOption = Annotated[
    list[Path] | None,
    typer.Option(
        metavar="FILE",
        dir_okay=False,
        callback=_timeline_files,
        help="Write who had which link when, and who waited for whom: a picture, CSV or JSON. Repeat it for several.",
    ),
]


def write_timelines(timelines: Mapping[str, Timeline], paths: Sequence[Path]) -> None:
    for path in paths:
        if path.suffix.lower() == ".csv":
            _write_csv(timelines, path)
        elif path.suffix.lower() == ".json":
            records = [
                {"scheduler": label, "uses": list(each.use_rows()), "waits": list(each.wait_rows())}
                for label, each in timelines.items()
            ]
            path.write_text(json.dumps({"timelines": records}), encoding="utf-8")
        else:
            from corba.simulation.traces.timeline_picture import draw_timelines  # imports Matplotlib

            draw_timelines(timelines, path)


def _write_csv(timelines: Mapping[str, Timeline], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, _COLUMNS)
        writer.writeheader()
        for label, timeline in timelines.items():
            for kind, rows in ("use", timeline.use_rows()), ("wait", timeline.wait_rows()):
                keyed = ({"scheduler": label, "kind": kind} | row for row in rows)
                writer.writerows({key: as_cell(value) for key, value in row.items()} for row in keyed)
