"""Keeps a solver's process running: one that dies or sticks is replaced, and its jobs go to the next.

A thread would not do: under `ryu-manager` threads take turns, and under os-ken they share the interpreter's lock.
"""

import logging
import os
import pickle
import queue
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, Protocol

from controller.coflows.scheduling import solver_main
from controller.coflows.scheduling.solver_main import HEARTBEAT_S, LENGTH_BYTES, framed
from controller.notices import Alarm
from controller.workers import Function, OnResult, Worker

log = logging.getLogger(__name__)

LONGEST_JOB_S = 600.0
_SILENT_BEATS = 4
_TRIES = 2
_REST_S = 1.0  # between two starts
_ALARM_S = 10.0


class Solver(Worker, Protocol):
    def prepare(self, function: Function, argument: Any, on_result: OnResult) -> None:
        """Like `submit`, but the function is run before all others, and again whenever the solver starts afresh."""


@dataclass
class _Job:
    function: Function
    argument: Any
    on_result: OnResult
    is_first: bool = False
    tries: int = 0
    sent_s: float = field(default_factory=time.monotonic)


class SolverProcess:
    """Runs up to `most_jobs` functions at once, in a process that starts when first needed."""

    def __init__(self, post: Callable[..., None], alarm: Alarm, most_jobs: int) -> None:
        self._post = post
        self._alarm = alarm
        self._most_jobs = most_jobs
        self._steps: queue.Queue[Callable[[], None]] = queue.Queue()  # for the one thread that writes
        self._numbers = count()
        self._jobs: dict[int, _Job] = {}  # that the process has
        self._first: _Job | None = None
        self._child: subprocess.Popen[bytes] | None = None
        self._socket: socket.socket | None = None
        self._started_s = -_REST_S
        self._stopping = False
        threading.Thread(target=self._run, name="solver", daemon=True).start()

    def prepare(self, function: Function, argument: Any, on_result: OnResult) -> None:
        self._first = _Job(function, argument, on_result, is_first=True)
        self._steps.put(partial(self._send, self._first))

    def submit(self, function: Function, argument: Any, on_result: OnResult) -> None:
        self._steps.put(partial(self._send, _Job(function, argument, on_result)))

    def stop(self) -> None:
        self._stopping = True
        if self._child:
            self._child.kill()

    def _run(self) -> None:
        while not self._stopping:
            self._steps.get()()

    def _send(self, job: _Job) -> None:
        try:
            self._socket = self._socket or self._spawn()
        except OSError as error:
            self._alarm("solver", f"the solver cannot be started: {error}", _ALARM_S)
            self._post(job.on_result, None)
            return
        number = next(self._numbers)
        self._jobs[number] = replace(job, tries=job.tries + 1, sent_s=time.monotonic())
        with suppress(OSError):  # the reader finds that it has died
            self._socket.sendall(framed((number, job.function, job.argument, job.is_first)))

    def _spawn(self) -> socket.socket:
        time.sleep(max(0.0, self._started_s + _REST_S - time.monotonic()))
        self._started_s = time.monotonic()
        ours, theirs = socket.socketpair()
        with theirs:
            # It must import what we import, and not a controller.py that happens to be in the working directory.
            environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
            command = [sys.executable, "-P", "-m", solver_main.__name__, str(theirs.fileno()), str(self._most_jobs)]
            # In a process group of its own, it does not hear the Ctrl-C that is meant for us.
            self._child = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, pass_fds=[theirs.fileno()], env=environment, preexec_fn=os.setpgrp
            )
        threading.Thread(target=self._follow, args=[self._child, ours], name="solver-reader", daemon=True).start()
        return ours

    def _follow(self, child: subprocess.Popen[bytes], sock: socket.socket) -> None:
        fault = self._read(child.pid, sock)
        child.kill()
        status = child.wait()
        fault = fault or f"died, {f'of {signal.strsignal(-status)!r}' if status < 0 else 'as its log says'}"
        self._steps.put(partial(self._replace, sock, fault))

    def _read(self, pid: int, sock: socket.socket) -> str | None:
        """Hand on answers until the process ends, or give what is wrong with it."""
        import selectors  # which eventlet has made its own by now

        unread, silences, used = bytearray(), 0, ""
        with selectors.DefaultSelector() as selector, suppress(OSError):
            selector.register(sock, selectors.EVENT_READ)
            while True:
                if selector.select(HEARTBEAT_S * 1.2):
                    if not (data := sock.recv(1 << 18)):
                        break
                    unread += data
                    self._take_answers(unread)
                    silences = 0
                else:  # a library may keep the heartbeat from running, but then it uses the processor
                    used, before = _processor_time(pid), used
                    silences = silences + 1 if used == before else 1
                if silences >= _SILENT_BEATS:
                    return "stopped running"
                if any(time.monotonic() - job.sent_s > LONGEST_JOB_S for job in list(self._jobs.values())):
                    return f"spent {LONGEST_JOB_S:g} s on one job"
        return None

    def _take_answers(self, unread: bytearray) -> None:
        while len(unread) >= (end := LENGTH_BYTES + int.from_bytes(unread[:LENGTH_BYTES])):
            answer = pickle.loads(unread[LENGTH_BYTES:end])
            del unread[:end]
            if answer:
                number, result, failure = answer
                if failure:
                    log.error("the solver's traceback: %s", failure)
                    self._alarm("solving", f"the solver failed: {failure.splitlines()[-1]}", _ALARM_S)
                self._post(self._jobs.pop(number).on_result, result)

    def _replace(self, sock: socket.socket, fault: str) -> None:
        sock.close()
        jobs, self._jobs, self._socket = list(self._jobs.values()), {}, None
        if self._stopping:
            return
        self._alarm(fault, f"the solver {fault}, and is being replaced", _ALARM_S)
        hopeless = [job for job in jobs if job.tries >= _TRIES or time.monotonic() - job.sent_s > LONGEST_JOB_S]
        for job in hopeless:
            self._post(job.on_result, None)
        again = [job for job in jobs if job not in hopeless]
        for job in again if self._first is None or any(job.is_first for job in again) else [self._first, *again]:
            self._send(job)


def _processor_time(pid: int) -> str:
    with suppress(OSError):
        return " ".join(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13])
    return ""
