"""Release 0.1.0, taken from the clone's history: its controller, and its client in a process of its own."""

import json
import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path
from unittest.mock import patch

import pytest

COMMIT = "895837f"
PACKAGES = ("controller", "corba", "mininet_scripts", "topology")


class Release:
    def __init__(self, folder):
        self.folder = folder
        command = ["git", "-C", Path(__file__).parents[2], "archive", COMMIT, *PACKAGES]
        archive = subprocess.run(command, capture_output=True)
        if archive.returncode:
            pytest.skip(
                f"needs commit {COMMIT} from a clone's history; in a shallow clone, run `git fetch --unshallow` "
                f"({archive.stderr.decode().strip()})"
            )
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        self.environment = {
            "PYTHONPATH": str(folder),
            "NUMBA_DISABLE_JIT": "1",  # compiling its kernels would double the test's time
            "PYTHONDONTWRITEBYTECODE": "",  # the bytecode shows what ran
            "PYTHONPYCACHEPREFIX": "",
        }

    def start_controller(self, bed):
        with patch.dict(os.environ, self.environment), patch.dict(bed.controller.options):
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
