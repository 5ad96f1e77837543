"""Competing jobs as plain processes, one for each sender. They all send to the same port of each host."""

import json
import os
import socket
import subprocess
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from corba.errors import CorbaError
from mininet_scripts.competing import Conduct, JobTime
from mininet_scripts.emulation import Emulation
from mininet_scripts.jobs import Job
from mininet_scripts.measuring import call_on_time

_PORT = 9000
_WAKING_BYTES = 16384  # a receiver that woke for each packet would take the switches' processor time


def run_plain_jobs(emulation: Emulation, jobs: Sequence[Job], conduct: Conduct) -> list[JobTime]:
    """If they are `registered`, that is by CORBA_JOB alone. The processes are loaded beforehand."""
    for host in emulation.layout.hosts:
        listener = emulation.open_socket(host)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, _WAKING_BYTES)
        listener.bind((emulation.layout.address(host), _PORT))
        listener.listen(100)
        threading.Thread(target=_accept, args=[listener], daemon=True).start()
    senders = [_load(emulation, job, conduct) for job in jobs]
    return call_on_time([(job.arrival_s, partial(_run, each)) for job, each in zip(jobs, senders, strict=True)])


def _load(emulation: Emulation, job: Job, conduct: Conduct) -> list[subprocess.Popen[str]]:
    by_host, processes = defaultdict(list), []
    for flow, delays in zip(job.flows, job.delays, strict=True):
        by_host[flow.src].append([emulation.layout.address(flow.dst), _PORT, flow.size_bytes, *vars(delays).values()])
    for host, flows in by_host.items():
        command = [sys.executable, "-IS", Path(__file__).with_name("sender.py")]
        command.append(json.dumps([conduct.congestion_control, flows]))
        env, pipe = os.environ | ({"CORBA_JOB": job.name} if conduct.registered else {}), subprocess.PIPE
        processes.append(process := emulation.popen(host, command, env=env, stdin=pipe, stdout=pipe, text=True))
        process.stdout.readline()
    return processes


def _run(processes: list[subprocess.Popen[str]]) -> JobTime:
    arrived_s = time.monotonic()
    for process in processes:
        print(file=process.stdin, flush=True)
    ends = [process.communicate(timeout=200)[0] for process in processes]
    if not all(ends):
        raise CorbaError("a sender has failed")
    return JobTime(max(map(float, ends)) - arrived_s)


def _accept(listener: socket.socket) -> None:
    while True:
        threading.Thread(target=_receive, args=[listener.accept()[0]], daemon=True).start()


def _receive(sock: socket.socket) -> None:
    with sock:
        sock.sendall(b"%d" % sum(map(len, iter(partial(sock.recv, 1 << 16), b""))))
