import os

import pytest

from topology.reading import read_network


@pytest.fixture
def emulate(emulate):
    """The same, but sure of the datapath where a run is meant to prove one."""

    def start(network, **options):
        testbed = emulate(read_network(network), **options)
        assert testbed.ovs.datapath == os.environ.get("CORBA_TEST_DATAPATH", testbed.ovs.datapath)
        return testbed

    return start


@pytest.fixture
def rig(emulate):
    """The test fails if a keeper logs an error."""
    from tests.controller.ports.rig import LINK_BPS, Rig  # imports Mininet, which other tests do without

    rig = Rig(emulate(f"switch:ports=3,capacity={LINK_BPS:.0f}", controlled=False))
    yield rig
    rig.keeper.kill()
    log = rig.log_path.read_text()
    assert "ERROR" not in log and "Traceback" not in log, log
