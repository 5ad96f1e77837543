"""Sending coflows through an emulation, and reporting planned beside measured time."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from operator import attrgetter
from statistics import fmean
from typing import TYPE_CHECKING, Any, TypeVar

from rich.table import Table

from corba.cli.output import make_table
from corba.coflow import Coflow
from corba.errors import CorbaError
from mininet_scripts.layout import Layout
from mininet_scripts.traffic import Transfer, bytes_to_send
from topology.errors import InputError, TooLargeError
from topology.units import format_size

if TYPE_CHECKING:
    from mininet_scripts.emulation import Emulation

Result = TypeVar("Result")

_MOST_SENT_FLOWS = 5000  # each takes three sockets, a meter and a port

_STALL_S = 120  # longer than any policy keeps a coflow waiting

_TIMES = {
    "measured CCT": attrgetter("measured_cct_s"),
    "register": attrgetter("registration_s"),
    "job time": attrgetter("time_s"),
}


@dataclass(frozen=True)
class Sending:
    """How a coflow is sent. If not `registered`, the controller is not told, and it goes unpaced over ECMP."""

    algorithm: str | None = None
    paced: bool = True
    registered: bool = True


@dataclass(frozen=True)
class Measurement:
    """One coflow. `measured_cct_s` runs from the senders' start, after `registration_s`, to the last byte received."""

    coflow: Coflow
    algorithm: str | None
    paced: bool
    registration_s: float
    planned_cct_s: float | None
    measured_cct_s: float
    finish_s: Sequence[float | None]

    @property
    def time_s(self) -> float:
        """From the coflow's arrival to its last byte. This is the time to compare."""
        return self.registration_s + self.measured_cct_s

    def to_json(self) -> dict[str, Any]:
        """As `--json` prints it."""
        flows = [
            {"src": flow.src, "dst": flow.dst, "bytes": flow.size_bytes, "finish_s": finish_s}
            for flow, finish_s in zip(self.coflow.flows, self.finish_s, strict=True)
        ]
        return {
            "name": self.coflow.name,
            "algorithm": self.algorithm,
            "paced": self.paced,
            "registration_s": self.registration_s,
            "planned_cct_s": self.planned_cct_s,
            "measured_cct_s": self.measured_cct_s,
            "time_s": self.time_s,
            "flows": flows,
        }


def resized(coflow: Coflow, factor: float) -> Coflow:
    """The coflow with each size multiplied, to no less than a byte."""
    flows = []
    for number, flow in enumerate(coflow.flows):
        size_bytes = bytes_to_send(flow, coflow.place_of(number))
        flows.append(replace(flow, size_bytes=max(round(size_bytes * factor), min(size_bytes, 1))))
    return replace(coflow, flows=tuple(flows))


def check_sendable(coflows: Sequence[Coflow], layout: Layout) -> None:
    """Refuse, before anything is built or sent, flows that the senders can't take."""
    flows = [flow for coflow in coflows for flow in coflow.flows]
    if len(flows) > _MOST_SENT_FLOWS:
        raise TooLargeError("flows", f"there are {len(flows):,}, and an emulation sends at most {_MOST_SENT_FLOWS:,}")
    for coflow in coflows:
        for number, flow in enumerate(coflow.flows):
            place = coflow.place_of(number)
            layout.addressed(replace(flow, place=place))
            bytes_to_send(flow, place)
            if flow.protocol != "tcp":
                raise InputError(place, "these senders speak only TCP; leave the protocol out")


def measure(emulation: "Emulation", coflow: Coflow, sending: Sending) -> Measurement:
    """Send a coflow, and return once it has arrived and the controller has let go of it."""
    if not coflow.flows:  # a trace may have such a one
        return Measurement(coflow, None, False, 0.0, None, 0.0, ())
    asked_s = time.monotonic()
    transfer = emulation.send(
        coflow.flows,
        register=sending.registered,
        paced=sending.paced,
        algorithm=sending.algorithm,
        name=coflow.name,
        weight=coflow.weight,
        deadline_s=coflow.deadline_s,
        after=coflow.after,
    )
    registration_s = transfer.started_s - asked_s
    registered = transfer.coflow
    measured_cct_s = await_last_byte(emulation, transfer)
    if not registered:
        return Measurement(coflow, None, False, 0.0, None, measured_cct_s, transfer.finish_s)
    with suppress(CorbaError):  # it may have noticed the end already
        emulation.client.complete(registered["id"])
    return Measurement(
        coflow,
        registered["algorithm"],
        sending.paced,
        registration_s,
        registered["cct_s"],
        measured_cct_s,
        transfer.finish_s,
    )


def await_last_byte(emulation: "Emulation", transfer: Transfer, look: Callable[[], float] = lambda: 1) -> float:
    """The transfer's time. Meanwhile `look` is called, and returns the seconds until it is to be called again."""
    try:
        while not transfer.ends_within(look()):
            emulation.controller.check_running()
            if transfer.silent_s > _STALL_S:
                raise CorbaError(f"no byte has arrived for {_STALL_S} s; is there a path between the hosts?")
        return transfer.wait()
    except BaseException:
        transfer.stop()
        if transfer.coflow:
            with suppress(CorbaError):
                emulation.client.cancel(transfer.coflow["id"])
        raise


def call_on_time(arrivals: Sequence[tuple[float, Callable[[], Result]]]) -> list[Result]:
    """Make each call at its time, counted from the first, in a thread of its own."""
    origin_s = time.monotonic() - min(arrival_s for arrival_s, _ in arrivals)
    senders = ThreadPoolExecutor(len(arrivals))
    sent = {}
    for number in sorted(range(len(arrivals)), key=lambda number: arrivals[number][0]):
        arrival_s, call = arrivals[number]
        time.sleep(max(origin_s + arrival_s - time.monotonic(), 0))
        sent[number] = senders.submit(call)
    return [sent[number].result() for number in range(len(arrivals))]


def tabulate(measurements: Sequence[Measurement]) -> Table:
    """A row for each measurement; those of several coflows are named and averaged."""
    several = len({id(measurement.coflow) for measurement in measurements}) > 1
    rows = [_row(measurement) for measurement in measurements]
    # What is the same for a whole trace is left out, so that its table fits a terminal.
    manners = [heading for heading in ("routes", "senders") if not several or len({row[heading] for row in rows}) > 1]
    words = ["coflow"] * several + manners
    figures = ["flows", "size"] * several + ["planned CCT", "measured CCT", "ratio", "register", "job time"]
    if several:
        means = {heading: f"{fmean(map(time_of, measurements)):.2f} s" for heading, time_of in _TIMES.items()}
        rows.append({"coflow": "mean", **means})
    cells = [[row.get(heading, "") for heading in words + figures] for row in rows]
    return make_table(words + figures, cells, left=words, ruled=False)


def _row(measurement: Measurement) -> dict[str, str]:
    flows, planned_s, measured_s = measurement.coflow.flows, measurement.planned_cct_s, measurement.measured_cct_s
    return {
        "coflow": measurement.coflow.name or "",
        "routes": measurement.algorithm or "ECMP, no coflow",
        "senders": "paced" if measurement.paced else "unpaced",
        "flows": str(len(flows)),
        "size": format_size(sum(map(bytes_to_send, flows))),
        "planned CCT": "-" if planned_s is None else f"{planned_s:.2f} s",
        "ratio": f"{measured_s / planned_s:.2f}" if planned_s else "-",
        **{heading: f"{time_of(measurement):.2f} s" for heading, time_of in _TIMES.items()},
    }
