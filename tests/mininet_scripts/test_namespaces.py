import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from mininet_scripts.namespaces import SCRATCH
from tests.testbed import eventually

EMULATE = """
from mininet_scripts.emulation import Emulation
from mininet_scripts.layout import Layout
from mininet_scripts.namespaces import enter_namespaces
from topology.generators import switch

enter_namespaces()
with Emulation(Layout(switch(2)), controlled=False):
    print("up", flush=True)
    input()
"""


def footprint():
    """The test has namespaces of its own, so whatever changes here is the emulation's doing."""
    return (
        {path.name for path in Path("/proc").glob("[0-9]*")},
        socket.if_nameindex(),
        list(SCRATCH.iterdir()),
        Path("/proc/self/mounts").read_text(),
    )


@pytest.mark.mininet(timed=False)
def test_nothing_outlives_an_emulation_however_it_ends():
    before = footprint()
    for ending, status in [(signal.SIGINT, 130), (signal.SIGTERM, -signal.SIGTERM), (signal.SIGKILL, -signal.SIGKILL)]:
        with subprocess.Popen([sys.executable, "-c", EMULATE], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
            assert child.stdout.readline() == b"up\n"
            assert len(footprint()[0]) > len(before[0]) + 5
            os.kill(child.pid, ending)
            assert child.wait() == status
            eventually(lambda: footprint() == before)
