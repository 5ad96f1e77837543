"""A Service that records what it is asked, and a way to serve it."""

import threading
from contextlib import contextmanager

from controller.api.server import ApiServer
from controller.api.service import Page, RefusalError
from controller.api.tokens import OPERATOR, digest

FLOWS = [{"src": "10.0.0.1", "dst": "10.0.0.2", "size": 1000}]
TOKEN = "open-sesame"

_FLOW = {"src": "10.0.0.1", "dst": "10.0.0.2", "id": None, "protocol": "tcp", "src_port": None, "dst_port": None}
_FLOW |= {"path": [], "links": [], "rate_bps": 8e6, "pace_bps": 8e6, "finish_s": 20.0, "done": False, "enforced_by": []}
# A coflow with one flow of unknown size, and one that has outrun its size.
UNSIZED = {
    "id": "7",
    "name": None,
    "state": "active",
    "reason": None,
    "registered_unix_s": 0.0,
    "algorithm": "ecmp",
    "cct_s": 20.0,
    "eta_s": 12.34,
    "measured_cct_s": None,
    "lower_bound_s": None,
    "solve_s": 0.001,
    "bottleneck_links": [],
    "flow_count": 2,
    "bytes": 1000,
    "size_unknown": True,
    "delivered_bytes": 3_000_000,
    "flows": [
        _FLOW | {"bytes": 0, "size_unknown": True, "delivered_bytes": 1_000_000},
        _FLOW | {"bytes": 1000, "delivered_bytes": 2_000_000},
    ],
}


class FakeService:
    """Holds the one coflow "7". Registering and planning block while `solved` is clear."""

    def __init__(self):
        self.calls, self.alarms = [], []
        self.failures = []  # each is raised by one call
        self.solved = threading.Event()
        self.solved.set()
        self.status = {"id": "7", "state": "active", "flows": [{"pace_bps": 8e6, "done": False, "enforced_by": []}]}

    def _record(self, *call):
        self.calls.append(call)
        if self.failures:
            raise self.failures.pop(0)

    def register(self, coflow, algorithm, idempotency_key):
        self._record("register", coflow, algorithm, idempotency_key)
        self.solved.wait()
        return self.status

    def plan(self, coflow, algorithm):
        self._record("plan", coflow, algorithm)
        self.solved.wait()
        return {"cct_s": float("inf"), "flows": [flow.size_bytes for flow in coflow.flows]}

    def coflow(self, coflow_id):
        if coflow_id != "7":
            raise RefusalError(404, f'there is no coflow "{coflow_id}"', "id")
        return self.status

    def coflows(self, state, before, limit, _name):
        self._record("coflows", state, before, limit)
        return Page([{"id": "6"}], None) if before else Page([{"id": "7"}], "7")

    def live_coflows(self):
        return [self.status]

    def renew(self, coflow_id, coflow):
        self._record("renew", coflow_id, coflow)
        return self.coflow(coflow_id)

    def complete(self, coflow_id):
        self._record("complete", coflow_id)
        return self.coflow(coflow_id) | {"state": "completed"}

    def cancel(self, coflow_id):
        self._record("cancel", coflow_id)
        return self.coflow(coflow_id) | {"state": "cancelled"}

    def topology(self):
        return {"nodes": [], "edges": []}

    def topology_and_outages(self):
        return self.topology() | {"down": {"nodes": [], "edges": []}, "now_unix_s": 0.0}

    def health(self):
        return {"status": "ok", "version": "1", "calls": len(self.calls)}

    def metrics(self):
        return b"corba_switches 0.0\n"


@contextmanager
def serving(service, port=0, token=None, tls=None):
    tokens = token and {digest(token): OPERATOR}
    server = ApiServer(
        service, "127.0.0.1", port, tokens, tls, alarm=lambda _subject, text, _s: service.alarms.append(text)
    )
    server.start()
    try:
        yield f"{'https' if tls else 'http'}://127.0.0.1:{server.port}"
    finally:
        server.stop()
