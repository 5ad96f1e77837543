"""Each release wrote its journal-*.jsonl, for `RUNS`. If a rename fails a test here, mend journal.py, not the files."""

import json
import shutil
from dataclasses import astuple, fields, make_dataclass, replace
from pathlib import Path

import numpy as np
import pytest

from corba.simulation.paper import journal
from corba.simulation.paper.scenarios import Offline, Online, Run
from corba.simulation.paper.sweep import Workers, runs_of, sweep
from topology.errors import InputError

RELEASED = Path(__file__).with_name("journal-0.1.0.jsonl")
OFFLINE, ONLINE = Offline(4, 2, False, 8, 0.25), Online(4, 1, True, 3, 1e-5, 1.5, 0.02, 400.0, "rapier", 5.0)
RUNS = runs_of([OFFLINE, ONLINE], ["corba-fast", "ecmp"], range(2))
STORED = [json.loads(line)[1] for line in RELEASED.read_text().splitlines()[1:]]
HERE = Workers(processes=1)


@pytest.fixture
def path(tmp_path):
    return Path(shutil.copy(RELEASED, tmp_path))


@pytest.fixture
def measured(monkeypatch):
    runs, measure = [], Run.measure
    monkeypatch.setattr(Run, "measure", lambda run: runs.append(run) or measure(run))
    return runs


def test_another_version_goes_on_with_a_journal_of_the_first_release(path, measured, monkeypatch):
    monkeypatch.setattr(journal, "VERSION", "7.0.0")
    more = [Run(OFFLINE, "ecmp", np.int64(2)), Run(ONLINE, "ecmp", 2)]
    results = sweep(RUNS + more, HERE, path)
    assert [list(results[run].values()) for run in RUNS] == [list(metrics.values()) for metrics in STORED]
    assert [list(results[run]) for run in (RUNS[0], RUNS[-1])] == [list(results[run]) for run in more]
    assert sweep(RUNS + more, HERE, path) == results
    assert measured == more


def test_a_journal_of_the_second_release_is_resumed_whole(tmp_path, measured):
    path = Path(shutil.copy(RELEASED.with_name("journal-0.2.0.jsonl"), tmp_path))
    header, *lines = map(json.loads, path.read_text().splitlines())
    assert header == {"journal": 2, "corba": "0.2.0"}
    assert (list(sweep(RUNS, HERE, path).values()), measured) == ([line["metrics"] for line in lines], [])


def test_a_new_journal_has_the_names_of_the_first_release_and_outlives_its_version(tmp_path, measured, monkeypatch):
    results = sweep(RUNS[:1], HERE, tmp_path / "new")
    header, line = map(json.loads, (tmp_path / "new").read_text().splitlines())
    settings = {"k": 4, "alpha": 2, "duplex": False, "flows": 8, "noise_share": 0.25}
    assert line["run"] == {"scenario": "offline", **settings, "algorithm": "corba-fast", "seed": 0}
    assert (header["journal"], list(line["metrics"])) == (2, list(STORED[0]))
    monkeypatch.setattr(journal, "VERSION", "7.0.0")
    assert (sweep(RUNS[:1], HERE, tmp_path / "new"), measured) == (results, RUNS[:1])


def test_a_renamed_attribute_is_an_error_until_the_form_follows_it_and_then_loses_nothing(path, monkeypatch):
    renamed = make_dataclass("Static", ["pods", *(field.name for field in fields(Offline)[1:])], frozen=True)
    run, form = Run(renamed(*astuple(OFFLINE)), "corba-fast", 0), journal._FORMS[Offline]
    monkeypatch.setitem(journal._FORMS, renamed, form)
    with pytest.raises(AttributeError):
        sweep([run], HERE, path)
    monkeypatch.setitem(journal._FORMS, renamed, form._replace(settings=form.settings | {"k": "pods"}))
    assert list(sweep([run], HERE, path)[run].values()) == list(STORED[0].values())


@pytest.mark.parametrize("run", [RUNS[0], RUNS[-1]], ids=["offline", "online"])
def test_every_field_and_every_metric_is_stored(run):
    form = journal._FORMS[type(run.scenario)]
    assert list(form.settings.values()) == [field.name for field in fields(run.scenario)]
    assert list(form.metrics.values()) == list(run.measure())
    assert len(fields(run)) == 3


def test_a_run_is_found_by_its_values_and_not_by_their_spelling(path):
    kept = journal.Journal(path)
    assert kept.find(Run(replace(ONLINE, duration_s=400), "ecmp", 1)) == kept.find(RUNS[-1]) is not None
    assert kept.find(Run(replace(ONLINE, duration_s=401), "ecmp", 1)) is None


@pytest.mark.parametrize(
    ("old", "new"),
    [('"cct_s"', '"cct"'), ('"cct_s": ', '"cct_s": NaN, "was": '), ("k=4", "k=4 4"), ("k=4, ", ""), ('["R', '[["R')],
)
def test_a_damaged_line_has_only_its_own_run_made_again(path, measured, old, new):
    path.write_text(path.read_text().replace(old, new, 1) + '\n[]\n7\n{"run": [], "metrics": {}}\n\0\0\n')
    sweep(RUNS, HERE, path)
    assert measured == RUNS[:1]


def test_a_journal_that_a_windows_editor_saved_is_resumed(path, measured):
    path.write_text(path.read_text() + "\n", encoding="utf-8-sig", newline="\r\n")
    assert (len(sweep(RUNS, HERE, path)), measured) == (len(RUNS), [])


def test_a_journal_in_a_later_format_is_refused_and_left_alone(path):
    path.write_text(header := '{"journal": 3, "corba": "7.0.0"}')
    with pytest.raises(InputError, match=r"corba 7\.0\.0 wrote this journal in format 3.*upgrade"):
        sweep(RUNS, HERE, path)
    assert path.read_text() == header
