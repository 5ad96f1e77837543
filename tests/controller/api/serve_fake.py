"""Serves a FakeService in a process of its own, run by Python or by ryu-manager.

It prints its port. Registering blocks until /metrics is read, and a second read stops the server.
The topology tells how often another thread has run since it was first read.
"""

import os
import threading
import time

from controller.api.server import ApiServer
from tests.controller.api.fake_service import FakeService


class SlowService(FakeService):
    def __init__(self):
        super().__init__()
        self.solved.clear()
        self.stopping = threading.Event()
        self.runs = 0

    def topology(self):
        if not self.runs:
            self.runs = 1
            threading.Thread(target=self._count_runs, daemon=True).start()
        return {"runs": self.runs}

    def _count_runs(self):
        while True:
            time.sleep(0)
            self.runs += 1

    def metrics(self):
        (self.stopping if self.solved.is_set() else self.solved).set()
        return b""


if "SERVE_FAKE_TLS" in os.environ:  # not when pytest collects this file
    service = SlowService()
    server = ApiServer(service, "127.0.0.1", 0, None, tuple(os.environ["SERVE_FAKE_TLS"].splitlines()) or None)
    server.start()
    print(server.port, flush=True)
    service.stopping.wait()
    server.stop()
    os._exit(0)  # ryu-manager would go on to open its OpenFlow port
