"""Earlier releases, taken from the clone's history: their controllers, and their clients in processes of their own."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from functools import partial
from pathlib import Path
from unittest.mock import patch

import pytest

COMMITS = {"0.1.0": "895837f", "0.2.0": "3841bd7"}
PACKAGES = ("controller", "corba", "mininet_scripts", "topology")


def unpack(version, folder):
    command = ["git", "-C", Path(__file__).parents[2], "archive", COMMITS[version], *PACKAGES]
    archive = subprocess.run(command, capture_output=True)
    if archive.returncode:
        pytest.skip(
            f"needs commit {COMMITS[version]} from a clone's history; in a shallow clone, run `git fetch --unshallow` "
            f"({archive.stderr.decode().strip()})"
        )
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)


def compiled_environment(version):
    """The variables under which a controller is that release's, at its full speed.

    Its tree is kept in the user's cache, and Numba keeps the kernels beside it, so that they are compiled only once.
    """
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "corba", "releases", COMMITS[version])
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as fresh:
            unpack(version, fresh)
            with suppress(OSError):  # another run was first
                Path(fresh).rename(folder)
    return {"PYTHONPATH": str(folder)}


class Release:
    """A release in a folder of the test's own."""

    def __init__(self, folder, version):
        self.folder, self.version = folder, version
        unpack(version, folder)
        self.environment = {
            "PYTHONPATH": str(folder),
            "NUMBA_DISABLE_JIT": "1",  # compiling its kernels would double the test's time
            "PYTHONDONTWRITEBYTECODE": "",  # the bytecode shows what ran
            "PYTHONPYCACHEPREFIX": "",
        }

    def start_controller(self, bed):
        with patch.dict(os.environ, self.environment), patch.dict(bed.controller.options):
            if self.version == "0.1.0":
                del bed.controller.options["host_names"]
            bed.start_controller()

    def run_command(self, *arguments):
        """What its `corba` prints."""
        command = [sys.executable, "-P", "-c", "from corba.cli.main import main; main()", *arguments]
        return subprocess.check_output(command, env=os.environ | self.environment, text=True)

    def imported(self, package):
        """The names of the package's modules that some process has run."""
        return {path.name.partition(".")[0] for path in (self.folder / package).rglob("*.pyc")}

    def remove_controller(self):
        """Whatever controller starts after this cannot be the release's."""
        shutil.rmtree(self.folder / "controller")


class ReleasedClient:
    """Has the methods of `Job` in released_job.py. They run there, and a refusal comes back as {"refused": status}."""

    def __init__(self, release, url):
        self._process = subprocess.Popen(
            [sys.executable, "-P", Path(__file__).with_name("released_job.py"), url],
            env=os.environ | release.environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def __getattr__(self, method):
        return partial(self._call, method)

    def _call(self, method, *arguments, **options):
        print(json.dumps([method, arguments, options]), file=self._process.stdin, flush=True)
        answer = self._process.stdout.readline()
        assert answer, f"the release's client died in {method}(); its traceback is in the captured stderr"
        return json.loads(answer)
