"""A flow-level, event-driven simulator on the controller's own algorithms and policies."""

from collections.abc import Iterable
from dataclasses import replace
from math import inf
from typing import TYPE_CHECKING

import numpy as np

from corba.coflow import Coflow
from corba.planning import find_ends
from corba.scheduling.algorithms import DEFAULT_ALGORITHM, Options
from corba.scheduling.plugins.finding import Function, name_for
from corba.scheduling.policy import DEFAULT_POLICY
from corba.simulation.engine.arrivals import Arrival, with_dependencies
from corba.simulation.engine.events import Outcome, Simulation
from corba.simulation.engine.network import Settings, default_interval_s
from corba.simulation.jobs import JobOutcome, simulate_jobs
from topology.errors import InputError
from topology.model import Network
from topology.text.places import naming_file

if TYPE_CHECKING:
    from corba.reading import CoflowSource
    from topology.reading import NetworkSource

__all__ = ["JobOutcome", "Outcome", "simulate", "simulate_jobs"]


def simulate(
    network: "NetworkSource",
    coflows: Iterable[tuple[float, "CoflowSource"]],
    policy: str | Function = DEFAULT_POLICY,
    algorithm: str | Function = DEFAULT_ALGORITHM,
    *,
    capacity: float | str | None = None,
    seed: int = 0,
    hide_sizes: bool = False,
    classes: int | None = None,
) -> list[Outcome]:
    """Run coflows, each given with its arrival time in seconds, and return their outcomes in the same order.

    The network, `capacity` and each coflow are as `corba.plan` takes them. Sizes count as they are: add the headers
    first to compare with real packets. With `hide_sizes`, the policy schedules them as if they were all unknown.
    A coflow's `after` gives others' names; one with no name goes by its position. One whose deadline cannot be promised
    is refused, and so are all that come after it.

    With `classes`, that many priority classes carry the policy's order in place of its rates, and a deadline is an
    error. `policy` and `algorithm` may be functions of your own.

    >>> large, small = [{"src": "h1", "dst": "h2", "size": "10 kB"}], [{"src": "h1", "dst": "h3", "size": "1 kB"}]
    >>> [outcome.cct_s for outcome in simulate("switch:ports=3,capacity=8kbps", [(0, large), (2, small)])]
    [11.0, 1.0]
    """
    from topology.reading import read_network

    network = read_network(network, capacity)
    options = Options(seed=seed, node_ids=network.node_ids)
    settings = Settings(name_for(policy), name_for(algorithm), options, hide_sizes=hide_sizes, classes=classes)
    read = [_read(network, number, arrival_s, coflow) for number, (arrival_s, coflow) in enumerate(coflows)]
    places = [f"coflows[{number}].after" for number in range(len(read))]
    arrivals = with_dependencies([arrival for arrival, _ in read], [after for _, after in read], places)
    settings = replace(settings, interval_s=default_interval_s([settings.policy], arrivals, network.available_bps))
    return Simulation(network.arcs, network.available_bps, settings, arrivals).run()


def _read(network: Network, number: int, arrival_s: float, source: "CoflowSource") -> tuple[Arrival, tuple[str, ...]]:
    """A coflow, and the names of those that it comes after."""
    from corba.reading import read_coflow  # imports pydantic
    from corba.reading.terms import parse_after, parse_deadline_s, parse_weight

    with naming_file(f"coflows[{number}]"):
        if not 0 <= arrival_s < inf:
            raise InputError("", f"cannot arrive at {arrival_s} s; give a time from 0 up")
        coflow = source if isinstance(source, Coflow) else read_coflow(source)
        if coflow.repeats:
            raise InputError("repeats", "it would never end; time its steps with corba.simulation.simulate_jobs")
        src, dst = np.array(find_ends(network, coflow), np.int32)
        sizes = coflow.known_sizes_bytes("a simulation needs the true size; give it, and hide it with hide_sizes=True")
        # A Coflow is taken as it was made, so nothing has checked these.
        weight, after = parse_weight(coflow.weight), parse_after(coflow.after)
        deadline_s = None if coflow.deadline_s is None else parse_deadline_s(coflow.deadline_s)
    bits = 8 * np.array(sizes, np.float64)
    return Arrival(coflow.name or str(number), arrival_s, src, dst, bits, weight, deadline_s), after
