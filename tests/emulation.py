"""A pytest plugin: each test marked `mininet` runs in a pytest of its own, inside fresh namespaces.

Its fixtures run there too, so it may make interfaces, bind any port and start daemons: all of them end with it.
One marked `mininet(timed=False)` judges no time or rate, and may run beside others; the rest need an idle machine.
A run is void, and made again, if all that failed is an assertion of `tests.timing`, by no more than the time that the
machine's host withheld can explain. Any other failure stands. The summary lists the void runs.
"""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import pytest

from mininet_scripts.layout import Layout
from mininet_scripts.namespaces import SCRATCH
from mininet_scripts.openvswitch import OpenVSwitch
from tests.steal import Steal, await_calm, stay_awake
from tests.timing import TimingError

REPORTS = "CORBA_TEST_REPORTS"  # set inside: the file through which the test's reports get out
SEARCH_PATH = os.pathsep.join(filter(None, [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")]))
INSIDE = {"PYTHONPATH": SEARCH_PATH, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}  # for a quick start
ENTER = "from mininet_scripts.namespaces import enter_namespaces; enter_namespaces()"
MOST_RUNS = 4


@cache
def obstacle():
    """Why namespaces can't be made here, or None."""
    done = subprocess.run([sys.executable, "-c", ENTER], capture_output=True, text=True)
    return done.stderr.splitlines()[-1].partition(": ")[2] if done.returncode else None


def is_outside(item):
    return item.get_closest_marker("mininet") and REPORTS not in os.environ


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if is_outside(item):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(obstacle())


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_protocol(item, nextitem):
    if not is_outside(item) or obstacle():
        return None
    item.ihook.pytest_timeout_cancel_timer(item=item)  # the pytest inside keeps the time
    item.ihook.pytest_runtest_logstart(nodeid=item.nodeid, location=item.location)
    for report in run_undisturbed(item):
        item.ihook.pytest_runtest_logreport(report=report)
    item.session._setupstate.teardown_exact(nextitem)  # fixtures that earlier tests left for this one
    item.ihook.pytest_runtest_logfinish(nodeid=item.nodeid, location=item.location)
    return True


def run_undisturbed(item):
    is_timed = item.get_closest_marker("mininet").kwargs.get("timed", True)
    voided = []
    for run in range(1, MOST_RUNS + 1):
        with Steal() as steal:
            reports = run_inside(item)
        if is_timed and steal.is_disturbing:
            stay_awake()
        failures = [report for report in reports if report.failed]
        withheld = f"the host withheld {steal.total_s:.2f} s of processor time, up to {steal.worst_s:.2f} s in a second"
        miss = getattr(failures[0], "miss", None) if len(failures) == 1 else None
        if not (miss and miss["missed_s"] < steal.most_delay_s(miss["span_s"])) or run == MOST_RUNS:
            break
        voided.append(f"{item.nodeid}, run {run}: {miss['text']}, a miss of {miss['missed_s']:.2f} s; {withheld}")
        await_calm()
    for failure in failures:
        failure.sections.append(("machine", withheld))
    reports[-1].voided = voided  # on a report, so that it also gets out of a worker
    return reports


def pytest_terminal_summary(terminalreporter):
    reports = (report for some in terminalreporter.stats.values() for report in some)
    if voided := [line for report in reports for line in getattr(report, "voided", ())]:
        terminalreporter.section("void runs, which were made again", yellow=True)
        for line in voided:
            terminalreporter.line(line)


def run_inside(item):
    config = item.config
    capture = config.getoption("capture")
    with tempfile.TemporaryDirectory() as folder:
        reports = Path(folder, "reports")
        reports.touch()
        done = subprocess.run(
            [
                *(sys.executable, "-c", f"{ENTER}; import pytest; raise SystemExit(pytest.main())"),
                f"{item.path}::{item.nodeid.partition('::')[2]}",
                *("-p", __name__, "-p", "pytest_timeout", "-p", "no:cacheprovider", "-m", "", "-qq", "--no-summary"),
                *(f"--capture={capture}", f"--rootdir={config.rootpath}", f"--basetemp={folder}/tmp"),
            ],
            env=os.environ | INSIDE | {REPORTS: str(reports)},
            capture_output=capture != "no",
            text=True,
        )
        lines = reports.read_text().splitlines()
    found = [config.hook.pytest_report_from_serializable(config=config, data=json.loads(line)) for line in lines]
    for report in found:
        if isinstance(report.longrepr, list):  # a skip's place and reason, which JSON made a list
            report.longrepr = tuple(report.longrepr)
            if os.environ.get("CI") == "true":
                report.outcome, report.longrepr = "failed", report.longrepr[2]
    if not found or found[-1].when != "teardown":
        why = f"pytest inside the namespaces ended with status {done.returncode}:\n{done.stdout}{done.stderr}"
        found.append(pytest.TestReport(item.nodeid, item.location, {}, "failed", why, "call"))
    return found


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item, call):
    report = yield
    error = call.excinfo and call.excinfo.value
    if call.when == "call" and isinstance(error, TimingError) and not error.__context__:  # or it would hide that one
        frame = call.excinfo.traceback.filter(call.excinfo).cut(path=item.path)[0]
        text = f"line {frame.lineno + 1}: {error}"
        report.miss = {"text": text, "missed_s": error.missed_s, "span_s": error.span_s}
    if REPORTS in os.environ:
        data = item.config.hook.pytest_report_to_serializable(config=item.config, report=report)
        with open(os.environ[REPORTS], "a") as reports:
            print(json.dumps(data, default=str), file=reports)
    return report


@pytest.fixture
def scratch():
    """A folder with a path short enough for sockets."""
    assert REPORTS in os.environ, "mark this test with pytest.mark.mininet"
    return Path(tempfile.mkdtemp(dir=SCRATCH))


@pytest.fixture
def ovs(scratch):
    """A private Open vSwitch with no bridges."""
    with OpenVSwitch(scratch) as switch:
        yield switch


@pytest.fixture
def emulate(scratch, request):
    """Call it once, to start a `Testbed` on a network. The test fails if the controller logs an error."""
    from tests.testbed import Testbed  # imports Mininet, which other tests do without

    started = []

    def start(network, *, scale=1.0, backend=None, controlled=True, subnets=False, routers=False, agents=(), **options):
        layout = Layout(network, scale, subnets=subnets)
        started.append(Testbed(layout, backend, options, controlled=controlled, routers=routers, agents=agents))
        return running.enter_context(started[0])

    with ExitStack() as running:
        yield start
    for testbed in started:
        if request.config.getoption("capture") != "no":  # with -s, the log would bury the figures
            print(testbed.controller.log(), *(agent.log() for agent in testbed.agents.values()), sep="\n")
        assert not testbed.faults(), "\n".join([*testbed.faults(), testbed.controller.log()[-8000:]])
