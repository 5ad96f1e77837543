"""How much processor time the host has withheld from this virtual machine, which no program inside it can cause.

The userspace datapath forwards nothing meanwhile, so a run in which that happened has not timed our work.
"""

import atexit
import os
import subprocess
import sys
import threading
import time
from collections import deque
from functools import cache
from pathlib import Path

TOLERATED_S = 0.1  # in one second, over all cores. A second with 0.6 made a transfer of 2 s late by 7%
_TCP_BACKOFF = 2  # a stall can cost twice its length, as TCP's timeout doubles
_SAMPLES_PER_S = 10
_CALM_S, _PATIENCE_S = 3.0, 60.0
_SPIN = """
import os, sys
os.sched_setaffinity(0, {int(sys.argv[1])})
os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
while os.getppid() == int(sys.argv[2]):
    pass
"""


def stolen_s():
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


class Steal:
    """Watches a `with` block. `worst_s` is the most that was withheld in any one second of it, and `total_s` all."""

    def __init__(self, read=stolen_s):
        self.worst_s = self.total_s = 0.0
        self._read = read
        self._samples_s = deque([read()], _SAMPLES_PER_S + 1)
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._ended.set()
        self._thread.join()
        self.sample()

    @property
    def is_disturbing(self):
        return self.worst_s > TOLERATED_S

    def most_delay_s(self, span_s):
        """The most that the host can have cost something that should take `span_s`."""
        return _TCP_BACKOFF * min(self.total_s, self.worst_s * max(1, span_s)) if self.is_disturbing else 0.0

    def sample(self, late_s=0.0):
        self._samples_s.append(self._read())
        self.worst_s = max(self.worst_s, late_s, self._samples_s[-1] - self._samples_s[0])
        self.total_s += max(late_s, self._samples_s[-1] - self._samples_s[-2])

    def _watch(self):
        """A host that pauses the whole machine counts no steal time, but this thread then wakes late."""
        due_s = time.monotonic() + 1 / _SAMPLES_PER_S
        while not self._ended.wait(1 / _SAMPLES_PER_S):
            self.sample(time.monotonic() - due_s)
            due_s = time.monotonic() + 1 / _SAMPLES_PER_S


@cache
def stay_awake():
    """From now on, keep each core busy with a process that gives way to any other.

    Most of what a busy host withholds is its delay in waking a core that has halted, as ours do between packets.
    """
    for core in os.sched_getaffinity(0):
        spinner = subprocess.Popen([sys.executable, "-c", _SPIN, str(core), str(os.getpid())])
        atexit.register(spinner.wait)
        atexit.register(spinner.kill)


def await_calm():
    """Return when the host has left us alone for a few seconds, or when it is plain that it will not."""
    deadline_s = time.monotonic() + _PATIENCE_S
    while time.monotonic() < deadline_s:
        with Steal() as steal:
            time.sleep(_CALM_S)
        if not steal.is_disturbing:
            return
