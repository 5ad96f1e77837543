"""A trace, whichever format it was read from."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from corba.coflow import Coflow, Flow
from topology.errors import InputError


@dataclass(frozen=True, eq=False)
class TracedCoflow:
    """One coflow of a trace, flow by flow."""

    id: str
    arrival_s: float
    src_port: NDArray[np.int32]
    dst_port: NDArray[np.int32]
    size_bytes: NDArray[np.float64]
    weight: float = 1.0
    deadline_s: float | None = None
    after: tuple[str, ...] = ()


@dataclass(frozen=True)
class Trace:
    """Coflows between ports that count from 0, in the file's order."""

    ports: int
    coflows: tuple[TracedCoflow, ...]
    missing: int = 0  # how many more coflows the header announced
    nodes: tuple[
        tuple[str, str], ...
    ] = ()  # in a table, for each port: the node that it is, and where that first stood

    def slice(self, skip: int = 0, count: int | None = None) -> "Trace":
        """`count` coflows after the first `skip`. None waits for one that is left out."""
        if not 0 <= skip < len(self.coflows):
            raise InputError("skip", f"cannot skip {skip} coflows of a trace that has {len(self.coflows)}")
        ids = {coflow.id for coflow in self.coflows[skip:][:count]}
        kept = (coflow for coflow in self.coflows if coflow.id in ids)
        return replace(self, coflows=tuple(replace(c, after=tuple(filter(ids.__contains__, c.after))) for c in kept))

    def host_of_port(self, host_count: int) -> NDArray[np.int64]:
        """Spread the ports evenly over the hosts, in order. With too few hosts, neighbouring ports share one."""
        return np.arange(self.ports, dtype=np.int64) * host_count // self.ports

    def on_hosts(self, hosts: Sequence[Hashable]) -> list[tuple[float, Coflow]]:
        """Each coflow with its arrival time and its ports turned into hosts, as `simulate` takes them."""
        if self.nodes:
            raise InputError("trace", "only the simulator runs a table of timed flows; give a trace that has ports")
        host = [hosts[number] for number in self.host_of_port(len(hosts))]
        arrivals = []
        for coflow in self.coflows:
            flows = zip(coflow.src_port.tolist(), coflow.dst_port.tolist(), coflow.size_bytes.tolist(), strict=True)
            placed = tuple(Flow(host[src], host[dst], round(size)) for src, dst, size in flows)
            arrivals.append((coflow.arrival_s, Coflow(placed, coflow.id)))
        return arrivals
