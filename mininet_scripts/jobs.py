"""Seeded shuffles that compete for a network, and the ways in which real jobs depart from what they declare."""

import random
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace

from corba.coflow import Flow
from mininet_scripts.traffic import Delays, bytes_to_send
from topology.errors import InputError

_LATEST_S = 1.0


@dataclass(frozen=True)
class Mix:
    """How many large and small shuffles arrive, and within how long."""

    large: int
    small: int
    span_s: float


@dataclass(frozen=True)
class Job:
    """A shuffle. `flows` are what it sends, and `declared_bytes` what it believes that they are."""

    name: str
    kind: str
    arrival_s: float
    flows: tuple[Flow, ...]
    declared_bytes: tuple[int, ...]
    delays: tuple[Delays, ...]
    deadline_s: float | None = None  # the one that it asks for first

    @property
    def size_bytes(self) -> int:
        return sum(map(bytes_to_send, self.flows))


@dataclass(frozen=True)
class _Shape:
    kind: str
    widths: tuple[int, int]  # the fewest and the most mappers, and likewise reducers
    sizes_bytes: tuple[float, float]
    longest_stall_s: float


_LARGE = _Shape("large", (5, 5), (24e6, 28e6), 3.0)
_SMALL = _Shape("small", (2, 3), (1e6, 3e6), 1.0)
_DUE = _Shape("due", (2, 3), (1e6, 6e6), 0.0)


def make_jobs(hosts: Sequence[str], mix: Mix, seed: int, *, rough: bool) -> list[Job]:
    """Jobs in order of arrival. A seed gives the same flows and arrivals whether or not they are `rough`.

    A rough job declares each flow at half to twice its size, starts it late, and stalls it halfway.

    >>> [job] = make_jobs([f"h{number}" for number in range(16)], Mix(large=1, small=0, span_s=0), 0, rough=False)
    >>> job.name, len(job.flows), sum(job.declared_bytes) == job.size_bytes
    ('large-1', 25, True)
    """
    shapes = [_LARGE] * mix.large + [_SMALL] * mix.small
    if len(hosts) < (needed := max((2 * shape.widths[1] for shape in shapes), default=0)):
        raise InputError("jobs", f"they need {needed} hosts, and there are {len(hosts)}")
    draw = random.Random(seed)
    draw.shuffle(shapes)
    arrivals_s = sorted(draw.uniform(0, mix.span_s) if number else 0.0 for number in range(len(shapes)))
    jobs = []
    for number, (shape, arrival_s) in enumerate(zip(shapes, arrivals_s, strict=True), 1):
        flows = _draw_flows(draw, hosts, shape)
        sizes_bytes = tuple(map(bytes_to_send, flows))
        declared_bytes = tuple(round(size * 2 ** draw.uniform(-1, 1)) for size in sizes_bytes)
        delays = tuple(Delays(draw.uniform(0, _LATEST_S), draw.uniform(0, shape.longest_stall_s)) for _ in flows)
        if not rough:
            declared_bytes, delays = sizes_bytes, (Delays(),) * len(flows)
        jobs.append(Job(f"{shape.kind}-{number}", shape.kind, arrival_s, flows, declared_bytes, delays))
    return jobs


def at_length(jobs: Sequence[Job], length: float) -> list[Job]:
    """The jobs with every size and time multiplied by `length`. At 0.1 they are as on links ten times as fast."""
    return [
        replace(
            job,
            arrival_s=job.arrival_s * length,
            delays=tuple(Delays(*(each_s * length for each_s in astuple(delays))) for delays in job.delays),
        )
        for job in at_size(jobs, length)
    ]


def at_size(jobs: Sequence[Job], factor: float) -> list[Job]:
    """The jobs with every size multiplied by `factor`."""
    return [
        replace(
            job,
            flows=tuple(replace(flow, size_bytes=max(1, round(bytes_to_send(flow) * factor))) for flow in job.flows),
            declared_bytes=tuple(max(1, round(size * factor)) for size in job.declared_bytes),
        )
        for job in jobs
    ]


def make_due_jobs(hosts: Sequence[str], count: int, span_s: float, link_bps: float, seed: int) -> list[Job]:
    """Exact jobs, each of which asks for 1 to 3 times what its busiest host's link needs."""
    draw, jobs = random.Random(f"due {seed}"), []
    for number in range(1, count + 1):
        flows = _draw_flows(draw, hosts, _DUE)
        sizes_bytes = tuple(map(bytes_to_send, flows))
        busiest_bytes = max(
            sum(size for flow, size in zip(flows, sizes_bytes, strict=True) if host in (flow.src, flow.dst))
            for host in hosts
        )
        arrival_s, deadline_s = draw.uniform(0, span_s), 8 * busiest_bytes / link_bps * draw.uniform(1, 3)
        jobs.append(
            Job(f"due-{number}", _DUE.kind, arrival_s, flows, sizes_bytes, (Delays(),) * len(flows), deadline_s)
        )
    return jobs


def _draw_flows(draw: random.Random, hosts: Sequence[str], shape: _Shape) -> tuple[Flow, ...]:
    mappers, reducers = draw.randint(*shape.widths), draw.randint(*shape.widths)
    chosen = draw.sample(hosts, mappers + reducers)
    shares = {(src, dst): draw.uniform(0.5, 1.5) for src in chosen[:mappers] for dst in chosen[mappers:]}
    share_bytes = draw.uniform(*shape.sizes_bytes) / sum(shares.values())
    return tuple(Flow(src, dst, round(share * share_bytes)) for (src, dst), share in shares.items())
