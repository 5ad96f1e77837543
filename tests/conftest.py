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


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "shared" in item.fixturenames:
            item.add_marker("public")


@pytest.fixture(scope="session")
def shared():
    """The folder of cases and public data, which is not part of the project. A test that takes it is `public`."""
    folder = os.environ.get("CORBA_SHARED", "")
    if not folder or not all(Path(folder, part).is_dir() for part in ("cases", "data", "inputs")):
        pytest.fail(f"CORBA_SHARED is {folder!r}; set it to the folder with cases/, data/ and inputs/", pytrace=False)
    return Path(folder)
