import pytest

from tests.controller.rig import Rig


@pytest.fixture
def rig(caplog):
    """A k = 4 fat-tree of 1 Gb/s links. Hosts 1 to 4 share a rack, and 1 to 8 a pod."""
    yield Rig()
    assert not [record for record in caplog.get_records("call") if record.levelname == "ERROR"]
