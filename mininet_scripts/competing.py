"""Running competing jobs through an emulation, and timing each from its arrival to its last byte."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Literal

from corba.client import RefusedError
from corba.errors import CorbaError
from mininet_scripts.jobs import Job
from mininet_scripts.measuring import await_last_byte, call_on_time
from mininet_scripts.traffic import DEFAULT_CONGESTION_CONTROL, Transfer

if TYPE_CHECKING:
    from mininet_scripts.emulation import Emulation

# A job's middle is known only afterwards. Readings at growing gaps put one near it, and hardly load the controller.
_FIRST_GAP_S = 0.2
_GAP_OF_AGE = 0.4


@dataclass(frozen=True)
class Conduct:
    """How jobs treat the controller and the network. None of them paces."""

    registered: bool = True
    waits: bool = True  # for the answer, before it sends
    knows_sizes: bool = True
    completes: bool = True
    reads_eta: bool = False
    congestion_control: str = DEFAULT_CONGESTION_CONTROL


@dataclass(frozen=True)
class JobTime:
    """`time_s` includes `registration_s`. `eta_s` was read about halfway, when the job truly had `left_s` to go.

    A job whose deadline is refused asks for the earliest instead. Its time and `promised_s` count from that request.
    """

    time_s: float
    registration_s: float = 0.0
    eta_s: float | None = None
    left_s: float | None = None
    promised_s: float | None = None


def run_jobs(emulation: "Emulation", jobs: Sequence[Job], conduct: Conduct) -> list[JobTime]:
    """Start each job at its time, and return when all have ended."""
    return call_on_time([(job.arrival_s, partial(_run_job, emulation, job, conduct)) for job in jobs])


def _start(emulation: "Emulation", job: Job, conduct: Conduct) -> tuple[float, Transfer]:
    """The job's transfer, and when it made the request that was taken."""
    unknown: Literal["unknown"] = "unknown"
    deadline_s = job.deadline_s
    while True:
        arrived_s = time.monotonic()
        try:
            return arrived_s, emulation.send(
                job.flows,
                register=conduct.registered,
                wait=conduct.waits,
                paced=False,
                name=job.name,
                deadline_s=deadline_s,
                declared_bytes=job.declared_bytes if conduct.knows_sizes else [unknown] * len(job.flows),
                delays=job.delays,
                congestion_control=conduct.congestion_control,
            )
        except RefusedError as refusal:
            if (deadline_s := refusal.earliest_deadline_s) is None:
                raise


def _run_job(emulation: "Emulation", job: Job, conduct: Conduct) -> JobTime:
    arrived_s, transfer = _start(emulation, job, conduct)
    registration_s = transfer.started_s - arrived_s
    if transfer.coflow is None:
        return JobTime(registration_s + await_last_byte(emulation, transfer))
    registered = transfer.coflow
    readings: list[tuple[float, float | None]] = []

    def read_eta() -> float:
        if conduct.reads_eta:
            status = emulation.client.status(registered["id"]) if readings else registered
            readings.append((time.monotonic() - arrived_s, status.get("eta_s")))
        return max(_FIRST_GAP_S, _GAP_OF_AGE * (time.monotonic() - arrived_s))

    time_s = registration_s + await_last_byte(emulation, transfer, read_eta)
    if conduct.completes:
        with suppress(CorbaError):  # it may have noticed the end already
            emulation.client.complete(registered["id"])
    if not readings:
        return JobTime(time_s, registration_s, promised_s=registered["deadline_s"])
    read_s, eta_s = min(readings, key=lambda reading: abs(reading[0] - time_s / 2))
    return JobTime(time_s, registration_s, eta_s, time_s - read_s, registered["deadline_s"])
