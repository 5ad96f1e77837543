import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

pytest_plugins = ["tests.emulation", "tests.controller.live"]

# A shell ignores SIGINT in what it starts in the background, and the tests of Ctrl-C would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of cases and public data, which is not part of the project."""
    folder = Path(os.environ.get("CORBA_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "cases").is_dir():
        pytest.skip("needs the folder of cases and public data; name it with CORBA_SHARED")
    return folder
