"""The tests of queues again, on a kernel that has Open vSwitch's datapath, where set_queue does the steering."""

from pathlib import Path

import pytest

from tests.qemu.guest import pass_in_guest

TIMEOUT_S = 900
TESTS = (
    "test_traffic.py::test_queues_hold_flows_to_their_rates_and_count_their_bytes",
    "test_traffic.py::test_a_flow_keeps_its_rate_against_a_flood_which_gets_the_rest",
    "test_restoring.py::test_a_port_keeps_its_delay_and_gets_back_its_hfsc_and_netem",
    "test_facts.py::test_the_log_explains_the_kernels_quantum_warnings_if_it_gives_any",
    "test_through_rest.py::test_queues_alone_hold_a_registered_coflow_to_its_plan[ryu]",
    "test_classes.py::test_the_better_class_wins_on_a_switch_that_did_not_mark_it",
    "test_classes.py::test_marks_alone_order_coflows_on_ports_that_are_set_up_as_the_manual_says[openvswitch]",
)

pytestmark = [pytest.mark.qemu, pytest.mark.timeout(TIMEOUT_S + 60)]


@pytest.mark.parametrize("test", TESTS, ids=lambda test: test.partition("::test_")[2])
def test_on_the_kernel_datapath(test, tmp_path):
    folder = Path(__file__).parents[1] / "controller" / "ports"
    pass_in_guest([folder / test], 1, tmp_path, TIMEOUT_S, CORBA_TEST_DATAPATH="kernel")
