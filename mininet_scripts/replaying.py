"""Sending a trace's coflows through an emulation, each at its time and after those that it depends on."""

import time
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from corba.client import RefusedError
from corba.coflow import Coflow
from mininet_scripts.layout import Layout
from mininet_scripts.measuring import Measurement, Sending, call_on_time, check_sendable, measure, resized

if TYPE_CHECKING:
    from corba.simulation.traces.model import Trace
    from mininet_scripts.emulation import Emulation

Arrivals = Sequence[tuple[float, Coflow]]


def arrivals_of(trace: "Trace", layout: Layout, size_scale: float) -> Arrivals:
    """Between the layout's hosts. Raises InputError for what could not be sent."""
    hosts = [layout.host(node, place) for node, place in trace.nodes] or layout.hosts
    arrivals = [(arrival_s, resized(coflow, size_scale)) for arrival_s, coflow in trace.on_hosts(hosts)]
    check_sendable([coflow for _, coflow in arrivals], layout)
    return arrivals


def replay(emulation: "Emulation", arrivals: Arrivals, sending: Sending) -> list[Measurement | None]:
    """None stands for a coflow whose deadline was refused, or that comes after such a one, as in the simulator.

    A coflow that comes after others registers once they have arrived. That wait counts in its `registration_s`.
    """
    awaited = {name for _, coflow in arrivals for name in coflow.after}
    results = {coflow.name: Future[Measurement | None]() for _, coflow in arrivals if coflow.name in awaited}

    def send(coflow: Coflow) -> Measurement | None:
        measurement = None
        try:
            arrived_s = time.monotonic()
            if all(results[name].result() for name in coflow.after):
                measurement = _after_waiting(emulation, coflow, sending, time.monotonic() - arrived_s)
            return measurement
        finally:
            if coflow.name in results:
                results[coflow.name].set_result(measurement)

    return call_on_time([(arrival_s, partial(send, coflow)) for arrival_s, coflow in arrivals])


def _after_waiting(emulation: "Emulation", coflow: Coflow, sending: Sending, waited_s: float) -> Measurement | None:
    due_s = None if coflow.deadline_s is None or not sending.registered else coflow.deadline_s - waited_s
    if due_s is not None and due_s <= 0:
        return None
    try:
        measurement = measure(emulation, replace(coflow, after=(), deadline_s=due_s), sending)
    except RefusedError as refusal:
        if refusal.field != "deadline_s":
            raise
        return None
    return replace(
        measurement, coflow=coflow, registration_s=measurement.registration_s + waited_s * bool(coflow.after)
    )
