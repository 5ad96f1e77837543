"""A PortKeeper in a process of its own, so that a test can kill it, strip its rights or run it under eventlet."""

import os
import pickle
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

from controller.ports.messages import FactsLearned
from tests.testbed import eventually

SERVE = """
import logging, pickle, socket, sys
from controller.ports.keeper import PortKeeper

logging.basicConfig(level=logging.INFO)
line = socket.socket(fileno=int(sys.argv[1]))
keeper = PortKeeper(sys.argv[2:], lambda message: line.sendall(pickle.dumps(message)))
keeper.start()
calls, method = line.makefile("rb"), None
while method != "stop":
    method, arguments = pickle.load(calls)
    getattr(keeper, method)(*arguments)
"""
AS_RYU_MANAGER = "import eventlet; eventlet.monkey_patch()"
WITHOUT_RIGHTS = ("setpriv", "--bounding-set=-all", "--inh-caps=-all")


class KeeperProcess:
    def __init__(self, ovsdb, log_path, *, green=False, rights=True):
        self.facts = {}
        self.history = []
        self.applied = None
        self._revision = 0
        self._heard = threading.Condition()
        self._line, theirs = socket.socketpair()
        program = [sys.executable, "-c", AS_RYU_MANAGER + SERVE if green else SERVE, str(theirs.fileno()), *ovsdb]
        with theirs, open(log_path, "a") as log:
            self._process = subprocess.Popen(
                program if rights else [*WITHOUT_RIGHTS, *program],
                pass_fds=[theirs.fileno()],
                stderr=log,
                env=os.environ | {"PYTHONPATH": str(Path(__file__).parents[3])},
            )
        threading.Thread(target=self._listen, daemon=True).start()

    def watch(self, ports):
        self._call("watch", ports)
        eventually(lambda: self.facts.keys() >= ports.keys(), 60)

    def want(self, ports):
        """Wait until they are applied, and return the ports that failed."""
        self._revision += 1
        self._call("want", self._revision, ports)
        with self._heard:
            assert self._heard.wait_for(lambda: self.applied and self.applied.revision == self._revision, 30)
            return self.applied.failed

    def stop(self):
        self._call("stop")
        assert self._process.wait(30) == 0

    def kill(self):
        self._process.kill()
        self._process.wait()

    def _call(self, method, *arguments):
        self._line.sendall(pickle.dumps((method, arguments)))

    def _listen(self):
        with self._line, self._line.makefile("rb") as messages, suppress(EOFError, OSError):
            while message := pickle.load(messages):
                with self._heard:
                    if isinstance(message, FactsLearned):
                        self.facts.update(message.facts)
                        self.history += message.facts.items()
                    else:
                        self.applied = message
                    self._heard.notify_all()
