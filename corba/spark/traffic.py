"""From the blocks that tasks will fetch to flows between hosts."""

import socket
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from corba.coflow import Flow
from corba.errors import CorbaError

MAX_FLOWS = 10_000  # each costs the switches a meter and a rule at every hop


class Server(NamedTuple):
    """Where map output is served from: an executor, or the external shuffle service."""

    host: str
    port: int


Traffic = Counter[tuple[Server, str]]  # bytes, by server and fetching host


@dataclass(frozen=True)
class Fetch:
    """What one task reads, and the hosts on which it may run. With none, it may run anywhere."""

    size_bytes: Mapping[Server, int]
    hosts: frozenset[str] = frozenset()


def estimate(sample: Sequence[Fetch], other_bytes: float, slots: Mapping[str, int]) -> Traffic:
    """Spread each task over its hosts, in proportion to their slots.

    The tasks beyond the sample fetch `other_bytes` in all. They run anywhere, and favour the servers that it does.
    """
    wanted: defaultdict[frozenset[str], defaultdict[Server, float]] = defaultdict(lambda: defaultdict(float))
    for fetch in sample:
        total_bytes = sum(fetch.size_bytes.values())
        for server, size_bytes in fetch.size_bytes.items():
            wanted[fetch.hosts][server] += size_bytes
            wanted[frozenset()][server] += other_bytes / len(sample) * size_bytes / total_bytes
    traffic: Traffic = Counter()
    for hosts, sizes in wanted.items():
        shares = {host: slots[host] for host in hosts if host in slots} or slots
        total = sum(shares.values())
        for server, wanted_bytes in sizes.items():
            for host, share in shares.items():
                traffic[server, host] += round(wanted_bytes * share / total)
    return +traffic


def flows_of(traffic: Traffic) -> tuple[Flow, ...]:
    """The largest flows that cross the network. The server's port keeps requests, ACKs and heartbeats out of them."""
    merged: Counter[tuple[str, int, str]] = Counter()
    for (server, host), size_bytes in traffic.items():
        src, dst = address_of(server.host), address_of(host)
        if src != dst:
            merged[src, server.port, dst] += size_bytes
    largest = sorted(merged.most_common(MAX_FLOWS))
    # The driver never learns the port that a fetch comes from, so no dst_port is named.
    return tuple(Flow(src, dst, size_bytes, src_port=port) for (src, port, dst), size_bytes in largest)


@cache
def address_of(host: str) -> str:
    try:
        return socket.gethostbyname(host)
    except (OSError, UnicodeError):
        raise CorbaError(f'the executor host "{host}" has no IPv4 address') from None
