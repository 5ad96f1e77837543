"""A timed emulation is made again only if it missed a time, by no more than the machine's host can have cost it."""

import os
import subprocess
import sys
from functools import partial
from itertools import count

import pytest

from tests.emulation import INSIDE
from tests.steal import Steal
from tests.timing import TimingError, around, assert_rate, assert_time


def test_steal_counts_by_the_second_and_not_in_all():
    steady, sudden = Steal(partial(next, count(0, 0.005))), Steal(partial(next, iter([0.0] * 50 + [0.3] * 51)))
    for _ in range(100):
        steady.sample()
        sudden.sample()
    assert (steady.worst_s, sudden.worst_s) == pytest.approx((0.05, 0.3))
    assert (steady.is_disturbing, sudden.is_disturbing) == (False, True)


def test_the_host_explains_neither_more_than_it_withheld_nor_what_it_withheld_at_other_times():
    once, always = Steal(partial(next, iter([0.0] + [0.3] * 600))), Steal(partial(next, count(0, 0.03)))
    for _ in range(600):
        once.sample()
        always.sample()
    assert (once.most_delay_s(10), always.most_delay_s(2)) == pytest.approx((0.6, 1.2))


@pytest.mark.parametrize(
    ("check", "missed_s", "span_s"),
    [
        (partial(assert_time, 16, below=2), 14, 2),
        (partial(assert_time, 1, **around(2, 0.1)), 0.8, 1.8),
        (partial(assert_rate, 6e6, over_s=2, above=8e6), 0.5, 2),
        (partial(assert_rate, 24e6, over_s=2, below=8e6), 4, 2),
    ],
)
def test_a_miss_is_told_in_seconds(check, missed_s, span_s):
    with pytest.raises(TimingError) as miss:
        check()
    assert (miss.value.missed_s, miss.value.span_s) == pytest.approx((missed_s, span_s))


LATE = "assert_time(2.3, below=2)"
# What a test does in each run, with the seconds that the host withholds; and whether it passes in the end.
CASES = {
    "a_quiet_miss_stands": ([(LATE, 0.0)], False),
    "a_disturbed_pass_stands": ([("pass", 0.5)], True),
    "a_small_disturbed_miss_is_void": ([(LATE, 0.5), ("pass", 0.0)], True),
    "the_next_may_fail": ([(LATE, 0.5), (LATE, 0.0)], False),
    "there_is_an_end": ([(LATE, 0.5)] * 4, False),
    "a_gross_miss_stands": ([("assert_time(16, below=2)", 0.5)], False),
    "a_plain_assertion_stands": ([("assert 2.3 < 2", 0.5)], False),
    "a_crash_stands": ([("1 / 0", 0.5)], False),
    "a_death_stands": ([("os._exit(1)", 0.5)], False),
    "a_timeout_stands": ([("raise TimeoutError", 0.5)], False),
    "a_crash_behind_a_miss_stands": ([(f"try: 1 / 0\nfinally: {LATE}", 0.5)], False),
    "an_error_in_teardown_stands": ([(f"request.addfinalizer(lambda: 1 / 0); {LATE}", 0.5)], False),
}
# Each run adds a line to a file, from which the host's steal time is made up. The runs need no namespaces.
CONFTEST = """
from functools import partial
from pathlib import Path
from tests import emulation
from tests.steal import Steal

pytest_plugins = ["tests.emulation"]
Steal._watch = lambda _: None
emulation.Steal = partial(Steal, lambda: sum(map(float, Path("stolen").read_text().split())))
emulation.await_calm = emulation.stay_awake = lambda: None
emulation.ENTER = "pass"
"""
TEST = """
import os, pytest
from tests.timing import assert_time

@pytest.mark.mininet
def test_it(request):
    with open("stolen", "r+") as stolen:
        code, more_s = {runs}[len(stolen.readlines())]
        print(more_s, file=stolen)
    exec(code)
"""


@pytest.mark.parametrize(("runs", "passes"), CASES.values(), ids=CASES)
def test_which_runs_are_void(tmp_path, runs, passes):
    files = {"conftest.py": CONFTEST, "test_it.py": TEST.format(runs=runs), "stolen": ""}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    command = [sys.executable, "-m", "pytest", "-q", "-p", "pytest_timeout"]
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | INSIDE, capture_output=True, text=True)
    made = len((tmp_path / "stolen").read_text().split())
    assert (done.returncode, made) == (0 if passes else 1, len(runs)), done.stdout + done.stderr
    said = "line 10: 2.300 s is not below 2.000 s, a miss of 0.30 s; the host withheld 0.50 s"
    assert done.stdout.count(said) == len(runs) - 1, done.stdout
