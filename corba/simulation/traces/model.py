"""A trace, whichever format it was read from."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from corba.coflow import Coflow, Flow
from corba.simulation.engine.arrivals import Arrival
from topology.errors import InputError


@dataclass(frozen=True)
class Trace:
    """Coflows in the file's order. Their ends are ports, which count from 0, until `replay` puts them on a network."""

    ports: int
    coflows: tuple[Arrival, ...]
    missing: int = 0  # how many more coflows the header announced
    nodes: tuple[tuple[str, str], ...] = ()  # in a table, each port's node and the place that first names it
    measured_s: Mapping[str, float] = field(default_factory=dict)  # in a controller's history, the CCTs by name

    def slice(self, skip: int = 0, count: int | None = None) -> "Trace":
        """`count` coflows after the first `skip`. None waits for one that is left out."""
        if not 0 <= skip < len(self.coflows):
            raise InputError("skip", f"cannot skip {skip} coflows of a trace that has {len(self.coflows)}")
        kept = self.coflows[skip:][:count]
        coflows = (replace(c, after=tuple(n - skip for n in c.after if 0 <= n - skip < len(kept))) for c in kept)
        return replace(self, coflows=tuple(coflows))

    def host_of_port(self, host_count: int) -> NDArray[np.int64]:
        """Spread the ports evenly over the hosts, in order. With too few hosts, neighbouring ports share one."""
        return np.arange(self.ports, dtype=np.int64) * host_count // self.ports

    def on_hosts(self, hosts: Sequence[Hashable]) -> list[tuple[float, Coflow]]:
        """Each coflow with its arrival time and its ports turned into hosts, as `simulate` takes them.

        For a table, `hosts` has one for each of its `nodes`.
        """
        host = [hosts[number] for number in self.host_of_port(len(hosts))]
        arrivals = []
        for coflow in self.coflows:
            flows = zip(coflow.src.tolist(), coflow.dst.tolist(), coflow.bits.tolist(), strict=True)
            placed = tuple(Flow(host[src], host[dst], round(bits / 8)) for src, dst, bits in flows)
            after = tuple(self.coflows[number].name for number in coflow.after)
            arrivals.append((coflow.arrival_s, Coflow(placed, coflow.name, coflow.weight, coflow.deadline_s, after)))
        return arrivals
