"""A timed emulation is made again only if the machine's host disturbed it."""

from functools import partial
from itertools import count
from types import SimpleNamespace

import pytest

from tests import emulation
from tests.steal import Steal


def test_steal_counts_by_the_second_and_not_in_all():
    steady, sudden = Steal(partial(next, count(0, 0.005))), Steal(partial(next, iter([0.0] * 50 + [0.3] * 51)))
    for _ in range(100):
        steady.sample()
        sudden.sample()
    assert (steady.worst_s, sudden.worst_s) == pytest.approx((0.05, 0.3))
    assert (steady.is_disturbing, sudden.is_disturbing) == (False, True)


@pytest.mark.parametrize(
    ("timed", "runs", "passes"),
    [
        pytest.param(True, [("call", 0.0)], False, id="a quiet failure stands"),
        pytest.param(True, [(None, 0.5)], True, id="a disturbed pass stands"),
        pytest.param(True, [("call", 0.5), (None, 0.0)], True, id="a disturbed failure is void"),
        pytest.param(True, [("call", 0.5), ("call", 0.0)], False, id="the next may fail"),
        pytest.param(True, [("call", 0.5)] * 4, False, id="there is an end"),
        pytest.param(True, [("teardown", 0.5)], False, id="an error in the log stands"),
        pytest.param(False, [("call", 0.5)], False, id="so does a failure that no clock explains"),
    ],
)
def test_which_runs_are_void(monkeypatch, timed, runs, passes):
    coming, warnings, stolen_s = list(runs), [], [0.0]

    def run_inside(_item):
        fails_in, more_s = coming.pop(0)
        stolen_s[0] += more_s
        outcomes = {when: "failed" if when == fails_in else "passed" for when in ("setup", "call", "teardown")}
        return [pytest.TestReport("t", ("t", 0, "t"), {}, outcome, "late", when) for when, outcome in outcomes.items()]

    monkeypatch.setattr(emulation, "run_inside", run_inside)
    monkeypatch.setattr(emulation, "Steal", partial(Steal, lambda: stolen_s[0]))
    monkeypatch.setattr(emulation, "await_calm", lambda: None)
    monkeypatch.setattr(emulation, "stay_awake", lambda: None)
    config = SimpleNamespace(issue_config_time_warning=lambda warning, stacklevel: warnings.append(warning))
    item = SimpleNamespace(nodeid="t", config=config, get_closest_marker=lambda _: pytest.mark.mininet(timed=timed))
    assert all(report.passed for report in emulation.run_undisturbed(item)) == passes
    assert (coming, len(warnings)) == ([], len(runs) - 1)
