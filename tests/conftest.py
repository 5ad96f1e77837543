import inspect
import os
import signal
from functools import cache
from pathlib import Path

import pytest
from hypothesis import settings

pytest.register_assert_rewrite("tests.dataplane.checks", "tests.testbed")  # so that a failure shows its values
pytest_plugins = ["tests.emulation", "tests.controller.live"]

# A shell ignores SIGINT in what it starts in the background, and the tests of Ctrl-C would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

source_of = cache(inspect.getsource)


def starts_a_process(item):
    """Whether the test takes the live controller, or it or a fixture in its file names a way to start a process."""
    in_file = vars(item.module) if isinstance(item, pytest.Function) else {}
    functions = [inspect.unwrap(in_file.get(name)) for name in (item.name.partition("[")[0], *item.fixturenames)]
    source = "".join(source_of(function) for function in functions if inspect.isfunction(function))
    return "shared_controller" in item.fixturenames or "subprocess." in source or "LiveController(" in source


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "shared" in item.fixturenames:
            item.add_marker("public")
        if starts_a_process(item):
            item.add_marker("process")


@pytest.fixture(scope="session")
def shared():
    """The folder of cases and public data, which is not part of the project. A test that takes it is `public`."""
    folder = os.environ.get("CORBA_SHARED", "")
    if not folder or not all(Path(folder, part).is_dir() for part in ("cases", "data", "inputs")):
        pytest.fail(f"CORBA_SHARED is {folder!r}; set it to the folder with cases/, data/ and inputs/", pytrace=False)
    return Path(folder)
