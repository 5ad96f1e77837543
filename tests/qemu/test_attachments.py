"""Tagged and bonded hosts, on a kernel that has 802.1Q and bonding."""

from pathlib import Path

import pytest

from tests.qemu.guest import pass_in_guest

TIMEOUT_S = 900

pytestmark = [pytest.mark.qemu, pytest.mark.timeout(TIMEOUT_S + 60)]


def test_tags_and_bonds_are_named_on_debians_kernel(tmp_path):
    pass_in_guest([Path(__file__).parents[1] / "dataplane" / "test_attachments.py"], 1, tmp_path, TIMEOUT_S)
