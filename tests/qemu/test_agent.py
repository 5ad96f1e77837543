"""The agent on Debian's kernel, with a multi-queue device, netem and fq_codel."""

from pathlib import Path

import pytest

from tests.qemu.guest import pass_in_guest

TIMEOUT_S = 900
TESTS = (
    "test_counting.py",
    "test_host.py::test_it_orders_behind_a_netem_only_if_that_has_no_rate",
    "test_host.py::test_on_a_multi_queue_device_it_only_marks_and_says_so",
    "test_host.py::test_its_classes_draw_no_warning_of_their_quantum",
    "test_host.py::test_it_takes_the_place_of_a_default_qdisc_and_each_class_queues_as_that_did",
)

pytestmark = [pytest.mark.qemu, pytest.mark.timeout(TIMEOUT_S + 60)]


def test_it_counts_marks_and_orders_on_debians_kernel(tmp_path):
    pass_in_guest([Path(__file__).parents[1] / "agents" / test for test in TESTS], 12, tmp_path, TIMEOUT_S)
