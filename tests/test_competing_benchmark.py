import json

import pytest
from typer.testing import CliRunner

from benchmarks import competing
from benchmarks.competing.runs import Outcome
from corba.errors import CorbaError
from mininet_scripts.competing import JobTime
from topology.errors import InputError


@pytest.fixture
def runs(monkeypatch):
    """The runs that were made. In place of an emulation, a job takes 3 s if it registers and 4 s if not."""
    made = []

    def emulate_apart(run, _logs):
        made.append(run)
        if run.options.get("policy") == "broken":
            raise CorbaError("the controller is not running")
        forecast = (1.8, 1.5) if run.conduct.reads_eta else ()
        return Outcome([JobTime(3, 0.1, *forecast) if run.conduct.registered else JobTime(4)] * len(run.jobs), {}, 0.5)

    monkeypatch.setattr("benchmarks.competing.runs.emulate_apart", emulate_apart)
    return made


def benchmark(*arguments):
    return CliRunner().invoke(competing.app, list(map(str, arguments)), catch_exceptions=False).stdout


def test_cases_share_a_control_only_if_they_send_the_same(runs):
    cases = json.loads(benchmark("exact", "bbr", "rough", "unknown", "meters-busy", "--seeds", "0,1", "--json"))[
        "cases"
    ]
    assert [case["ratio"] for case in cases] == [0.75] * 5
    assert [case["eta_error"] for case in cases] == pytest.approx([0.2, 0.2, None, None, None])
    controls = [(run.jobs, run.conduct.congestion_control) for run in runs if not run.conduct.registered]
    assert len(controls) == 6
    assert all((run.jobs, run.conduct.congestion_control) in controls for run in runs)


def test_saved_controls_are_not_run_again(runs, tmp_path):
    options = ["rough", "--seeds", 0, "--controls", tmp_path / "controls.json"]
    benchmark(*options, "--only-controls")
    assert "0.75" in benchmark(*options, "--each", "--set", "lending=false")
    assert [(run.conduct.registered, run.options.get("lending")) for run in runs] == [(False, None), (True, "false")]


def test_a_failed_run_fails_the_benchmark(runs):
    with pytest.raises(CorbaError, match="left out: rough-0"):
        benchmark("rough", "--seeds", 0, "--set", "policy=broken")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["ruff"], 'there is no "ruff"'),
        (["--seeds", "0-2"], "not a list"),
        (["--set", "lending"], "has no value"),
        (["--controls", __file__], "can't be read as saved controls"),
    ],
)
def test_bad_options_are_refused_before_anything_runs(runs, arguments, message):
    with pytest.raises(InputError, match=message):
        benchmark(*arguments)
    assert not runs
