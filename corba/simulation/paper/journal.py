"""The file in which a sweep keeps its results: a header, then a line of JSON for each run.

Its names are its own. They stay as they are when a class, an attribute or a metric is renamed.
"""

import json
import math
import re
from ast import literal_eval
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from corba.scheduling.plugins.finding import checksum
from corba.simulation.paper.scenarios import Metrics, Offline, Online, Run
from corba.version import VERSION
from topology.errors import InputError

FORMAT = 2


class _Form(NamedTuple):
    """How one kind of scenario is stored. In `settings` and `metrics`, the stored name leads to the code's."""

    name: str
    settings: dict[str, str]
    metrics: dict[str, str]


_FAT_TREE = {"k": "k", "alpha": "alpha", "duplex": "duplex", "flows": "flows", "noise_share": "noise_share"}
_ARRIVALS = {"noise_per_s": "noise_per_s", "coflows_per_s": "coflows_per_s", "duration_s": "duration_s"}
_FORMS = {
    Offline: _Form(
        "offline",
        _FAT_TREE,
        {"cct_s": "cct_s", "allocated_bps": "allocated_bps", "mean_hops": "mean_hops", "cpu_s": "cpu_s"},
    ),
    Online: _Form(
        "online",
        _FAT_TREE | _ARRIVALS | {"policy": "policy", "interval_s": "interval_s"},
        {"cct_s": "cct_s", "cpu_s": "cpu_s"},
    ),
}


class Journal:
    """The results that a file held when it was opened. The file is started if there is none."""

    def __init__(self, path: Path) -> None:
        self._path = path
        if not path.exists() or not path.stat().st_size:
            path.write_text(json.dumps({"journal": FORMAT, "corba": VERSION}), encoding="utf-8")
        header, *lines = path.read_text(encoding="utf-8-sig", errors="replace").lstrip().split("\n")
        _check_header(header, str(path))
        self._results: dict[frozenset[tuple[str, Any]], Metrics] = {}
        for line in lines:
            with suppress(ValueError, TypeError, LookupError, AttributeError, SyntaxError, OverflowError):
                run, metrics = _read_line(line)  # one that is cut short or damaged only has its run made again
                self._results[frozenset(run.items())] = metrics

    def find(self, run: Run) -> Metrics | None:
        names = _FORMS[type(run.scenario)].metrics
        stored = self._results.get(frozenset(_stored(run).items()), {})
        return {name: stored[key] for key, name in names.items()} if names.keys() <= stored.keys() else None

    def add(self, run: Run, metrics: Metrics) -> None:
        names = _FORMS[type(run.scenario)].metrics
        entry = {"run": _stored(run), "metrics": {key: metrics[name] for key, name in names.items()}}
        with self._path.open("a", encoding="utf-8") as file:
            # The line end comes first, so that a line cut short can't spoil the next. `default` is for NumPy's numbers.
            file.write("\n" + json.dumps(entry, default=lambda number: number.item()))


def _stored(run: Run) -> dict[str, Any]:
    form = _FORMS[type(run.scenario)]
    settings = {key: getattr(run.scenario, name) for key, name in form.settings.items()}
    versions = {f"{kind}_checksum": checksum(kind, name) for kind, name in run.plugins}
    return {"scenario": form.name, **settings, "algorithm": run.algorithm, "seed": run.seed, **versions}


def _check_header(line: str, place: str) -> None:
    try:
        header = json.loads(line)
        number, writer = header["journal"], header["corba"]
    except (ValueError, TypeError, KeyError):
        cause = "not a journal of corba's, or no longer in UTF-8; delete it, or write somewhere else"
        raise InputError(place, cause) from None
    if number not in range(1, FORMAT + 1):
        cause = f"corba {writer} wrote this journal in format {number!r}, and corba {VERSION} reads 1 to {FORMAT}"
        raise InputError(place, f"{cause}; upgrade, or write somewhere else")


def _read_line(line: str) -> tuple[dict[str, Any], Metrics]:
    match json.loads(line):
        case [str(text), metrics]:
            run = _run_of_format_1(text)
        case entry:
            run, metrics = entry["run"], entry["metrics"]
    return run, {key: value for key, value in metrics.items() if math.isfinite(value)}


def _run_of_format_1(text: str) -> dict[str, Any]:
    """Format 1 names a run as Python printed it. Later lines of the same file may be in today's format.

    >>> _run_of_format_1("Run(scenario=Offline(k=4, noise_share=1e-05), algorithm='corba-fast', seed=np.int64(7))")
    {'scenario': 'offline', 'k': 4, 'noise_share': 1e-05, 'algorithm': 'corba-fast', 'seed': 7}
    """
    values = re.findall(r"\b(\w+)=(?:np\.\w+\()?([^(),]+)", text)
    return {key: value.lower() if key == "scenario" else literal_eval(value) for key, value in values}
