"""The tests of queues again, on a kernel that has Open vSwitch's datapath, where set_queue does the steering."""

import sys
from pathlib import Path

import pytest

from tests.emulation import ENTER, REPORTS
from tests.qemu.guest import run_in_guest

TIMEOUT_S = 900
TESTS = (
    "test_traffic.py::test_queues_hold_flows_to_their_rates_and_count_their_bytes",
    "test_traffic.py::test_a_flow_keeps_its_rate_against_a_flood_which_gets_the_rest",
    "test_restoring.py::test_a_port_keeps_its_delay_and_gets_back_its_hfsc_and_netem",
    "test_through_rest.py::test_queues_alone_hold_a_registered_coflow_to_its_plan[ryu]",
    "test_classes.py::test_the_better_class_wins_on_a_switch_that_did_not_mark_it",
    "test_classes.py::test_marks_alone_order_coflows_on_ports_that_are_set_up_as_the_manual_says[openvswitch]",
)

pytestmark = [pytest.mark.qemu, pytest.mark.timeout(TIMEOUT_S + 60)]


@pytest.mark.parametrize("test", TESTS, ids=lambda test: test.partition("::test_")[2])
def test_on_the_kernel_datapath(test, tmp_path):
    environment = {
        REPORTS: "/dev/null",
        "CORBA_TEST_DATAPATH": "kernel",
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",  # an emulated processor is slow to import
        "NUMBA_DISABLE_JIT": "1",  # and slower to compile
    }
    program = f"{ENTER}; import pytest; raise SystemExit(pytest.main())"
    folder = Path(__file__).parents[1] / "controller" / "ports"
    arguments = [
        *("-p", "pytest_timeout", "-p", "tests.emulation", "--timeout=0", f"--confcutdir={folder}"),
        *("-m", "", "-qs", "--color=no", "--tb=short", "--disable-warnings", f"{folder}/{test}"),
    ]
    status, console = run_in_guest([sys.executable, "-c", program, *arguments], environment, tmp_path, TIMEOUT_S)
    print(console)
    assert status == 0
    assert "1 passed" in console
